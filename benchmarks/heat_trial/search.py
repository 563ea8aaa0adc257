"""Chooses the heat, and each heat's mean training noise, on the validation images."""

import functools
from collections.abc import Callable

import numpy as np

import hdm_jax
from benchmarks.heat_trial import plan
from benchmarks.heat_trial.trial import Arm, Row, Trial, features, samples
from hdm_jax.diffusion.levels import default_mean
from hdm_jax.diffusion.spectrum import noise_power


def search(trial: Trial) -> list[Arm]:
    """The arms to confirm: DDPM, the paper's heat and the best of the others."""
    distance = functools.partial(_distance, trial)
    ddpm, paper, *others = (tuned(heat, _centre(trial, heat), distance) for heat in plan.HEATS)
    return [ddpm, paper, min(others, key=distance)]


def tuned(heat: int, centre: float, distance: Callable[[Arm], float]) -> Arm:
    """The best of three: one on each side of `centre`, and one beyond the better of those."""

    def arm(strides: float) -> Arm:
        return Arm(heat, round(centre + strides * plan.NOISE_STRIDE, 2))

    better = min(-0.5, 0.5, key=lambda strides: distance(arm(strides)))
    return min(arm(better), arm(3 * better), key=distance)


def _centre(trial: Trial, heat: int) -> float:
    """Heat leaves the noise of the coarsest modes alone, so we undo half of its mean shift."""
    operator = hdm_jax.heat_operator(trial.shape[:2])
    heated, plain = (
        noise_power(hdm_jax.heat_process(operator, heat_steps=T), np.array([1])) for T in (heat, 0)
    )
    log_shift = np.log(np.mean(heated) / np.mean(plain)) / 2
    return default_mean(trial.shape) - float(log_shift) / 2


def _distance(trial: Trial, arm: Arm) -> float:
    def measure() -> Row:
        params = trial.model(arm, plan.SEARCH_SEED, plan.SEARCH_STEPS)
        drawn = features(samples(params, plan.SEARCH_SAMPLES))
        return {"frechet": hdm_jax.frechet_distance(drawn, trial.real("validation"))}

    return trial.kept("search", arm._asdict(), measure)["frechet"]
