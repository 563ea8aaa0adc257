"""How likely a model finds images."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from hdm_jax.data.pictures.codec import Pictures, check_range
from hdm_jax.diffusion.arrays import image_keys
from hdm_jax.diffusion.likelihood import negative_elbo
from hdm_jax.errors import InputError, check_integer
from hdm_jax.model.batching import in_batches, joined, typed_key
from hdm_jax.model.guidance import Condition, Guidance, guided_denoiser
from hdm_jax.model.images import Images, given_for, input_images
from hdm_jax.model.labels import Labels, label_each
from hdm_jax.model.params import Params, check_params

STEPS = 50


def bits_per_dim(
    params: Params,
    key: jax.Array,
    images: Images,
    steps: int | None = None,
    *,
    labels: Labels | None = None,
    given: Images | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> jax.Array:
    """Estimates each image's negative ELBO, in bits per dimension. Lower is better.

    Args:
      params: A model of pictures.
      key: A random key.
      images: `(batch, height, width, channels)` floats in [0, 1], or image files. They are rounded
        to 8 bits.
      steps: Network calls an image, from 2 to N, and 50 by default. Any number is unbiased, and N
        visits every term.
      labels: One class for all images, or one each, to bound p(image | label). Without any, no
        class is assumed.
      given: As in the `Options`.
      batch_size: As in the `Options`.
      progress: As in the `Options`.

    Returns:
      `(batch,)` bounds.

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("fashion_mnist"), jax.random.key(0)
      >>> bits_per_dim(params, key, jnp.zeros((1, 28, 28, 1)), steps=2).shape
      (1,)
    """
    check_params(params)
    if not isinstance(params.spec.units, Pictures):
        raise InputError(
            "Bits per dimension are defined for 8-bit pictures, and this is a model of fields."
        )
    params.spec.refuse_cascade("bits_per_dim")
    N = params.process.num_steps
    steps = min(STEPS, N) if steps is None else steps
    check_integer("steps", steps, min(2, N), N)
    images = input_images(params.spec, images, params.image_shape[:2])
    check_range(images)
    spec, count = params.spec, len(images)
    condition = Condition(
        label_each(spec, labels, count), given_for(spec, given, count, images.shape[1:3])
    )
    arguments = (_Bound(int(steps)), params, typed_key(key), (images, condition))
    return joined(in_batches(*arguments, num=count, batch_size=batch_size, progress=progress))


@dataclasses.dataclass(frozen=True)
class _Bound:
    steps: int

    def __call__(self, params: Params, key: jax.Array, indices: jax.Array, rows: Any) -> jax.Array:
        images, condition = rows
        u0, denoiser = (
            jnp.round(images * 255) / 127.5 - 1,
            guided_denoiser(params, condition, Guidance()),
        )
        return negative_elbo(params.process, denoiser, image_keys(key, indices), u0, self.steps)
