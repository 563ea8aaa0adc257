"""Folding squares of pixels into channels, so that a network works on a smaller grid."""

import jax
import jax.numpy as jnp


def to_patches(x: jax.Array, patch: int, multiple: int = 1) -> jax.Array:
    """Images are first padded, below and to the right, until `multiple` divides the grid."""
    batch, height, width, channels = x.shape
    below, right = (-side % (patch * multiple) for side in (height, width))
    if below or right:
        x = jnp.pad(x, ((0, 0), (0, below), (0, right), (0, 0)))
    rows, columns = x.shape[1] // patch, x.shape[2] // patch
    squares = x.reshape(batch, rows, patch, columns, patch, channels).swapaxes(2, 3)
    return squares.reshape(batch, rows, columns, -1)


def from_patches(grid: jax.Array, patch: int, shape: tuple[int, ...]) -> jax.Array:
    """Undoes `to_patches`, for images that had `shape`."""
    batch, rows, columns, _ = grid.shape
    squares = grid.reshape(batch, rows, columns, patch, patch, -1).swapaxes(2, 3)
    return squares.reshape(batch, rows * patch, columns * patch, -1)[:, : shape[1], : shape[2]]
