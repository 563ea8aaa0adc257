"""Changing existing images with a model."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.data.fields import Fields
from hdm_jax.data.pictures import grey_like_files
from hdm_jax.diffusion.arrays import is_traced
from hdm_jax.diffusion.editing import fill_in, noise_and_denoise
from hdm_jax.errors import InputError, check_integer, check_number, spell
from hdm_jax.model.batching import joined
from hdm_jax.model.cascades import edit_cascade
from hdm_jax.model.drawing import Inputs, Scene, Task, draw
from hdm_jax.model.images import (
    Images,
    given_for,
    input_images,
    input_mask,
)
from hdm_jax.model.options import Options, checked_options
from hdm_jax.model.params import Params
from hdm_jax.model.posterior import fill_fields

STRENGTH = 0.3
RESAMPLES = 5
MAX_RESAMPLES = 1000


def reconstruct(
    params: Params,
    key: jax.Array,
    images: Images,
    strength: float = STRENGTH,
    **options: Unpack[Options],
) -> jax.Array:
    """Noises each image part of the way, and denoises it: the paper's Fig. 6.

    Args:
      params: A model, from `load` or `train`.
      key: A random key.
      images: `(batch, height, width, channels)` floats of any size, in [0, 1] or for fields in
        their own units, or image files.
      strength: The share of the N steps to go, from 0, which returns the input, to 1, which all but
        forgets it. There can be no more `steps` than `strength` × N.
      **options: Any of the `Options`.

    Returns:
      float32 images of the same shape and units.

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("fashion_mnist"), jax.random.key(0)
      >>> reconstruct(params, key, np.zeros((1, 28, 28, 1)), strength=0.2, steps=2).shape
      (1, 28, 28, 1)
    """
    options, spec = checked_options(params, options), params.spec
    if is_traced(strength):
        raise InputError("strength decides how many steps there are. Under jit, make it static.")
    check_number("strength", strength, 0, 1)
    batch = input_images(spec, images, options.get("size"))
    u0, start = spec.units.encode(batch), round(float(strength) * params.process.num_steps)
    batches = _edited((_Reconstruct(start),) * 2, params, key, options, Inputs(u0))
    if start == 0:
        return jnp.asarray(batch)
    if (steps := options.get("steps")) and steps > start:
        raise InputError(
            f"{spell('steps')} must be from 1 to {start} at {spell('strength', strength)}; got "
            f"{steps}."
        )
    return grey_like_files(joined(map(spec.units.from_model, batches)), images, batch)


def inpaint(
    params: Params,
    key: jax.Array,
    images: Images,
    mask: Images | None = None,
    *,
    resamples: int = RESAMPLES,
    invert_mask: bool = False,
    **options: Unpack[Options],
) -> jax.Array:
    """Draws the pixels where `mask` is true, 1 or white. The others come back exactly.

    Args:
      params: A model, from `load` or `train`.
      key: A random key.
      images: `(batch, height, width, channels)` floats of any size, in [0, 1] or for fields in
        their own units, or image files.
      mask: `(height, width)` for all images or `(batch, height, width)`, or files for `read_mask`.
        What lies under it is ignored. Without a mask, and always for fields, NaNs are filled.
      resamples: How often each of the `steps` is taken, from 1 to 1,000. Fields are drawn
        from their posterior, which needs no resampling.
      invert_mask: Whether to fill the pixels that the mask would otherwise keep.
      **options: Any of the `Options`.

    Returns:
      float32 images of the same shape and units.

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("fashion_mnist"), jax.random.key(0)
      >>> mask = np.zeros((28, 28), bool)
      >>> mask[14:] = True
      >>> filled = inpaint(params, key, np.ones((1, 28, 28, 1)), mask, resamples=1, steps=2)
      >>> bool((filled[:, :14] == 1).all())
      True
    """
    options, spec = checked_options(params, options), params.spec
    check_integer("resamples", resamples, 1, MAX_RESAMPLES)
    batch = input_images(spec, images, options.get("size"))
    xp: Any = jnp if is_traced(batch, mask) else np
    if mask is None:
        hidden = xp.isnan(batch)
        if not (is_traced(hidden) or hidden.any()):
            raise InputError(
                f"There is nothing to fill. Give {spell('mask')}, or NaN in the images."
            )
    else:
        hidden = spec.units.mask_for(images, input_mask(mask, images, batch.shape))
        hidden = ~hidden if invert_mask else hidden
    if isinstance(spec.units, Fields):
        return fill_fields(params, key, options, xp.where(hidden, np.float32("nan"), batch))
    u0 = spec.units.encode(xp.where(hidden, spec.units.offset, batch))
    # A doubler's given image agrees with the rest already, so it needs no resampling.
    tasks = _Inpaint(int(resamples)), _Inpaint(1)
    batches = _edited(tasks, params, key, options, Inputs(u0, hidden))
    filled = grey_like_files(joined(map(spec.units.from_model, batches)), images, batch)
    return jnp.where(hidden, filled, batch)


def _edited(
    tasks: tuple[Task, Task], params: Params, key: jax.Array, options: Options, inputs: Inputs
) -> Iterator[Any]:
    """Runs the first task, and in a cascade the second at each larger scale."""
    count, height, width, _ = inputs.images.shape
    given = given_for(params.spec, options.get("given"), count, (height, width))
    if params.spec.cascade:
        return edit_cascade(tasks, params, key, options, inputs)
    inputs = inputs._replace(given=given)
    return draw(tasks[0], params, key, options, inputs, count, size=(height, width))


@dataclasses.dataclass(frozen=True)
class _Reconstruct:
    start: int

    def __call__(self, scene: Scene, inputs: Inputs) -> jax.Array:
        parts = (scene.process, scene.denoiser, scene.sampler, scene.keys)
        timesteps = scene.settings.timesteps(scene.gaussian, self.start)
        return noise_and_denoise(*parts, inputs.images, timesteps, scene.correct)


@dataclasses.dataclass(frozen=True)
class _Inpaint:
    resamples: int

    def __call__(self, scene: Scene, inputs: Inputs) -> jax.Array:
        parts = (scene.process, scene.denoiser, scene.sampler, scene.keys)
        # Resampling restarts the sampler, so it must not take each start for the one from noise.
        _, v, timesteps = scene.start_from_noise(None)
        return fill_in(
            *parts, inputs.images, inputs.mask, timesteps, scene.correct, self.resamples, v
        )
