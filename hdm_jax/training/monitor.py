"""Follows each step's metrics: stops on a non-finite one, and averages them for the log."""

import collections
import math
import time

import jax
from clu import metrics

from hdm_jax.progress import progress_bar


class Diverged(FloatingPointError):
    """A training step gave a loss or a gradient that is not finite."""


class Monitor:
    """Reads metrics one step late, so that the devices always have a step queued."""

    def __init__(self, step: int, steps: int, batch_size: int, noun: str) -> None:
        self._batch_size, self._noun = batch_size, noun
        self._pending: collections.deque[tuple[int, metrics.Collection]] = collections.deque()
        self._window: metrics.Collection | None = None
        self._read_step, self._first_step = step, step + 1
        self._bar = progress_bar(
            initial=step,
            total=steps,
            desc="Training",
            smoothing=0.05,
            bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}, {remaining} left{postfix}]",
        )
        self.restart_clock()

    def add(self, step: int, values: metrics.Collection) -> None:
        """Queues the metrics of `step`, and checks those of the step before."""
        if step == self._first_step:  # Leave compilation out of the speed and the time left.
            self._bar.unpause()
            self.restart_clock()
        self._pending.append((step, values))
        self._read(leave=1)

    def averages(self) -> dict[str, float]:
        """Waits for every step, and returns the averages since the last call."""
        self._read(leave=0)
        assert self._window is not None
        averages = {name: float(value) for name, value in self._window.compute().items()}
        self._window = None
        return averages | {"images_per_second": self._images_per_second()}

    def restart_clock(self) -> None:
        self._clock_step, self._clock_time = self._read_step, time.perf_counter()

    def finish(self) -> None:
        """Waits for the last step, and says what the run is still doing."""
        self._read(leave=0)
        self._bar.set_description_str("Trained; now checking, saving and drawing")

    def close(self) -> None:
        self._bar.close()

    def _read(self, leave: int) -> None:
        while len(self._pending) > leave:
            self._read_step, on_device = self._pending.popleft()
            values = jax.device_get(on_device)
            for name, value in values.compute().items():
                if not math.isfinite(value):
                    raise Diverged(
                        f"The {name.replace('_', ' ')} became {value} at step {self._read_step}. "
                        "No checkpoint holds that step. Lower train.learning_rate or the heat's "
                        "gain, and run again."
                    )
            self._window = values if self._window is None else self._window.merge(values)
            loss, speed = self._window.compute()["loss"], self._images_per_second()
            self._bar.set_postfix_str(
                f"loss {loss:.4f}, {speed:,.1f} {self._noun}/s", refresh=False
            )
            self._bar.update()

    def _images_per_second(self) -> float:
        images = (self._read_step - self._clock_step) * self._batch_size
        return images / (time.perf_counter() - self._clock_time)
