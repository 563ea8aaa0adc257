"""The training loop."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh

from hdm_jax import checkpoints, devices
from hdm_jax.checkpoints import finished
from hdm_jax.data import Dataset, finished_batch, raw_batches
from hdm_jax.model.building import rebuilt
from hdm_jax.model.forecasting import calibrated_temperature
from hdm_jax.model.params import Params
from hdm_jax.model.storage import described
from hdm_jax.progress import note
from hdm_jax.training.callbacks import Callback, call
from hdm_jax.training.divergence import set_aside_diverged
from hdm_jax.training.guards import Interrupted, StopRequest, exclusive
from hdm_jax.training.logs import RunLog, grid_path
from hdm_jax.training.memory import plan_previews, plan_step
from hdm_jax.training.monitor import Diverged, Monitor
from hdm_jax.training.optimisers import decay_start
from hdm_jax.training.previews import Previews
from hdm_jax.training.setup import Run, is_calibrated
from hdm_jax.training.starting import Start, find_start, stored_trees
from hdm_jax.training.state import TrainState, state_layout
from hdm_jax.training.step import CompiledStep
from hdm_jax.training.validation import FILTER, HELD_OUT

logger = logging.getLogger(__name__)


def run_training(
    run: Run, workdir: Path, checkpoint: checkpoints.Checkpoint | None, callbacks: list[Callback]
) -> Params:
    """Trains a prepared run to its last step, from the latest `checkpoint` in `workdir`, if any."""
    settings = run.spec.config.train
    mesh = devices.mesh_for_batch(settings.batch_size // settings.accumulate)
    with exclusive(workdir):
        backend = jax.default_backend().upper()
        note(logger, f"{run.spec.num_weights:,} parameters, {mesh.size} {backend} device(s).")
        note(logger, f"Data: {run.dataset.summary}.")
        if run.dataset.class_names and not run.spec.class_names:
            note(logger, "The classes are not used, since model.conditional is False.")
        with contextlib.ExitStack() as resources:
            loop = _Loop(run, workdir, checkpoint, callbacks, mesh, resources)
            try:
                while not loop.is_finished:
                    loop.advance()
            except Diverged as error:
                raise FloatingPointError(f"{error} {loop.undo_divergence()}".strip()) from None
            loop.finish()
        # Only now is the last checkpoint complete.
        if loop.log and loop.step >= settings.steps and finished.waiting_step(workdir):
            loop.log.end_extension(archive=finished.supersede(workdir))
    # A signal during the last writes must still stop a caller that has more to train.
    if stop_signal := loop.stop.received():
        raise Interrupted(stop_signal, loop.step)
    return devices.release(loop.model)


class _Loop:
    """A run in progress: its state, its batches, and the files that it writes."""

    def __init__(
        self,
        run: Run,
        workdir: Path,
        checkpoint: checkpoints.Checkpoint | None,
        callbacks: list[Callback],
        mesh: Mesh,
        resources: contextlib.ExitStack,
    ) -> None:
        """Restores or makes the state, and leaves all that it opens for `resources` to close."""
        spec, config, settings = run.spec, run.spec.config, run.spec.config.train
        self.spec, self.settings, self.workdir, self.callbacks = spec, settings, workdir, callbacks
        self.run = run
        self.mesh, self.layout = mesh, state_layout(spec, mesh, run.optimiser)
        start = find_start(workdir, checkpoint, self.layout, run.dataset)
        self.state, layout = start.state, self.layout
        self.step = self.saved_step = step = int(self.state.step)
        self.is_finished = step >= settings.steps

        plan = None if self.is_finished else plan_step(layout, mesh)
        if plan:
            note(logger, "The first step waits for the compiler.")
        self.update = CompiledStep(layout, mesh, plan)
        self.previews = Previews(run, plan_previews(spec, layout, mesh))

        def opened(resource: Any) -> Any:
            return resources.enter_context(contextlib.closing(resource))

        # Entered first and so left last: signals stay harmless until the last write is done.
        self.stop = resources.enter_context(StopRequest())
        self.saver = opened(self._open_saver(start))
        if decay_start(settings) <= step < settings.steps and step and not start.has_decayed:
            self._save(keep=True)  # A shortened run decays from here.
        self.log: RunLog | None = None
        if devices.is_first_host():
            is_extension = finished.waiting_step(workdir) is not None
            self.log = opened(RunLog(workdir, config.to_dict(), step, is_extension))
        self.batches = opened(
            _batches(run.dataset, settings.batch_size, config.seed, step, config.data.flip, mesh)
        )
        last, noun = max(step, settings.steps), spec.units.noun
        self.monitor = opened(Monitor(step, last, settings.batch_size, noun))

    @property
    def model(self) -> Params:
        return Params(self.state.ema, self.spec)

    def advance(self) -> None:
        """Takes one training step, and then logs, saves and draws whatever is due."""
        self.state, values = self.update(self.state, next(self.batches))
        self.step += 1
        self.monitor.add(self.step, values)
        if self.step > self.saved_step + 1:  # Prune only once the saved weights gave a finite loss.
            self.saver.poll()

        settings, stop_signal = self.settings, self.stop.poll(self.step)
        self.is_finished = self.step == settings.steps
        ends = self.is_finished or bool(stop_signal)
        saving = ends or self._starts_decay() or self._is_due(settings.checkpoint_every)
        drawing = not stop_signal and self._is_due(settings.sample_every)
        validating = not stop_signal and (ends or self._is_due(settings.validate_every))
        if not (saving or drawing or validating or self._is_due(settings.log_every)):
            return
        if self.is_finished:  # The bar would stand at "00:00 left" through all that follows.
            self.monitor.finish()
        self._record(saving, validating)
        if drawing:
            self._draw_grid()
        if self.log and (saving or drawing or validating):
            self.log.plot_loss()
        if stop_signal:
            raise Interrupted(stop_signal, self.step)
        self.monitor.restart_clock()

    def finish(self) -> None:
        """Draws the last pictures, also for a finished run that was killed before it drew them."""
        is_missing = devices.from_every_host(not grid_path(self.workdir, self.step).exists())[0]
        if self.settings.sample_every and is_missing:
            self._draw_grid()
        if self.log:
            self.log.plot_loss()
            self.monitor.close()
            _report_held_out_loss(self.log.rows)

    def undo_divergence(self) -> str:
        """Sets aside the checkpoints that had diverged, and says where the run will resume."""
        self.saver.wait_without_pruning()
        del self.state  # The devices may have no room for a second one.
        batch = next(self.batches)

        def measure(state: TrainState) -> dict[str, float]:
            return jax.device_get(self.update(state, batch)[1]).compute()

        return set_aside_diverged(self.workdir, self.layout, measure)

    def _open_saver(self, start: Start) -> checkpoints.Saver:
        if start.finished_step and devices.is_first_host():
            finished.keep(self.workdir, start.finished_step)
            note(
                logger,
                f"Until this run ends, step {start.finished_step:,} is the model that opens.",
            )
        keep, at_most = self.settings.keep_checkpoints, start.went_back_to
        return checkpoints.Saver(self.workdir, described(self.spec), keep, self.step, at_most)

    def _record(self, saving: bool, validating: bool) -> None:
        """Validates, calls the callbacks, logs and saves. A callback's error loses no steps."""
        metrics = self.monitor.averages()  # Raises unless every step so far was finite.
        try:
            if validating:
                metrics |= self.previews.losses(self.step, self.model)
            if self.callbacks:  # They get a copy, since the next step overwrites the state.
                asked = call(self.callbacks, self.step, metrics, devices.release(self.model))
                self.is_finished |= bool(devices.from_every_host(asked).any())
            if self.is_finished:
                self._calibrate()
        except Exception:
            # The other hosts would not know to join in a save.
            saving = saving or jax.process_count() == 1
            raise
        finally:
            if self.log:
                self.log.scalars(self.step, metrics)
            if saving or self.is_finished:
                self._save(keep=self._starts_decay())

    def _calibrate(self) -> None:
        """Sets a forecaster's temperature, so that its spread matches its held-out error."""
        if self.run.held_out and is_calibrated(self.spec.config):
            temperature = calibrated_temperature(devices.release(self.model), self.run.held_out)
            note(logger, f"Held-out forecasts set the sampler's temperature to {temperature:.2f}.")
            self.spec = rebuilt(self.spec, temperature=temperature)
            self.saver.description = described(self.spec)

    def _save(self, keep: bool) -> None:
        self.run.dataset.check_unchanged()
        self.saver.save(self.step, stored_trees(self.state), keep=keep)
        self.saved_step = self.step

    def _draw_grid(self) -> None:
        picture = self.previews.grid(self.step, self.model)
        if self.log and picture:
            self.log.grid(self.step, picture)

    def _is_due(self, every: int) -> bool:
        return every > 0 and self.step % every == 0

    def _starts_decay(self) -> bool:
        """Returns whether this is the last step at the full rate, where a longer run resumes."""
        return self.step == decay_start(self.settings)


def _batches(
    dataset: Dataset, batch_size: int, seed: int, step: int, flip: bool, mesh: Mesh
) -> Iterator[dict[str, jax.Array]]:
    """Yields the batches that follow `step`, sharded over the devices."""
    stream = raw_batches(
        dataset,
        batch_size,
        seed=seed,
        start_step=step,
        flip=flip,
        host_index=jax.process_index(),
        host_count=jax.process_count(),
    )
    # Apart from the step, so that the step is the program that the memory plan compiled.
    finish = jax.jit(finished_batch, out_shardings=devices.by_batch(mesh))
    with contextlib.closing(stream):
        for batch in stream:
            yield finish(devices.global_batch(batch, mesh))


def _report_held_out_loss(rows: list[dict[str, Any]]) -> None:
    if last := next((row for row in reversed(rows) if HELD_OUT in row), None):
        note(
            logger,
            f"Held-out loss at step {last['step']:,}: {last[HELD_OUT]:.4f}. The Wiener filter "
            f"alone has {last[FILTER]:.4f}.",
        )
