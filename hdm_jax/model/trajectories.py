"""A model's forward and reverse processes, frame by frame, for `image_strip` and `save_gif`.

Each returns `(frames, count, height, width, channels)`. Pictures are clipped to [0, 1] for display.
"""

from typing import Unpack

import jax
import jax.numpy as jnp

from hdm_jax.diffusion.arrays import image_keys
from hdm_jax.diffusion.paths import forward_path
from hdm_jax.diffusion.spacing import sampling_steps
from hdm_jax.model.batching import joined, typed_key
from hdm_jax.model.images import (
    Images,
    input_images,
)
from hdm_jax.model.options import Options, checked_options, refuse_options
from hdm_jax.model.params import Params, check_params
from hdm_jax.model.sampling import new_images

NUM = 4


def forward_trajectory(
    params: Params, key: jax.Array, images: Images, steps: int | None = None
) -> jax.Array:
    """Returns `images`, and then one path of Eq. 12 from them to u_N, seen at `steps` values of n.

    The frames are closest at the start, where the most happens.

    Args:
      params: A model, from `load` or `train`.
      key: A random key, such as `jax.random.key(0)`.
      images: `(batch, height, width, channels)` floats in [0, 1], or image files, which are fitted
        to the model.
      steps: The number of frames after the first, from 1 to N. The default is 20.

    Returns:
      `(steps + 1, batch, height, width, channels)` frames, clipped to [0, 1].

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("fashion_mnist"), jax.random.key(0)
      >>> forward_trajectory(params, key, jnp.zeros((2, 28, 28, 1)), steps=3).shape
      (4, 2, 28, 28, 1)
    """
    check_params(params)
    params.spec.refuse_cascade("forward_trajectory")
    spec, process = params.spec, params.process
    u0 = spec.units.encode(input_images(spec, images, spec.image_shape[:2]))
    steps = min(20, process.num_steps) if steps is None else steps
    timesteps = sampling_steps(process, steps, "quadratic")[::-1]
    keys = image_keys(typed_key(key), jnp.arange(len(u0)))
    return spec.units.from_model(forward_path(process, keys, u0, timesteps))


def reverse_trajectory(
    params: Params,
    key: jax.Array,
    num: int | None = None,
    **options: Unpack[Options],
) -> jax.Array:
    """Returns every uₙ that the network sees in `sample` with the same arguments, and its result.

    Args:
      params: A model, from `load` or `train`.
      key: A random key.
      num: How many images to draw. The default is 4, or one for each label or given image.
      **options: Any of the `Options`, as for `sample`, but for `size`.

    Returns:
      `(steps + 1, num, height, width, channels)` frames, clipped to [0, 1].

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("fashion_mnist"), jax.random.key(0)
      >>> reverse_trajectory(params, key, 1, steps=2).shape
      (3, 1, 28, 28, 1)
    """
    options = checked_options(params, options)
    params.spec.refuse_cascade("reverse_trajectory")
    refuse_options(options, ("size", "tiles"), "a trajectory has the model's size")
    num = NUM if num is None and not options.keys() & {"labels", "given"} else num
    options["size"] = params.image_shape[:2]
    return joined(new_images(params, key, options, num, trajectory=True)).swapaxes(0, 1)
