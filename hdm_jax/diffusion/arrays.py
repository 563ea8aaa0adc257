"""Conventions for arrays: images are `(batch, height, width, channels)`, at least float32."""

import functools
import hashlib
from dataclasses import fields
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from hdm_jax.errors import InputError

# Constants are made by NumPy in float64, and become JAX arrays when they pass through `jit`.
Table = np.ndarray | jax.Array


class HashedByValue:
    """Makes a frozen dataclass of arrays hashable, so that it can be a static part of `jit`."""

    @functools.cached_property
    def _value(self) -> tuple[Any, ...]:
        """A digest of the arrays and plain values, and the other objects as they are."""
        values = [getattr(self, field.name) for field in fields(self)]  # type: ignore[arg-type]
        leaves, structure = jax.tree.flatten(values)
        digest, objects = hashlib.sha256(), []
        for leaf in leaves:
            if isinstance(leaf, np.ndarray | np.generic | jax.Array | str | int | float):
                digest.update(str(np.shape(leaf)).encode() + np.asarray(leaf).tobytes())
            else:
                objects.append(leaf)
        return str(structure), digest.digest(), *objects

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and self._value == other._value

    def __hash__(self) -> int:
        return hash(self._value)


class NoiseSource(NamedTuple):
    """The keys from which a batch draws its noise, and a temperature that scales that noise.

    There is one key for each image, or else `(batch, rows, columns)` keys, one for each cell of a
    grid over the image. Overlapping parts of a picture then draw the same noise where they overlap.
    """

    keys: jax.Array
    temperature: ArrayLike = 1.0


Keys = jax.Array | NoiseSource


def is_traced(*trees: Any) -> bool:
    """Whether any value is unknown until run time, and so cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_under_jit() -> bool:
    """Whether this code is being traced, which a sum shows even when every value is a constant."""
    return is_traced(jnp.add(0, 0))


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
    """Derives a key for each image, so that its randomness does not depend on its batch."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.asarray(indices))


def image_noise(keys: Keys, draw: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
    """Draws Gaussian noise of one image's `shape` for each image. Each `draw` is independent."""
    if not isinstance(keys, NoiseSource):
        return jax.vmap(lambda key: jax.random.normal(jax.random.fold_in(key, draw), shape))(keys)
    batch, rows, columns = (*keys.keys.shape, 1, 1)[:3]
    cell = (shape[0] // rows, shape[1] // columns, shape[2])
    cells = image_noise(keys.keys.ravel(), draw, cell).reshape(batch, rows, columns, *cell)
    return cells.swapaxes(2, 3).reshape(batch, *shape) * keys.temperature


def enlarged(images: Any, size: tuple[int, ...]) -> Any:
    """Repeats each pixel until the images have `size`. The last ones may be cut short."""
    for axis, side in zip((-3, -2), size, strict=True):
        images = images.repeat(-(-side // images.shape[axis]), axis=axis)
    return images[..., : size[0], : size[1], :]
