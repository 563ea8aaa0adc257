"""How likely a model finds given images."""

import jax
import jax.numpy as jnp

from hdm_jax.diffusion.arrays import image_keys
from hdm_jax.diffusion.likelihood import negative_elbo
from hdm_jax.errors import check_integer
from hdm_jax.model.batching import in_batches, joined
from hdm_jax.model.guidance import guided_denoiser
from hdm_jax.model.images import Images, check_range, model_images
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
    batch_size: int | None = None,
    progress: bool | None = None,
) -> jax.Array:
    """Each image's negative ELBO, in bits per dimension. Lower is better.

    Args:
      params: A model, from `load` or `train`.
      key: A random key, such as `jax.random.key(0)`.
      images: `(batch, height, width, channels)` floats in [0, 1], or image files. They are rounded
        to 8 bits.
      steps: Network calls an image, from 2 to N, and 50 by default. Any number is unbiased, and N
        visits every term.
      labels: One class for all images, or one each, to bound p(image | label). Without any, no
        class is assumed.
      batch_size: As for `sample`.
      progress: As for `sample`.

    Returns:
      `(batch,)` bounds.

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("fashion_mnist"), jax.random.key(0)
      >>> bits_per_dim(params, key, jnp.zeros((1, 28, 28, 1)), steps=2).shape
      (1,)
    """
    check_params(params)
    N = params.process.num_steps
    steps = min(STEPS, N) if steps is None else steps
    check_integer("steps", steps, min(2, N), N)
    images = model_images(images, params.image_shape, params.config.data)
    check_range(images)
    rows = (label_each(params.spec, labels, len(images)), images)
    return joined(
        in_batches(_bound, int(steps), params, key, None, len(images), rows, batch_size, progress)
    )


def _bound(
    steps: int,
    params: Params,
    key: jax.Array,
    guidance: None,
    indices: jax.Array,
    labels: jax.Array | None,
    images: jax.Array,
) -> jax.Array:
    u0 = jnp.round(images * 255) / 127.5 - 1
    denoiser = guided_denoiser(params, labels, guidance)
    return negative_elbo(params.process, denoiser, image_keys(key, indices), u0, steps)
