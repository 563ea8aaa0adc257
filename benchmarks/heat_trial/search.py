"""Chooses the heat, and each heat's mean training noise, on the validation images."""

import functools
from collections.abc import Callable

import numpy as np

import hdm_jax
from benchmarks.heat_trial import plan
from benchmarks.heat_trial.trial import Arm, Row, Trial, features, samples
from hdm_jax.diffusion.levels import default_mean
from hdm_jax.diffusion.spectrum import noise_gain


def search(trial: Trial) -> list[Arm]:
    """The arms to confirm: DDPM, the paper's heat and the best of the others."""
    distance = functools.partial(_distance, trial)
    found = dict(tuned(heat, _centre(trial, heat), distance) for heat in plan.HEATS)
    ddpm, paper, *others = found
    return [ddpm, paper, min(others, key=found.__getitem__)]


def tuned(heat: int, centre: float, distance: Callable[[Arm], float]) -> tuple[Arm, float]:
    """Tries one mean on each side of `centre`, and one beyond the better of those."""

    def arm(strides: float) -> Arm:
        return Arm(heat, round(centre + strides * plan.NOISE_STRIDE, 2))

    better = min(-0.5, 0.5, key=lambda strides: distance(arm(strides)))
    tried = [arm(-better), arm(better), arm(3 * better)]
    mean, expected = lowest_point({arm.noise_mean: distance(arm) for arm in tried})
    return Arm(heat, mean), expected


def lowest_point(distances: dict[float, float]) -> tuple[float, float]:
    """Of the parabola through the distances, within the range of means that was tried."""
    parabola = np.polynomial.Polynomial.fit(list(distances), list(distances.values()), 2)
    hundredths = np.arange(round(100 * min(distances)), round(100 * max(distances)) + 1)
    mean = float(min(hundredths / 100, key=parabola))
    return mean, float(parabola(mean))


def _centre(trial: Trial, heat: int) -> float:
    """Heat leaves the noise of the coarsest modes alone, so we undo half of its mean shift."""
    process = hdm_jax.heat_process(hdm_jax.heat_operator(trial.shape[:2]), heat_steps=heat)
    return default_mean(trial.shape) - float(np.log(noise_gain(process))) / 2


def _distance(trial: Trial, arm: Arm) -> float:
    def measure() -> Row:
        params = trial.model(arm, plan.SEARCH_SEED, plan.SEARCH_STEPS)
        drawn = features(samples(params, plan.SEARCH_SAMPLES))
        return {"frechet": hdm_jax.frechet_distance(drawn, trial.real("validation"))}

    return trial.kept("search", arm._asdict(), measure)["frechet"]
