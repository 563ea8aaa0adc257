"""A model's forward and reverse processes, frame by frame, for `image_strip` and `save_gif`.

Each returns `(frames, count, height, width, channels)`, clipped to [0, 1] for display.
"""

from typing import Any

import jax
import jax.numpy as jnp

from hdm_jax.diffusion.arrays import image_keys
from hdm_jax.diffusion.paths import forward_path
from hdm_jax.diffusion.spacing import sampling_steps
from hdm_jax.errors import check_integer
from hdm_jax.model.batching import MAX_IMAGES, typed_key
from hdm_jax.model.guidance import Labels, guidance_scale, label_indices
from hdm_jax.model.images import Images, check_range, model_images, to_unit_range
from hdm_jax.model.params import Params, check_params
from hdm_jax.model.sampling import draw
from hdm_jax.model.settings import sampler_settings

_draw = jax.jit(draw, static_argnames=("settings", "trajectory"))


def forward_trajectory(
    params: Params, key: jax.Array, images: Images, steps: int | None = None
) -> jax.Array:
    """`images`, and then one path of Eq. 12 from them to u_N, seen at `steps` values of n.

    The frames are closest at the start, where the most happens. The default is 20 steps.
    """
    check_params(params)
    images, process = model_images(images, params.image_shape), params.process
    check_range(images)
    steps = min(20, process.num_steps) if steps is None else steps
    visits = sampling_steps(process, steps, "quadratic")[::-1]
    keys = image_keys(typed_key(key), jnp.arange(len(images)))
    return to_unit_range(forward_path(process, keys, 2 * jnp.asarray(images) - 1, visits))


def reverse_trajectory(
    params: Params,
    key: jax.Array,
    num: int = 4,
    *,
    labels: Labels | None = None,
    guidance: float | None = None,
    **options: Any,
) -> jax.Array:
    """Every uₙ that the network sees in `sample` with the same arguments, and then its result."""
    check_params(params)
    settings, indices = sampler_settings(params.spec, **options), label_indices(params.spec, labels)
    num = num if indices is None else len(indices)
    check_integer("num", num, 1, MAX_IMAGES)
    scale = guidance_scale(params.spec, guidance)
    return _draw(settings, params, typed_key(key), scale, jnp.arange(num), indices, trajectory=True)
