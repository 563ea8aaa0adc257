"""Whether more seeds or more samples would narrow the interval."""

import itertools
from collections.abc import Callable

import numpy as np

import hdm_jax
from benchmarks.heat_trial import plan
from benchmarks.heat_trial.trial import Arm, Row, Trial, features, samples
from hdm_jax.evaluation.studies.results import half_interval

GROUPS = 20


def variance(trial: Trial, ddpm: Arm, paper: Arm) -> Row:
    """Standard deviations of one seed's effect, and the interval that they predict."""

    def measure() -> Row:
        effects, variances = zip(
            *(_effect(trial, ddpm, paper, seed) for seed in plan.PILOT_SEEDS), strict=True
        )
        total, from_samples = np.var(effects, ddof=1), np.mean(variances)
        from_seeds = max(total - from_samples, 0)
        deviation = float(np.sqrt(from_seeds + from_samples))
        return {
            "from_seeds": float(np.sqrt(from_seeds)),
            "from_samples": float(np.sqrt(from_samples)),
            "predicted_interval": half_interval(deviation, len(plan.SEEDS)),
        }

    return trial.kept("variance", {"seeds": len(plan.PILOT_SEEDS)}, measure)


def seeds_needed(pilot: Row) -> range:
    """The plan's seeds, and as many more as the pilot says that the aim takes."""
    deviation = float(np.hypot(pilot["from_seeds"], pilot["from_samples"]))
    counts = itertools.count(len(plan.SEEDS))
    count = next(n for n in counts if half_interval(deviation, n) <= plan.AIM)
    return range(plan.SEEDS[0], plan.SEEDS[0] + count)


def jackknife(statistic: Callable[[np.ndarray], float], count: int) -> float:
    """The variance of a statistic of `count` items, which is given a mask of those to use."""
    groups = np.arange(count) % GROUPS
    return float((GROUPS - 1) * np.var([statistic(groups != group) for group in range(GROUPS)]))


def _effect(trial: Trial, ddpm: Arm, heat: Arm, seed: int) -> tuple[float, float]:
    pair = [features(samples(trial.model(arm, seed), plan.SAMPLES)) for arm in (heat, ddpm)]
    return paired_effect(pair, trial.real("validation"))


def paired_effect(pair: list[np.ndarray], real: np.ndarray) -> tuple[float, float]:
    """The log ratio of two sets' distances, and its variance from the choice of sampling noise."""
    count = len(pair[0])

    def log_ratio(used: np.ndarray) -> float:
        ours, theirs = (hdm_jax.frechet_distance(drawn[used], real) for drawn in pair)
        return float(np.log(ours / theirs))

    return log_ratio(np.ones(count, bool)), jackknife(log_ratio, count)
