"""The loss on held-out images at fixed noise levels, beside the bare Wiener filter's.

Each loss is ‖u₀ − û₀‖² in units of the error that the filter is expected to make at that level,
so it means the same for every preconditioning. The images and their noise never change.
"""

import logging

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.data import Dataset
from hdm_jax.diffusion.arrays import image_keys, image_noise
from hdm_jax.diffusion.levels import MEAN_AT_32, default_mean, nearest_step
from hdm_jax.diffusion.preconditioning.wiener import Wiener
from hdm_jax.diffusion.process import diffuse
from hdm_jax.model.batching import in_batches, joined
from hdm_jax.model.params import ModelSpec, Params
from hdm_jax.spelling import spell
from hdm_jax.training.statistics import spread_examples

logger = logging.getLogger(__name__)

SIGMAS_AT_32 = (0.1, 0.3, 1.0, 3.0, 10.0)
HELD_OUT, FILTER, SEEN = "held_out_loss", "filter_loss", "seen_loss"
# A working run is well below this share of the filter's loss after this many steps.
STALLED, PATIENCE = 0.98, 500
# A run is memorising when it does this much better on images that it has seen.
MEMORISING = 0.85


class Validator:
    def __init__(self, spec: ModelSpec, seen: Dataset, held_out: Dataset) -> None:
        count = spec.config.train.validation_images
        self._examples = spread_examples(held_out, count), spread_examples(seen, count)
        self._warned: set[str] = set()

    def losses(self, step: int, params: Params) -> dict[str, float]:
        """For the log. Warns, once each, of a stalled run and of a memorising one."""
        (model, bare), (seen, bare_seen) = (_mean_losses(params, *e) for e in self._examples)
        found = {HELD_OUT: model.mean(), FILTER: bare.mean(), SEEN: seen.mean()}
        for sigma, *pair in zip(sigmas(params.spec), model, bare, strict=True):
            names = (f"{name}/sigma_{sigma:.3g}" for name in (HELD_OUT, FILTER))
            found |= dict(zip(names, pair, strict=True))
        # Dividing by the filter's loss allows for one set being the easier.
        advice = diagnosis(step, model.mean() / bare.mean(), seen.mean() / bare_seen.mean())
        if advice and advice not in self._warned:
            self._warned.add(advice)
            logger.warning(
                f"At step {step:,} the loss is {found[HELD_OUT]:.3f} on held-out images and "
                f"{found[SEEN]:.3f} on training images. An untrained linear filter has "
                f"{found[FILTER]:.3f} and {bare_seen.mean():.3f}. {advice}"
            )
        return {name: float(value) for name, value in found.items()}


def diagnosis(step: int, held_out: float, seen: float) -> str | None:
    """From each loss as a share of the filter's."""
    if seen < MEMORISING * held_out and seen < STALLED:
        return (
            "The model is memorising its images, and its samples may copy them. Add images, stop "
            f"earlier, raise {spell('model.dropout')} or lower {spell('train.crop')}."
        )
    if step >= PATIENCE and held_out > STALLED:
        return (
            "The model is not beating the filter. If that lasts, lower "
            f"{spell('train.learning_rate')}, or use {spell('diffusion.preconditioning', 'wiener')}"
            f" with {spell('diffusion.kappa', 2)}."
        )
    return None


def sigmas(spec: ModelSpec) -> np.ndarray:
    """Larger images are judged at more noise, as they are trained."""
    return np.array(SIGMAS_AT_32) * np.exp(default_mean(spec.image_shape) - MEAN_AT_32)


def _mean_losses(params: Params, images: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The model's and the filter's, at each level."""
    rows = (images, labels if params.class_names else None)
    key = jax.random.key(0)
    batches = in_batches(_losses, None, params, key, None, len(images), rows, None, False)
    return np.asarray(joined(batches)).mean(axis=0)


def _losses(
    settings: None,
    params: Params,
    key: jax.Array,
    guidance: None,
    indices: jax.Array,
    u0: jax.Array,
    labels: jax.Array | None,
) -> jax.Array:
    process, spectrum = params.process, params.spec.spectrum
    assert spectrum is not None
    bare = Wiener(spectrum)
    noise = image_noise(image_keys(key, indices), 0, u0.shape[1:])

    def at_level(n: jax.Array) -> jax.Array:
        u_n = diffuse(process, u0, n, noise)
        estimates = params.denoise(u_n, n, labels), params.spec.bare_filter(u_n, n)
        return jnp.stack([bare.loss(process, n, noise, each) for each in estimates])

    return jax.lax.map(at_level, nearest_step(process, jnp.log(sigmas(params.spec)))).T
