"""Damage to images: what `restore` undoes, and what makes given images while training."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.diffusion.arrays import Table

# The brightness of red, green and blue in a grey photograph (ITU-R BT.601).
LUMA = np.array([0.299, 0.587, 0.114])


class Degradation(NamedTuple):
    """What is done to an image, in this order. `noise` is a deviation, in the model's units.

    `jpeg`, the share of images to compress, and a `filter` that is "mixed" are random, so only
    training applies them.
    """

    blur: float = 0.0
    scale: int = 1
    grey: bool = False
    noise: float = 0.0
    jpeg: float = 0.0
    filter: str = "box"

    def matrices(self, shape: Sequence[int]) -> list[np.ndarray]:
        """Returns B along the rows, the columns and the channels of an image of `shape`."""
        *sides, channels = shape
        return [*map(self._along, sides), LUMA[None] if self.grey else np.eye(channels)]

    def apply(self, images: jax.Array, known: Table | None = None) -> jax.Array:
        """Damages a batch of images, but for the noise. Averages take only the `known` cells."""
        matrices = self.matrices(images.shape[1:])
        if known is None:
            return along_axes(matrices, images)
        share = along_axes(matrices, jnp.broadcast_to(known, images.shape).astype(images.dtype))
        return along_axes(matrices, images * known) / jnp.maximum(share, 1e-6)

    def _along(self, side: int) -> np.ndarray:
        matrix = np.eye(side)
        if self.blur:
            from scipy.ndimage import gaussian_filter1d  # Slow to import.

            matrix = gaussian_filter1d(matrix, self.blur, axis=0, mode="reflect")
        starts = np.arange(0, side, self.scale)  # The last block may be cut short.
        return np.add.reduceat(matrix, starts) / np.diff(starts, append=side)[:, None]


def along_axes(matrices: Sequence[np.ndarray], images: jax.Array) -> jax.Array:
    """Multiplies the rows, the columns and the channels of a batch by a matrix each."""
    # A GPU's default precision is too coarse for the small singular values.
    return jnp.einsum("ih,jw,kc,bhwc->bijk", *matrices, images, precision="highest")
