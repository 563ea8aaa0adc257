"""Conventions for arrays: images are `(batch, height, width, channels)`, at least float32."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from hdm_jax.errors import InputError

# Constants are made by NumPy in float64, and become JAX arrays when they pass through `jit`.
Table = np.ndarray | jax.Array


def is_traced(*trees: Any) -> bool:
    """Whether any value is unknown until run time, and so cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_float(u: ArrayLike) -> jax.Array:
    u = jnp.asarray(u)
    return u.astype(jnp.promote_types(u.dtype, jnp.float32))


def per_image(value: ArrayLike, images: jax.Array) -> jax.Array:
    """Shapes a scalar, or one value per image, to multiply `images`."""
    value = jnp.asarray(value, images.dtype)
    if value.shape not in ((), (1,), images.shape[:-3]):
        raise InputError(
            f"Expected a scalar or one value per image; got shape {value.shape} for images of "
            f"shape {images.shape}."
        )
    return value[..., None, None, None]


def image_keys(key: jax.Array, indices: ArrayLike) -> jax.Array:
    """One key per image, so that an image's randomness does not depend on its batch."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.asarray(indices))


def image_noise(keys: jax.Array, draw: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
    """Unit Gaussian noise of one image's `shape` for each key. Each `draw` is independent."""
    return jax.vmap(lambda key: jax.random.normal(jax.random.fold_in(key, draw), shape))(keys)
