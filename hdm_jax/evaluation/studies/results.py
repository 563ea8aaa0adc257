"""What a study found, and its statistics over seeds."""

from typing import NamedTuple

import numpy as np

from hdm_jax.evaluation.studies.grids import Cell
from hdm_jax.evaluation.studies.measuring import Measurement

REAL = "Real images"


class Result(NamedTuple):
    cell: Cell
    seed: int
    found: Measurement


def metrics_of(results: list[Result]) -> list[str]:
    return list(dict.fromkeys(s.metric for result in results for s in result.found.scores))


def over_seeds(results: list[Result], cell: Cell, metric: str) -> tuple[float, float] | None:
    """The mean, and the standard deviation between seeds, which is NaN for one seed."""
    values = list(_by_seed(results, cell, metric).values())
    if not values:
        return None
    return float(np.mean(values)), float(np.std(values, ddof=1)) if len(values) > 1 else np.nan


def difference(
    results: list[Result], cell: Cell, baseline: Cell, metric: str
) -> tuple[float, float] | None:
    """The mean of each seed's difference, and half the width of its 95% interval, by Student's t.

    The arms of a seed share their luck, so pairing them cancels much of the spread between seeds.
    """
    from scipy.stats import t

    ours, theirs = _by_seed(results, cell, metric), _by_seed(results, baseline, metric)
    gaps = [ours[seed] - theirs[seed] for seed in ours if seed in theirs]
    if len(gaps) < 2:
        return None
    error = np.std(gaps, ddof=1) / np.sqrt(len(gaps))
    return float(np.mean(gaps)), float(t.ppf(0.975, len(gaps) - 1) * error)


def _by_seed(results: list[Result], cell: Cell, metric: str) -> dict[int, float]:
    scores = ((r.seed, score) for r in results if r.cell == cell for score in r.found.scores)
    return {seed: score.value for seed, score in scores if score.metric == metric}
