"""Restoring blurred, small, noisy or grey images with a model."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.diffusion.arrays import image_keys, is_traced
from hdm_jax.diffusion.guidance import Interval
from hdm_jax.diffusion.restoration import LUMA, Degradation, first_step, undo_degradation
from hdm_jax.diffusion.samplers import Sampler
from hdm_jax.diffusion.samplers.renoising import RENOISING
from hdm_jax.errors import InputError, check_integer, check_number
from hdm_jax.model.batching import in_batches, joined
from hdm_jax.model.guidance import Guidance, Labels, conditions, guided_denoiser
from hdm_jax.model.images import Images, check_range, model_images, to_unit_range
from hdm_jax.model.params import Params, check_params
from hdm_jax.model.settings import Settings, sampler_settings
from hdm_jax.spelling import spell

# The error of rounding to 8 bits. Deblurring would amplify it without bound if it were ignored.
ROUNDING_NOISE = 1 / (255 * math.sqrt(12))
# How many deviations of noise a pixel may lie outside [0, 1].
NOISE_REACH = 7


class _Restoration(NamedTuple):
    settings: Settings
    degradation: Degradation
    start: int


def restore(
    params: Params,
    key: jax.Array,
    images: Images,
    blur: float = 0.0,
    scale: int = 1,
    noise: float = 0.0,
    *,
    colour: bool = False,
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
    """Deblurs, enlarges, denoises or colours images, or does several of these at once.

    Say what happened to the images: they were blurred, then shrunk, then given noise. The result is
    an image that the model finds likely and that could have been damaged so. Its detail is
    invented, not recovered.

    Args:
      params: A model, from `load` or `train`.
      key: A random key, such as `jax.random.key(0)`.
      images: `(batch, height / scale, width / scale, channels)` floats in [0, 1], or beyond it by
        their noise, or image files, which are fitted to that size. A colour model colours an array
        of one channel, and files that are all grey.
      blur: The deviation of a Gaussian blur with mirrored edges, in the model's pixels, from 0 to
        its longer side.
      scale: The side of the blocks that were averaged into one pixel. It must divide both of the
        model's sides.
      noise: The deviation of Gaussian noise on the scale of [0, 1], from 0 to 1.
      colour: Keep only the brightness of colour images too, and colour them anew.
      sampler: As for `sample`. The default draws wholly fresh noise at each step, which comes
        closest to the original.
      steps: The number of network calls, 20 by default, and at most the number of levels below
        σ = 12.
      labels: One class for all images, or one each. Without any, no class is assumed.
      guidance: As for `sample`.
      spacing: As for `sample`.
      eta: As for `sample`.
      variance: As for `sample`.
      clip: As for `sample`.
      guidance_interval: As for `sample`.
      guide: As for `sample`.
      emphasis: As for `sample`, but the default is 1.
      batch_size: As for `sample`.
      progress: As for `sample`.

    Returns:
      `(batch, height, width, channels)` float32 images in [0, 1], of the model's shape.

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("fashion_mnist"), jax.random.key(0)
      >>> restore(params, key, np.zeros((1, 14, 14, 1)), scale=2, steps=2).shape
      (1, 28, 28, 1)
    """
    check_params(params)
    _check_damage(params.image_shape, blur, scale, noise)
    measured = damaged_images(params, images, scale, colour)
    _check_noisy_range(measured, noise)
    grey = measured.shape[-1] != params.image_shape[-1]
    emphasis = 1 if emphasis is None else emphasis
    labels, guiding = conditions(
        params.spec, labels, guidance, len(measured), guidance_interval, guide, emphasis
    )
    sampler = RENOISING if sampler is None else sampler
    settings = sampler_settings(params.spec, sampler, steps, spacing, eta, variance, clip)
    start = first_step(params.process)
    if steps is not None:
        check_integer("steps", steps, 1, start)
    if not (blur or scale > 1 or noise or grey):
        warnings.warn(
            f"There is nothing to restore, so the images are unchanged. Say what happened to them "
            f"with {spell('blur')}, {spell('scale')} or {spell('noise')}.",
            stacklevel=2,
        )
        return jnp.asarray(measured)
    tau = 2 * max(float(noise), ROUNDING_NOISE if blur else 0)
    task = _Restoration(settings, Degradation(float(blur), int(scale), grey, tau), start)
    rows = (labels, measured)
    return joined(
        in_batches(_draw, task, params, key, guiding, len(measured), rows, batch_size, progress)
    )


def damaged_images(params: Params, images: Images, scale: int, colour: bool) -> Any:
    """What the model restores from: small by `scale`, and of one channel if grey."""
    height, width, channels = params.image_shape
    check_integer("scale", scale, 1)
    if height % scale or width % scale:
        fitting = [str(n) for n in range(1, height + 1) if height % n == width % n == 0]
        raise InputError(
            f"{spell('scale')} must divide the model's {height} by {width} pixels, as "
            f"{', '.join(fitting)} do; got {scale}."
        )
    size = (int(height // scale), int(width // scale))
    if channels != len(LUMA):
        if colour:
            raise InputError(
                f"{spell('colour')} needs a model of 3 channels; this one has {channels}."
            )
        return model_images(images, (*size, channels), params.config.data)
    first = images[0] if isinstance(images, list | tuple) and images else images
    given_shape = getattr(first, "shape", None)
    if given_shape and given_shape[-1] == 1:
        return model_images(images, (*size, 1))
    batch = model_images(images, (*size, channels), params.config.data)
    are_grey_files = given_shape is None and (batch == batch[..., :1]).all()
    if colour or are_grey_files:
        return (batch * LUMA.astype(np.float32)).sum(axis=-1, keepdims=True)
    return batch


def _check_damage(shape: tuple[int, int, int], blur: float, scale: int, noise: float) -> None:
    if is_traced(blur, scale, noise):
        raise InputError("blur, scale and noise are compiled in. Under jit, make them static.")
    check_number("blur", blur, 0, max(shape[:2]))
    check_number(
        "noise", noise, 0, 1, why="It is on the scale of [0, 1]: divide 8-bit levels by 255."
    )


def _check_noisy_range(images: Any, noise: float) -> None:
    if not (is_traced(images) or np.abs(images - 0.5).max() <= 0.5 + NOISE_REACH * noise):
        check_range(images)


def _draw(
    task: _Restoration,
    params: Params,
    key: jax.Array,
    guidance: Guidance | None,
    indices: jax.Array,
    labels: jax.Array | None,
    measured: jax.Array,
) -> jax.Array:
    process, settings = params.process, task.settings
    restored = undo_degradation(
        process,
        guided_denoiser(params, labels, guidance),
        settings.resolved,
        image_keys(key, indices),
        2 * jnp.asarray(measured) - 1,
        task.degradation,
        settings.visits(process, task.start),
        settings.correction,
    )
    return to_unit_range(restored)
