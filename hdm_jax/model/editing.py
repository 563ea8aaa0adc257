"""Changing given images with a model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.diffusion.arrays import image_keys, is_traced
from hdm_jax.diffusion.editing import fill_in, noise_and_denoise
from hdm_jax.diffusion.guidance import Interval
from hdm_jax.diffusion.samplers import Sampler
from hdm_jax.errors import InputError, check_integer, check_number
from hdm_jax.model.batching import in_batches, joined
from hdm_jax.model.guidance import Guidance, Labels, conditions, guided_denoiser
from hdm_jax.model.images import Images, check_range, masked_images, model_images, to_unit_range
from hdm_jax.model.params import Params, check_params
from hdm_jax.model.settings import Settings, sampler_settings
from hdm_jax.spelling import spell

STRENGTH = 0.3
RESAMPLES = 5
MAX_RESAMPLES = 1000


class _Edit(NamedTuple):
    settings: Settings
    start: int
    resamples: int = 1


def reconstruct(
    params: Params,
    key: jax.Array,
    images: Images,
    strength: float = STRENGTH,
    *,
    sampler: str | Sampler | None = None,
    steps: int | None = None,
    labels: Labels | None = None,
    guidance: float | None = None,
    spacing: str | None = None,
    eta: float = 0.0,
    variance: str | None = None,
    clip: bool | None = None,
    guidance_interval: Interval | None = None,
    guide: Params | None = None,
    emphasis: float | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> jax.Array:
    """Noises each image part of the way, and denoises it: the paper's Fig. 6.

    Args:
      params: A model, from `load` or `train`.
      key: A random key, such as `jax.random.key(0)`.
      images: `(batch, height, width, channels)` floats in [0, 1], or image files, which are fitted
        to the model.
      strength: The share of the N steps to go, from 0, which returns the input, to 1, which all but
        forgets it.
      sampler: As for `sample`.
      steps: The number of network calls, from 1 to `strength` × N. The default is as for `sample`.
      labels: One class for all images, or one each. Without any, no class is assumed.
      guidance: As for `sample`.
      spacing: As for `sample`.
      eta: As for `sample`.
      variance: As for `sample`.
      clip: As for `sample`.
      guidance_interval: As for `sample`.
      guide: As for `sample`.
      emphasis: As for `sample`.
      batch_size: As for `sample`.
      progress: As for `sample`.

    Returns:
      `(batch, height, width, channels)` float32 images in [0, 1].

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("fashion_mnist"), jax.random.key(0)
      >>> reconstruct(params, key, np.zeros((1, 28, 28, 1)), strength=0.2, steps=2).shape
      (1, 28, 28, 1)
    """
    check_params(params)
    if is_traced(strength):
        raise InputError("strength decides how many steps there are. Under jit, make it static.")
    check_number("strength", strength, 0, 1)
    images = model_images(images, params.image_shape, params.config.data)
    check_range(images)
    labels, guiding = conditions(
        params.spec, labels, guidance, len(images), guidance_interval, guide, emphasis
    )
    settings = sampler_settings(params.spec, sampler, steps, spacing, eta, variance, clip)
    start = round(float(strength) * params.process.num_steps)
    if start == 0:
        return jnp.asarray(images)
    if steps is not None and settings.steps > start:
        raise InputError(
            f"{spell('steps')} must be from 1 to {start} at {spell('strength', strength)}; got "
            f"{settings.steps}."
        )
    edit = _Edit(settings, start)
    rows = (labels, images, None)
    return joined(
        in_batches(_draw, edit, params, key, guiding, len(images), rows, batch_size, progress)
    )


def inpaint(
    params: Params,
    key: jax.Array,
    images: Images,
    mask: Images,
    *,
    resamples: int = RESAMPLES,
    sampler: str | Sampler | None = None,
    steps: int | None = None,
    labels: Labels | None = None,
    guidance: float | None = None,
    spacing: str | None = None,
    eta: float = 0.0,
    variance: str | None = None,
    clip: bool | None = None,
    guidance_interval: Interval | None = None,
    guide: Params | None = None,
    emphasis: float | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> jax.Array:
    """Draws the pixels where `mask` is true, 1 or white. The others come back exactly.

    Args:
      params: A model, from `load` or `train`.
      key: A random key, such as `jax.random.key(0)`.
      images: As for `reconstruct`. What lies under the mask is ignored, and may be NaN.
      mask: `(height, width)` for all images or `(batch, height, width)`, or files for `read_mask`.
      resamples: How often each step is taken, from 1 to 1,000.
      sampler: As for `sample`.
      steps: As for `sample`. There are `steps` × `resamples` network calls.
      labels: One class for all images, or one each. Without any, no class is assumed.
      guidance: As for `sample`.
      spacing: As for `sample`.
      eta: As for `sample`.
      variance: As for `sample`.
      clip: As for `sample`.
      guidance_interval: As for `sample`.
      guide: As for `sample`.
      emphasis: As for `sample`.
      batch_size: As for `sample`.
      progress: As for `sample`.

    Returns:
      `(batch, height, width, channels)` float32 images in [0, 1].

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("fashion_mnist"), jax.random.key(0)
      >>> mask = np.zeros((28, 28), bool)
      >>> mask[14:] = True
      >>> filled = inpaint(params, key, np.ones((1, 28, 28, 1)), mask, resamples=1, steps=2)
      >>> bool((filled[:, :14] == 1).all())
      True
    """
    check_params(params)
    check_integer("resamples", resamples, 1, MAX_RESAMPLES)
    images, mask = masked_images(images, mask, params.image_shape, params.config.data)
    known = (jnp if is_traced(images, mask) else np).where(mask, 0, images)
    check_range(known)
    labels, guiding = conditions(
        params.spec, labels, guidance, len(images), guidance_interval, guide, emphasis
    )
    settings = sampler_settings(params.spec, sampler, steps, spacing, eta, variance, clip)
    edit = _Edit(settings, params.process.num_steps, int(resamples))
    rows = (labels, known, mask)
    return joined(
        in_batches(_draw, edit, params, key, guiding, len(images), rows, batch_size, progress)
    )


def _draw(
    edit: _Edit,
    params: Params,
    key: jax.Array,
    guidance: Guidance | None,
    indices: jax.Array,
    labels: jax.Array | None,
    images: jax.Array,
    mask: jax.Array | None,
) -> jax.Array:
    process, settings = params.process, edit.settings
    denoiser, keys = guided_denoiser(params, labels, guidance), image_keys(key, indices)
    step, correct = settings.resolved, settings.correction
    visits = settings.visits(process, edit.start)
    u0 = 2 * jnp.asarray(images) - 1
    if mask is None:
        return to_unit_range(noise_and_denoise(process, denoiser, step, keys, u0, visits, correct))
    filled = fill_in(process, denoiser, step, keys, u0, mask, visits, correct, edit.resamples)
    return jnp.where(mask, to_unit_range(filled), images)
