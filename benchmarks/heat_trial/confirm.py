"""Scores the chosen arms against the test images, beside the untrained Gaussian filter."""

import functools
from collections.abc import Iterable

import jax
import numpy as np

import hdm_jax
from benchmarks.heat_trial import plan
from benchmarks.heat_trial.trial import Arm, Row, Trial, samples, sampling_key
from hdm_jax.diffusion.arrays import image_keys
from hdm_jax.diffusion.editing import matched_strength
from hdm_jax.diffusion.likelihood import negative_elbo

IMAGES, BOUND_STEPS = 128, 50  # a seed, for the bound and for reconstruction
STRENGTHS = (0.1, 0.3, 0.5)
SHOWN = 16  # samples an arm
NETWORK, FILTER = 1.0, 0.0  # as `emphasis`


def confirm(trial: Trial, arms: list[Arm], seeds: Iterable[int]) -> None:
    for seed in seeds:
        for arm in arms:
            key = {"seed": seed, **arm._asdict()}
            trial.kept("confirm", key, functools.partial(_measure, trial, arm, seed))
    trial.kept("controls", {"control": "real"}, lambda: trial.scores(trial.images["validation"]))
    trial.kept("controls", {"control": "filter"}, lambda: _filter_scores(trial, arms[0]))
    _draw(trial, arms)


def retuned(trial: Trial, seeds: Iterable[int]) -> None:
    """DDPM at the heated arms' mean training noise."""
    arm = Arm(plan.DDPM, plan.RETUNED_MEAN)

    def measure(seed: int) -> Row:
        return trial.scores(samples(trial.model(arm, seed), plan.SAMPLES))

    for seed in seeds:
        trial.kept("retuned", {"seed": seed, **arm._asdict()}, functools.partial(measure, seed))


def _draw(trial: Trial, arms: list[Arm]) -> None:
    """A row for each arm, from the same noise."""
    rows = [samples(trial.model(arm, plan.SEEDS[0]), SHOWN) for arm in arms]
    hdm_jax.image_grid(np.concatenate(rows) / 255, columns=SHOWN).save(trial.folder / "samples.png")


def _measure(trial: Trial, arm: Arm, seed: int) -> Row:
    params = trial.model(arm, seed)
    # Each seed has images of its own, so that the intervals cover their choice too.
    images = trial.images["test"].take(seed * IMAGES + np.arange(IMAGES), 0, mode="wrap")
    images = images.astype(np.float32) / 255
    found = trial.scores(samples(params, plan.SAMPLES))
    return found | _bounds(params, images) | _reconstruction(params, images)


def _filter_scores(trial: Trial, arm: Arm) -> Row:
    return trial.scores(samples(trial.model(arm, plan.SEEDS[0]), plan.SAMPLES, emphasis=FILTER))


def _bounds(params: hdm_jax.Params, images: np.ndarray) -> Row:
    key, bare = sampling_key(params), params.spec.bare_filter
    keys = image_keys(key, jax.numpy.arange(len(images)))
    bounds = {
        "bound": hdm_jax.bits_per_dim(params, key, images, BOUND_STEPS, progress=False),
        "filter_bound": negative_elbo(params.process, bare, keys, 2 * images - 1, BOUND_STEPS),
    }
    return {name: float(bits.mean()) for name, bits in bounds.items()}


def _reconstruction(params: hdm_jax.Params, images: np.ndarray) -> Row:
    """Mean squared errors, from the noise energy that DDPM has at each strength."""

    def error(strength: float, emphasis: float) -> float:
        key, start = sampling_key(params), matched_strength(params.process, strength)
        after = hdm_jax.reconstruct(params, key, images, start, emphasis=emphasis, progress=False)
        return float(((after - images) ** 2).mean())

    return {
        f"{name}_{strength}": error(strength, emphasis)
        for name, emphasis in [("error", NETWORK), ("filter_error", FILTER)]
        for strength in STRENGTHS
    }
