"""Restoring blurred, small, noisy or grey images with a model."""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Iterator
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from hdm_jax.data.pictures.codec import Pictures, check_range
from hdm_jax.diffusion.arrays import is_traced
from hdm_jax.diffusion.degradation import LUMA, Degradation
from hdm_jax.diffusion.restoration import (
    first_step,
    iterative_data_step,
    separable_data_step,
    undo_degradation,
)
from hdm_jax.diffusion.samplers.renoising import RENOISING
from hdm_jax.errors import InputError, check_integer, check_number, spell
from hdm_jax.model.batching import joined
from hdm_jax.model.blocks import check_pixels
from hdm_jax.model.cascades import enlarge
from hdm_jax.model.drawing import Inputs, Scene, draw
from hdm_jax.model.images import (
    Images,
    Size,
    given_for,
    input_images,
)
from hdm_jax.model.measurements import Operator, in_model_units, measured_shape
from hdm_jax.model.options import Options, checked_options
from hdm_jax.model.params import Params
from hdm_jax.model.sampling import new_images
from hdm_jax.model.spec import ModelSpec

# The error of rounding to 8 bits. Deblurring would amplify it without bound if it were ignored.
ROUNDING_NOISE = 1 / (255 * math.sqrt(12))
# How many deviations of noise a pixel may lie outside [0, 1].
NOISE_REACH = 7


def restore(
    params: Params,
    key: jax.Array,
    images: Images,
    blur: float = 0.0,
    scale: int = 1,
    noise: Any = 0.0,
    *,
    colour: bool = False,
    operator: Operator | None = None,
    **options: Unpack[Options],
) -> jax.Array:
    """Deblurs, enlarges, denoises or colours images, or does several of these at once.

    Say what happened to the images: they were blurred, then shrunk, then given noise. The result is
    an image that the model finds likely and that could have been damaged so. Its detail is
    invented, not recovered. A model that was trained on damaged images, such as "enlarge2", takes
    them as its given images.

    Args:
      params: A model, from `load` or `train`.
      key: A random key.
      images: `(batch, height / scale, width / scale, channels)` floats of any size, or image files.
        Pictures are in [0, 1], or beyond it by their noise, and a colour model colours those of one
        channel and files that are all grey. Fields are in their own units, with NaN where unknown.
      blur: The deviation of a Gaussian blur with mirrored edges, in the result's pixels, from 0 to
        the model's longer side.
      scale: The side of the blocks that were averaged into one pixel. It must divide both of the
        model's sides, or for an enlarger be a power of its factor.
      noise: The deviation of Gaussian noise, in the images' units. Fields may have one a channel.
      colour: Keep only the brightness of colour images too, and colour them anew.
      operator: Any linear JAX function of a batch of the model's images, in place of `blur` and
        `scale`. `images` are then its results, which may be complex and of any shape.
      **options: Any of the `Options`. The default `sampler` for pictures draws wholly fresh noise
        at each step, which comes closest to the original. `steps` is 20 by default, and for
        pictures at most the number of levels below σ = 12. `emphasis` is 1 by default. An enlarger
        keeps its own defaults.

    Returns:
      `(batch, height, width, channels)` float32 images, in [0, 1] or in a field's own units.

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("fashion_mnist"), jax.random.key(0)
      >>> restore(params, key, np.zeros((1, 14, 14, 1)), scale=2, steps=2).shape
      (1, 28, 28, 1)
    """
    options, spec = checked_options(params, options), params.spec
    size = options.get("size")
    _check_damage(spec, blur, scale, noise)
    if spec.cascade:
        for name, value in {"blur": blur, "noise": noise, "colour": colour}.items():
            if value:
                spec.refuse_cascade(spell(name))
        if operator is not None:
            spec.refuse_cascade(spell("operator"))
        height, width, channels = spec.image_shape
        small = input_images(spec, images, size, (-(-height // scale), width // scale, channels))
        large = enlarge(params, key, options, spec.units.encode(small), scale)
        return jnp.asarray(spec.units.from_model(large))
    if takes_damaged_images(spec) and "given" not in options:
        if blur or np.any(noise) or operator:
            raise InputError(
                "This model undoes only the damage that it was trained on. Leave out "
                f"{spell('blur')}, {spell('noise')} and {spell('operator')}."
            )
        return _restore_as_trained(params, key, options, images, scale)

    if operator is not None:
        if blur or scale > 1 or colour or size is not None:
            raise InputError(
                "operator takes the place of blur, scale, colour and size. Leave them out."
            )
        measured = _operator_results(spec, images, operator)
        floor = ROUNDING_NOISE if isinstance(spec.units, Pictures) else 0
        B, m, tau = in_model_units(
            operator, measured, np.maximum(noise, floor), spec.units, spec.image_shape
        )
        return joined(
            _restored(params, key, options, _Restore(), m, spec.image_shape[:2], (B, tau))
        )

    measured = damaged_images(params, images, scale, colour, size)
    grey = measured.shape[-1] != params.image_shape[-1]
    damage = Degradation(float(blur), int(scale), grey)
    full_size = (scale * measured.shape[1], scale * measured.shape[2])
    m, tau = spec.units.to_model(measured), np.asarray(noise) / spec.units.scale
    if not isinstance(spec.units, Pictures):
        known = None if spec.units.missing is None else ~spec.units.missing
        B = Partial(_damaged(damage), known=known)
        return joined(_restored(params, key, options, _Restore(), m, full_size, (B, tau)))

    if not (is_traced(measured) or np.abs(measured - 0.5).max() <= 0.5 + NOISE_REACH * noise):
        check_range(measured, f" If they are noisy, give its deviation as {spell('noise')}.")
    damage = damage._replace(noise=2 * max(float(noise), ROUNDING_NOISE if blur else 0))
    batches = _restored(params, key, options, _Restore(damage), m, full_size)
    if not (blur or scale > 1 or noise or grey):
        warnings.warn(
            f"There is nothing to restore, so the images are unchanged. Say what happened to them "
            f"with {spell('blur')}, {spell('scale')} or {spell('noise')}.",
            stacklevel=2,
        )
        return jnp.asarray(measured)
    return joined(batches)


def takes_damaged_images(spec: ModelSpec) -> bool:
    return spec.degradation is not None


def damaged_images(
    params: Params, images: Images, scale: int, colour: bool, size: Size | None = None
) -> Any:
    """Reads what a model restores from: small by `scale`, and of one channel if it is grey."""
    spec, (height, width, channels) = params.spec, params.image_shape
    check_integer("scale", scale, 1)
    if height % scale or width % scale:
        divisors = [str(n) for n in range(1, height + 1) if height % n == width % n == 0]
        raise InputError(
            f"{spell('scale')} must divide the model's {height} by {width} pixels, as "
            f"{', '.join(divisors)} do; got {scale}."
        )
    small = (int(height // scale), int(width // scale))
    if channels != len(LUMA) or not isinstance(spec.units, Pictures):
        if colour:
            raise InputError(
                f"{spell('colour')} needs a model of 3 channels; this one has {channels}"
                f"{'' if isinstance(spec.units, Pictures) else ', which are not colours'}."
            )
        return input_images(spec, images, size, (*small, channels))
    first = images[0] if isinstance(images, list | tuple) and images else images
    array_shape = getattr(first, "shape", None)
    if array_shape and array_shape[-1] == 1:
        return input_images(spec, images, size, (*small, 1))
    batch = input_images(spec, images, size, (*small, channels))
    are_grey_files = array_shape is None and (batch == batch[..., :1]).all()
    return _brightness(batch) if colour or are_grey_files else batch


def _brightness(images: Any) -> Any:
    return (images * LUMA.astype(np.float32)).sum(axis=-1, keepdims=True)


def _restore_as_trained(
    params: Params, key: jax.Array, options: Options, images: Images, scale: int
) -> jax.Array:
    """Passes the images to the model as given images, until they have grown by `scale`."""
    spec, size = params.spec, options.get("size")
    assert spec.degradation is not None
    factor = spec.degradation.scale
    passes = max(round(math.log(scale, factor)), 1) if factor > 1 else 1
    if scale not in (1, factor**passes):
        powers = f"{factor}, {factor**2} or a higher power of {factor}" if factor > 1 else "1"
        raise InputError(f"For this model {spell('scale')} must be {powers}; got {scale}.")
    if passes > 1 and not (size is None or isinstance(size, str)):
        raise InputError(f"This {spell('scale')} takes several passes. Leave out {spell('size')}.")
    images = input_images(spec, images, size, spec.given_shape, spec.given_units)
    check_pixels((images.shape[1] * factor**passes, images.shape[2] * factor**passes))
    for index in range(passes):
        own_key = jax.random.fold_in(key, index) if index else key
        images = joined(new_images(params, own_key, options | Options(given=images), len(images)))
    return jnp.asarray(images)


def _operator_results(spec: ModelSpec, images: Any, operator: Operator) -> Any:
    shape: Any = measured_shape(operator, spec.image_shape)
    first = images[0] if isinstance(images, list | tuple) and images else images
    if isinstance(first, str | os.PathLike) and len(shape) == len(spec.image_shape):
        return input_images(spec, images, spec.image_shape[:2], shape)
    measured = (jnp if is_traced(images) else np).asarray(images)
    if measured.shape[1:] != shape or not jnp.issubdtype(measured.dtype, jnp.inexact):
        raise InputError(
            f"Expected the operator's results, as floats of shape (batch, "
            f"{', '.join(map(str, shape))}); got {measured.dtype} of shape {measured.shape}."
        )
    return measured


def _check_damage(spec: ModelSpec, blur: float, scale: int, noise: Any) -> None:
    if is_traced(blur, scale, noise):
        raise InputError("blur, scale and noise are compiled in. Under jit, make them static.")
    check_number("blur", blur, 0, max(spec.image_shape[:2]))
    check_integer("scale", scale, 1)
    if isinstance(spec.units, Pictures):
        why = "It is on the scale of [0, 1]: divide 8-bit levels by 255."
        check_number("noise", noise, 0, 1, why=why)
        return
    for deviation in noise if np.shape(noise) == spec.image_shape[2:] else [noise]:
        check_number("noise", deviation, 0, why="It may also be a number for each channel.")


@functools.cache
def _damaged(damage: Degradation) -> Any:
    """Returns the same function for the same damage, so that compiled code is found again."""
    return damage.apply


@dataclasses.dataclass(frozen=True)
class _Restore:
    """Undoes a separable `degradation`, or else the (B, τ) in the scene's `extra`."""

    degradation: Degradation | None = None
    start: int | None = None

    def __call__(self, scene: Scene, inputs: Inputs) -> jax.Array:
        if self.degradation:
            agree = separable_data_step(inputs.images, self.degradation, scene.shape[1:])
        else:
            B, tau = scene.extra
            agree = iterative_data_step(inputs.images, B, tau, scene.gaussian.times_uncertainty)
        parts = (scene.process, scene.denoiser, scene.sampler, scene.keys)
        timesteps = scene.settings.timesteps(scene.gaussian, self.start)
        return undo_degradation(*parts, agree, scene.shape, timesteps, scene.correct)


def _restored(
    params: Params,
    key: jax.Array,
    options: Options,
    task: _Restore,
    measured: Any,
    size: tuple[int, ...],
    extra: Any = None,
) -> Iterator[Any]:
    """Applies restoration's own defaults, and returns the batches in the caller's units."""
    spec, process = params.spec, params.process
    sampler, steps = options.get("sampler"), options.get("steps")
    if isinstance(spec.units, Pictures):
        task = dataclasses.replace(task, start=first_step(process))
        sampler = RENOISING if sampler is None else sampler
        if steps is not None:
            check_integer("steps", steps, 1, first_step(process))
    elif steps is None:
        steps = min(RENOISING.steps, process.num_steps)
    options = Options(emphasis=1) | options | Options(sampler=sampler, steps=steps)
    inputs = Inputs(measured, given=given_for(spec, options.get("given"), len(measured), size))
    batches = draw(
        task, params, key, options, inputs, len(measured), size=(size[0], size[1]), extra=extra
    )
    return map(spec.units.from_model, batches)
