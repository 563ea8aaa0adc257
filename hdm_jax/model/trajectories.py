"""A model's forward and reverse processes, frame by frame, for `image_strip` and `save_gif`.

Each returns `(frames, count, height, width, channels)`, clipped to [0, 1] for display.
"""

import jax
import jax.numpy as jnp

from hdm_jax.diffusion.arrays import image_keys
from hdm_jax.diffusion.guidance import Interval
from hdm_jax.diffusion.paths import forward_path
from hdm_jax.diffusion.samplers import Sampler
from hdm_jax.diffusion.spacing import sampling_steps
from hdm_jax.errors import check_integer
from hdm_jax.model.batching import MAX_IMAGES, typed_key
from hdm_jax.model.guidance import chosen_guidance
from hdm_jax.model.images import Images, check_range, model_images, to_unit_range
from hdm_jax.model.labels import Labels, image_count, label_indices
from hdm_jax.model.params import Params, check_params
from hdm_jax.model.sampling import draw
from hdm_jax.model.settings import sampler_settings

NUM = 4

_draw = jax.jit(draw, static_argnames=("settings", "trajectory"))


def forward_trajectory(
    params: Params, key: jax.Array, images: Images, steps: int | None = None
) -> jax.Array:
    """`images`, and then one path of Eq. 12 from them to u_N, seen at `steps` values of n.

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
    images, process = model_images(images, params.image_shape, params.config.data), params.process
    check_range(images)
    steps = min(20, process.num_steps) if steps is None else steps
    visits = sampling_steps(process, steps, "quadratic")[::-1]
    keys = image_keys(typed_key(key), jnp.arange(len(images)))
    return to_unit_range(forward_path(process, keys, 2 * jnp.asarray(images) - 1, visits))


def reverse_trajectory(
    params: Params,
    key: jax.Array,
    num: int | None = None,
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
) -> jax.Array:
    """Every uₙ that the network sees in `sample` with the same arguments, and then its result.

    Args:
      params: A model, from `load` or `train`.
      key: A random key, such as `jax.random.key(0)`.
      num: How many images to draw, in one batch. The default is 4, or one for each label.
      sampler: As for `sample`.
      steps: As for `sample`.
      labels: As for `sample`.
      guidance: As for `sample`.
      spacing: As for `sample`.
      eta: As for `sample`.
      variance: As for `sample`.
      clip: As for `sample`.
      guidance_interval: As for `sample`.
      guide: As for `sample`.
      emphasis: As for `sample`.

    Returns:
      `(steps + 1, num, height, width, channels)` frames, clipped to [0, 1].

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("fashion_mnist"), jax.random.key(0)
      >>> reverse_trajectory(params, key, 1, steps=2).shape
      (3, 1, 28, 28, 1)
    """
    check_params(params)
    settings = sampler_settings(params.spec, sampler, steps, spacing, eta, variance, clip)
    guiding = chosen_guidance(params.spec, guidance, guidance_interval, guide, emphasis)
    indices = label_indices(params.spec, labels)
    num = image_count(num, indices, NUM, stacklevel=2)
    check_integer("num", num, 1, MAX_IMAGES)
    key = typed_key(key)
    return _draw(settings, params, key, guiding, jnp.arange(num), indices, trajectory=True)
