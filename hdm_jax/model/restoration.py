"""Restoring blurred, small, noisy or grey images with a model."""

import dataclasses
import math
import os
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.data.codec import named_files
from hdm_jax.data.fields import Fields
from hdm_jax.data.pictures import check_range, grey_like_files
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
from hdm_jax.model.posterior import restore_fields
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
        Pictures are in [0, 1], or beyond it by their noise, and a colour model colours arrays of
        one channel. Fields are in their own units, with NaN where unknown.
      blur: The deviation of a Gaussian blur with mirrored edges, in the result's pixels, from 0 to
        the model's longer side.
      scale: The side of the blocks that were averaged into one pixel. For pictures it must divide
        both of the model's sides, or for an enlarger or a cascade be a power of its factor.
      noise: The deviation of Gaussian noise, in the images' units. Fields may have one a channel.
      colour: Colour the images anew, from their brightness alone. Grey files otherwise stay grey.
      operator: Any linear JAX function of a batch of the model's images, in place of `blur` and
        `scale`. `images` are then its results, which may be complex and of any shape.
      **options: Any of the `Options`. The default `sampler` for pictures draws wholly fresh noise
        at each step, which comes closest to the original. Their `steps` are 20 by default,
        and at most the number of levels below σ = 12. `emphasis` is 1 by default. An enlarger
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
    _check_damage(spec, blur, scale, noise)
    damage = {"blur": blur, "noise": np.any(noise), "operator": operator is not None}
    if spec.cascade or (takes_damaged_images(spec) and "given" not in options):
        can_colour = spec.degradation and spec.degradation.grey
        damage["colour"] = colour and not can_colour
        if asked := [spell(name) for name, is_asked in damage.items() if is_asked]:
            kind = (
                "A cascade only enlarges"
                if spec.cascade
                else "This model undoes only its own damage"
            )
            raise InputError(f"{kind}. Leave out {' and '.join(asked)}.")
        restore_as_trained = _enlarge_by_cascade if spec.cascade else _restore_as_given
        measured, restored = restore_as_trained(params, key, options, images, scale)
        return restored if can_colour else grey_like_files(restored, images, measured)
    if operator is not None and (blur or scale > 1 or colour or "size" in options):
        raise InputError("operator replaces blur, scale, colour and size. Leave them out.")
    if colour and (isinstance(spec.units, Fields) or spec.image_shape[2] != len(LUMA)):
        raise InputError(f"{spell('colour')} needs a model of colour pictures. Leave it out.")

    degradation = Degradation(float(blur), int(scale))
    if operator is not None:
        measured = _operator_results(spec, images, operator)
    else:
        measured = _damaged_images(spec, images, scale, colour, options.get("size"))
    if isinstance(spec.units, Fields):
        return restore_fields(params, key, options, measured, operator or degradation, noise)
    if operator is not None:
        tau = max(noise, ROUNDING_NOISE)
        B, m, tau = in_model_units(operator, measured, tau, spec.units, spec.image_shape)
        return _restored(params, key, options, None, m, spec.image_shape[:2], (B, tau))

    is_grey = measured.shape[-1] != spec.image_shape[-1]
    if not (blur or scale > 1 or noise or colour or (is_grey and not named_files(images))):
        raise InputError(
            f"There is nothing to restore. Say what happened to the images, with {spell('blur')}, "
            f"{spell('scale')}, {spell('noise')} or {spell('colour')}."
        )
    if not (is_traced(measured) or np.abs(measured - 0.5).max() <= 0.5 + NOISE_REACH * noise):
        check_range(measured, f" If they are noisy, give its deviation as {spell('noise')}.")
    deviation = 2 * max(float(noise), ROUNDING_NOISE if blur else 0)
    degradation = degradation._replace(grey=is_grey, noise=deviation)
    size = (scale * measured.shape[1], scale * measured.shape[2])
    restored = _restored(params, key, options, degradation, spec.units.to_model(measured), size)
    return (
        restored
        if colour
        else grey_like_files(restored, images, measured.repeat(3 if is_grey else 1, -1))
    )


def takes_damaged_images(spec: ModelSpec) -> bool:
    return spec.degradation is not None


def _damaged_images(
    spec: ModelSpec, images: Images, scale: int, colour: bool, size: Size | None
) -> Any:
    """Reads what a model restores from: small by `scale`, and of one channel if it is grey."""
    height, width, channels = spec.image_shape
    small = math.ceil(height / scale), math.ceil(width / scale)
    if isinstance(spec.units, Fields):
        return input_images(spec, images, size, (*small, channels))
    if height % scale or width % scale:
        divisors = [str(n) for n in range(1, height + 1) if height % n == width % n == 0]
        raise InputError(
            f"{spell('scale')} must divide the model's {height} by {width} pixels, as "
            f"{', '.join(divisors)} do; got {scale}."
        )
    first = images[0] if isinstance(images, list | tuple) and images else images
    if channels == len(LUMA) and getattr(first, "shape", ())[-1:] == (1,):
        return input_images(spec, images, size, (*small, 1))
    batch = input_images(spec, images, size, (*small, channels))
    # A grey file has the same noise in every channel, so only its brightness is a measurement.
    are_grey_files = (
        channels == len(LUMA) and named_files(images) and (batch == batch[..., :1]).all()
    )
    return _brightness(batch) if colour or are_grey_files else batch


def _brightness(images: Any) -> Any:
    return (images * LUMA.astype(np.float32)).sum(axis=-1, keepdims=True)


def _enlarge_by_cascade(
    params: Params, key: jax.Array, options: Options, images: Images, scale: int
) -> tuple[Any, jax.Array]:
    """Returns the images as they were read, and enlarged by `scale`."""
    spec, (height, width, channels) = params.spec, params.image_shape
    shape = (math.ceil(height / scale), math.ceil(width / scale), channels)
    small = input_images(spec, images, options.get("size"), shape)
    large = enlarge(params, key, options, spec.units.encode(small), scale)
    return small, jnp.asarray(spec.units.from_model(large))


def _restore_as_given(
    params: Params, key: jax.Array, options: Options, images: Images, scale: int
) -> tuple[Any, jax.Array]:
    """Does the same with a model that takes them as its given images, in as many passes."""
    spec, size = params.spec, options.get("size")
    assert spec.degradation is not None
    factor = spec.degradation.scale
    passes = max(round(math.log(scale, factor)), 1) if factor > 1 else 1
    if scale not in (1, factor**passes):
        powers = f"{factor}, {factor**2} or a higher power of {factor}" if factor > 1 else "1"
        raise InputError(f"For this model {spell('scale')} must be {powers}; got {scale}.")
    if passes > 1 and not (size is None or isinstance(size, str)):
        raise InputError(f"This {spell('scale')} takes several passes. Leave out {spell('size')}.")
    small = images = input_images(spec, images, size, spec.given_shape, spec.given_units)
    check_pixels((images.shape[1] * factor**passes, images.shape[2] * factor**passes))
    for index in range(passes):
        own_key = jax.random.fold_in(key, index) if index else key
        images = joined(new_images(params, own_key, options | Options(given=images), len(images)))
    return small, jnp.asarray(images)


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
    if not isinstance(spec.units, Fields):
        why = "It is on the scale of [0, 1]: divide 8-bit levels by 255."
        check_number("noise", noise, 0, 1, why=why)
        return
    for deviation in noise if np.shape(noise) == spec.image_shape[2:] else [noise]:
        check_number("noise", deviation, 0, why="It may also be a number for each channel.")


@dataclasses.dataclass(frozen=True)
class _Restore:
    """Undoes a separable `degradation`, or else the (B, τ) in the scene's `extra`."""

    degradation: Degradation | None
    start: int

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
    degradation: Degradation | None,
    measured: Any,
    size: tuple[int, int],
    extra: Any = None,
) -> jax.Array:
    """Restores pictures, with restoration's own defaults."""
    spec, start, count = params.spec, first_step(params.process), len(measured)
    if "steps" in options:
        check_integer("steps", options["steps"], 1, start)
    options = Options(emphasis=1, sampler=RENOISING) | options
    inputs = Inputs(measured, given=given_for(spec, options.get("given"), count, size))
    task = _Restore(degradation, start)
    batches = draw(task, params, key, options, inputs, count, size=size, extra=extra)
    return joined(map(spec.units.from_model, batches))
