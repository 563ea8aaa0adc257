"""S, T and A as dense matrices, straight from the stencil of Eq. 11.

This is the reference for tests, benchmarks and teaching. It uses no eigenvectors. Pixels are in
row-major order, as in the paper.
"""

from typing import NamedTuple

import numpy as np

from hdm_jax.diffusion.operator import check_scheme
from hdm_jax.errors import InputError

# Each matrix then takes 2 GiB.
MAX_PIXELS = 128 * 128


class DenseHeat(NamedTuple):
    S: np.ndarray
    T: np.ndarray
    A: np.ndarray


def dense_heat(
    shape: tuple[int, int], K: float = 0.095, theta: float = 0.5, boundary: str = "neumann"
) -> DenseHeat:
    """The float64 matrices of S uₙ₊₁ = T uₙ, and A = S⁻¹T.

    Args:
      shape: (height, width), with at most 16,384 pixels.
      K: As for `heat_operator`.
      theta: As for `heat_operator`.
      boundary: As for `heat_operator`.

    Returns:
      `S`, `T` and `A`, each `(pixels, pixels)`.

    Example:
      >>> dense_heat((3, 3), K=0.1, theta=1.0).T[0]
      array([0.6, 0.2, 0. , 0.2, 0. , 0. , 0. , 0. , 0. ])
    """
    check_scheme(shape, K, theta, boundary)
    pixels = shape[0] * shape[1]
    if pixels > MAX_PIXELS:
        raise InputError(
            f"Dense matrices are limited to {MAX_PIXELS} pixels; got {shape}. Use heat_operator."
        )
    laplacian = _laplacian(*shape, boundary)
    S = np.eye(pixels) - (1 - theta) * K * laplacian
    T = np.eye(pixels) + theta * K * laplacian
    return DenseHeat(S, T, np.linalg.solve(S, T))


def _laplacian(height: int, width: int, boundary: str) -> np.ndarray:
    laplacian = -4 * np.eye(height * width)
    for i, j in np.ndindex(height, width):
        for di, dj in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            row, column = i + di, j + dj
            if not (0 <= row < height and 0 <= column < width):
                if boundary == "dirichlet":
                    continue
                row, column = (i - di, j - dj) if boundary == "neumann" else (i, j)
            laplacian[i * width + j, row * width + column] += 1
    return laplacian
