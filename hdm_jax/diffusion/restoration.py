"""Undoing blur, shrinking, noise and loss of colour, with a denoiser as the prior.

The measurement is m = Bu₀ + τz. B acts on rows, columns and channels separately, so three small
singular value decompositions diagonalise it. For a blur alone they are cosine transforms. If each
estimate û₀ is taken to be wrong by noise of its level's σ = √((1−ᾱ)/ᾱ), then along a direction with
the singular value b, the measurement changes it to

    û₀ + b (m − b û₀) / (b² + τ²/σ²).

This is DiffPIR's data step (Zhu et al., 2023), in the coordinates of DDRM (Kawar et al., 2022).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.diffusion.editing import noise_and_denoise
from hdm_jax.diffusion.generation import Correction, Denoiser, estimate_clean
from hdm_jax.diffusion.operator import apply_heat
from hdm_jax.diffusion.process import HeatProcess
from hdm_jax.diffusion.samplers import Sampler

# The brightness of red, green and blue in a grey photograph (ITU-R BT.601).
LUMA = np.array([0.299, 0.587, 0.114])
# Noisier levels add nothing to what the measurement says.
FIRST_SIGMA = 12.0


class Degradation(NamedTuple):
    """What was done to an image, in this order. `noise` is τ, on the scale of [-1, 1]."""

    blur: float = 0.0
    scale: int = 1
    grey: bool = False
    noise: float = 0.0

    def matrices(self, shape: Sequence[int]) -> list[np.ndarray]:
        """B along the rows, the columns and the channels of an image of `shape`."""
        *sides, channels = shape
        return [*map(self._along, sides), LUMA[None] if self.grey else np.eye(channels)]

    def _along(self, side: int) -> np.ndarray:
        matrix = np.eye(side)
        if self.blur:
            from scipy.ndimage import gaussian_filter1d  # Slow to import.

            matrix = gaussian_filter1d(matrix, self.blur, axis=0, mode="reflect")
        return matrix.reshape(-1, self.scale, side).mean(axis=1)


def first_step(process: HeatProcess) -> int:
    """The n at which restoration starts."""
    sigmas = np.sqrt(np.expm1(-np.asarray(process.log_alpha_bars)[1:]))
    return max(int((sigmas <= FIRST_SIGMA).sum()), 1)


def undo_degradation(
    process: HeatProcess,
    denoiser: Denoiser,
    sampler: Sampler,
    keys: jax.Array,
    measured: jax.Array,
    degradation: Degradation,
    visits: jax.Array,
    correct: Correction | None,
) -> jax.Array:
    """Draws images that `degradation` could have turned into `measured`."""
    _, height, width, channels = measured.shape
    scale = degradation.scale
    shape = (height * scale, width * scale, len(LUMA) if degradation.grey else channels)
    agree = _data_step(measured, degradation, shape)

    def informed(u_n: jax.Array, n: jax.Array) -> jax.Array:
        now, v = process.level(n), apply_heat(process.H, u_n, process.num_steps - n)

        def corrected(u0: jax.Array) -> jax.Array:
            return agree(u0 if correct is None else correct(u0), now.noise / now.signal)

        estimate, _ = estimate_clean(process, denoiser, v, n, corrected)
        return (v - now.signal * estimate.v0) / now.noise

    guess = agree(jnp.zeros((len(measured), *shape)), 1.0)
    return noise_and_denoise(process, informed, sampler, keys, guess, visits, None)


def _data_step(
    measured: jax.Array, degradation: Degradation, shape: Sequence[int]
) -> Callable[[jax.Array, jax.Array | float], jax.Array]:
    """The change to û₀ at a level σ. It leaves alone whatever B cannot see."""
    factors = [np.linalg.svd(B, full_matrices=False) for B in degradation.matrices(shape)]
    b = np.einsum("i,j,k->ijk", *(factor.S for factor in factors))
    m = _along_axes([factor.U.T for factor in factors], measured)

    def agree(u0: jax.Array, sigma: jax.Array | float) -> jax.Array:
        seen = b * _along_axes([factor.Vh for factor in factors], u0)
        change = b * (m - seen) / (b**2 + (degradation.noise / sigma) ** 2)
        return u0 + _along_axes([factor.Vh.T for factor in factors], change)

    return agree


def _along_axes(matrices: Sequence[np.ndarray], images: jax.Array) -> jax.Array:
    # A GPU's default precision is too coarse for the small singular values.
    return jnp.einsum("ih,jw,kc,bhwc->bijk", *matrices, images, precision="highest")
