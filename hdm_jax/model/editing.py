"""Changing given images with a model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.diffusion.arrays import image_keys, is_traced
from hdm_jax.diffusion.editing import fill_in, noise_and_denoise
from hdm_jax.diffusion.generation import clip_pixels
from hdm_jax.diffusion.spacing import sampling_steps
from hdm_jax.errors import InputError, check_integer, check_number
from hdm_jax.model.batching import in_batches, joined
from hdm_jax.model.guidance import Labels, conditions, guided_denoiser
from hdm_jax.model.images import Images, check_range, masked_images, model_images, to_unit_range
from hdm_jax.model.params import Params, check_params
from hdm_jax.model.settings import Settings, sampler_settings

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
    labels: Labels | None = None,
    guidance: float | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> jax.Array:
    """Noises each image part of the way, and denoises it: the paper's Fig. 6.

    Args:
      images: `(batch, height, width, channels)` floats in [0, 1], or image files.
      strength: The share of the N steps to go. 0 returns the input, and 1 all but forgets it.
      labels: One class for all images, or one each. Without any, no class is assumed.
      **options: `sampler`, `steps` and the rest, as for `sample`.
    """
    check_params(params)
    if is_traced(strength):
        raise InputError("strength decides how many steps there are. Under jit, make it static.")
    check_number("strength", strength, 0, 1)
    images = model_images(images, params.image_shape)
    check_range(images)
    labels, scale = conditions(params.spec, labels, guidance, len(images))
    settings = sampler_settings(params.spec, **options)
    start = round(float(strength) * params.process.num_steps)
    if start == 0:
        return jnp.asarray(images)
    if options.get("steps") is not None and settings.steps > start:
        raise InputError(
            f"steps must be from 1 to {start} at strength {strength}; got {settings.steps}."
        )
    edit = _Edit(settings._replace(steps=min(settings.steps, start)), start)
    rows = (labels, images, None)
    return joined(
        in_batches(_draw, edit, params, key, scale, len(images), rows, batch_size, progress)
    )


def inpaint(
    params: Params,
    key: jax.Array,
    images: Images,
    mask: Images,
    *,
    resamples: int = RESAMPLES,
    labels: Labels | None = None,
    guidance: float | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> jax.Array:
    """Draws the pixels where `mask` is true, 1 or white. The others come back exactly.

    Args:
      images: As for `reconstruct`. What lies under the mask is ignored, and may be NaN.
      mask: `(height, width)` for all images or `(batch, height, width)`, or files for `read_mask`.
      resamples: How often each step is taken. There are `steps × resamples` network calls.
      labels: One class for all images, or one each. Without any, no class is assumed.
      **options: `sampler`, `steps` and the rest, as for `sample`.
    """
    check_params(params)
    check_integer("resamples", resamples, 1, MAX_RESAMPLES)
    images, mask = masked_images(images, mask, params.image_shape)
    known = (jnp if is_traced(images, mask) else np).where(mask, 0, images)
    check_range(known)
    labels, scale = conditions(params.spec, labels, guidance, len(images))
    edit = _Edit(sampler_settings(params.spec, **options), params.process.num_steps, int(resamples))
    rows = (labels, known, mask)
    return joined(
        in_batches(_draw, edit, params, key, scale, len(images), rows, batch_size, progress)
    )


def _draw(
    edit: _Edit,
    params: Params,
    key: jax.Array,
    guidance: jax.Array | None,
    indices: jax.Array,
    labels: jax.Array | None,
    images: jax.Array,
    mask: jax.Array | None,
) -> jax.Array:
    process, settings = params.process, edit.settings
    denoiser, keys = guided_denoiser(params, labels, guidance), image_keys(key, indices)
    visits = sampling_steps(process, settings.steps, settings.spacing, edit.start)
    step, correct = settings.step, clip_pixels if settings.clip else None
    u0 = 2 * jnp.asarray(images) - 1
    if mask is None:
        return to_unit_range(noise_and_denoise(process, denoiser, step, keys, u0, visits, correct))
    filled = fill_in(process, denoiser, step, keys, u0, mask, visits, correct, edit.resamples)
    return jnp.where(mask, to_unit_range(filled), images)
