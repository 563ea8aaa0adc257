"""Times functions on a noisy machine, by alternating them and keeping every round's time."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

SHORTEST_TIMING = 0.1


class Row(NamedTuple):
    """One figure, with a value for each round."""

    label: str
    values: list[float]
    note: str = ""

    def markdown(self, unit: str) -> str:
        low, median, high = (_digits(value) for value in np.quantile(self.values, [0, 0.5, 1]))
        return f"| {self.label} | {median}{unit} | {low} to {high} | {self.note} |"


class Table(NamedTuple):
    title: str
    unit: str
    rows: list[Row]


def alternate(sides: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, np.ndarray]:
    """Returns each side's seconds per call in each round, after a warm-up call."""
    for side in sides.values():
        jax.block_until_ready(side())
    seconds: dict[str, list[float]] = {name: [] for name in sides}
    for index in range(rounds):
        for name in list(sides)[:: -1 if index % 2 else 1]:
            seconds[name].append(_time(sides[name]))
    return {name: np.array(values) for name, values in seconds.items()}


def ratio_row(label: str, seconds: dict[str, np.ndarray], scale: float = 1) -> Row:
    """Divides the first side's time by the second's, round by round."""
    first, second = seconds.values()
    note = ", ".join(f"{name} {_digits(1e3 * np.median(s))} ms" for name, s in seconds.items())
    return Row(label, (scale * first / second).tolist(), note)


def _time(side: Callable[[], Any]) -> float:
    start, calls, elapsed = time.perf_counter(), 0, 0.0
    while elapsed < SHORTEST_TIMING:
        jax.block_until_ready(side())
        calls, elapsed = calls + 1, time.perf_counter() - start
    return elapsed / calls


def _digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"
