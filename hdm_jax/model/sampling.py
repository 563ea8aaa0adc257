"""Drawing new images from a model."""

from collections.abc import Iterator
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.diffusion.arrays import is_traced
from hdm_jax.diffusion.samplers import Sampler
from hdm_jax.errors import InputError, check_integer, spell
from hdm_jax.model.batching import joined
from hdm_jax.model.cascades import draw_cascade
from hdm_jax.model.drawing import FromNoise, Inputs, draw
from hdm_jax.model.images import (
    Size,
    checked_size,
    full_size,
    given_factor,
    given_inputs,
    one_for_each,
)
from hdm_jax.model.labels import Labels, can_go_unlabelled, image_count, label_indices
from hdm_jax.model.options import KeywordOptions, Options, checked_options
from hdm_jax.model.params import Params

NUM = 16


def sample(
    params: Params,
    key: jax.Array,
    num: int | None = None,
    sampler: str | Sampler | None = None,
    steps: int | None = None,
    labels: Labels | None = None,
    guidance: float | None = None,
    *,
    noise: Any = None,
    **options: Unpack[KeywordOptions],
) -> jax.Array:
    """Draws new images from a model. Works under `jit`, `pmap` and `grad`.

    Image i depends on `key` and i alone, not on `num`, the batch size or the devices.

    Args:
      params: A model, from `load` or `train`.
      key: A random key, such as `jax.random.key(0)`.
      num: How many images to draw, from 1. The default is 16. With `labels`, `noise` or `given`
        there is one image for each. A single label or given image serves for all `num`.
      sampler: As in the `Options`.
      steps: As in the `Options`.
      guidance: As in the `Options`.
      labels: A class index or name, or a list of them. Without labels, a conditional model picks
        each image's class at random, unless it has `noise`, when no class is assumed.
      noise: The unit noise e to start from, of the images' shape, such as `invert` returns.
      **options: Any of the `KeywordOptions`. The default `size` is that of `noise`, of the images
        that `given` stands for, or else the model's.

    Returns:
      `(num, height, width, channels)` float32 images: in [0, 1], or for fields in their own units.

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("fashion_mnist"), jax.random.key(0)
      >>> sample(params, key, labels=["Bag"], sampler="unipc", steps=2).shape
      (1, 28, 28, 1)
    """
    return joined(
        sample_batches(params, key, num, sampler, steps, labels, guidance, noise=noise, **options)
    )


def sample_batches(
    params: Params,
    key: jax.Array,
    num: int | None = None,
    sampler: str | Sampler | None = None,
    steps: int | None = None,
    labels: Labels | None = None,
    guidance: float | None = None,
    *,
    noise: Any = None,
    **options: Unpack[KeywordOptions],
) -> Iterator[np.ndarray]:
    """Draws the images of `sample` a batch at a time, so that any number fit in memory.

    The arguments are those of `sample`. They are checked at once, and each batch is drawn when it
    is asked for.

    Args:
      params: A model, from `load` or `train`.
      key: A random key.
      num: How many images to draw.
      sampler: As in the `Options`.
      steps: As in the `Options`.
      labels: A class for each image. Without labels, classes are picked at random.
      guidance: As in the `Options`.
      noise: The unit noise to start from.
      **options: Any of the `KeywordOptions`.

    Returns:
      An iterator over `(batch, height, width, channels)` float32 images.

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("fashion_mnist"), jax.random.key(0)
      >>> batches = sample_batches(
      ...     params, key, labels=["Bag", "Coat"], sampler="unipc", steps=2, batch_size=1
      ... )
      >>> next(batches).shape
      (1, 28, 28, 1)
    """
    named = {"sampler": sampler, "steps": steps, "labels": labels, "guidance": guidance}
    return new_images(params, key, checked_options(params, options, **named), num, noise)


def new_images(
    params: Params,
    key: jax.Array,
    options: Options,
    num: int | None,
    noise: Any = None,
    trajectory: bool = False,
) -> Iterator[Any]:
    """Works out the number and the size of the images, and draws them in the caller's units."""
    spec, size = params.spec, options.get("size")
    if noise is not None:
        spec.refuse_cascade(spell("noise"))
        noise = _checked_noise(noise, spec.image_shape[2], size)
        size = noise.shape[1:3]
    given, factor = given_inputs(spec, options.get("given"), size), given_factor(spec)
    if factor and (size is None or isinstance(size, str)):
        size = full_size(spec, given)
    height, width = spec.image_shape[:2] if size is None else checked_size(size)
    is_whole = not (factor or spec.on_crops)
    if is_whole and (height, width) != spec.image_shape[:2] and not options.get("tiles"):
        raise InputError(
            f"This model draws whole {spec.units.noun} of {spec.image_shape[0]} by "
            f"{spec.image_shape[1]}, so {height} by {width} would be a patchwork of them. Leave "
            f"out {spell('size')}, or ask for that with {spell('tiles', True)}."
        )
    # A given image may stand for a few pixels more than were asked for.
    drawn = full_size(spec, given) if factor else (height, width)
    if noise is not None and drawn != (height, width):
        raise InputError(f"These given images need noise of {drawn[0]} by {drawn[1]} pixels.")

    labels = label_indices(spec, options.get("labels"))
    if noise is not None:
        count = image_count(num, noise, "array of noise")
    elif given is not None and len(given) > 1:
        count = image_count(num, given, "given image")
    elif labels is not None and len(labels) > 1:
        count = image_count(num, labels, "label")
    else:
        count = (NUM if given is None and labels is None else 1) if num is None else num
    check_integer("num", count, 1)
    if spec.cascade:
        batches = draw_cascade(params, key, options, count, drawn)
    else:
        inputs = Inputs(noise=noise, given=one_for_each(given, count))
        arguments = (FromNoise(trajectory), params, key, options, inputs, count)
        pick_labels = noise is None or not can_go_unlabelled(spec)
        batches = draw(*arguments, size=drawn, pick_labels=pick_labels)
    return (spec.units.from_model(batch[..., :height, :width, :]) for batch in batches)


def _checked_noise(noise: Any, channels: int, size: Size | None) -> Any:
    noise = (jnp if is_traced(noise) else np).asarray(noise)
    if (
        noise.shape[3:] != (channels,)
        or not noise.size
        or not jnp.issubdtype(noise.dtype, jnp.floating)
    ):
        raise InputError(
            f"noise must be floats of shape (batch, height, width, {channels}); got {noise.dtype} "
            f"of shape {noise.shape}. To scale the noise, use {spell('temperature')}."
        )
    if not (is_traced(noise) or np.isfinite(noise).all()):
        raise InputError("noise must be finite, also over missing cells.")
    if size is not None and checked_size(size) != noise.shape[1:3]:
        raise InputError(f"noise has the size {noise.shape[1:3]}. Leave out {spell('size')}.")
    return noise.astype(np.float32)
