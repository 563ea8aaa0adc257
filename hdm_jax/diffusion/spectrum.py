"""Images as a Gaussian that is diagonal in the cosine basis, and its exact denoiser.

Divide Eq. 13 through by its signal, and with σ² = (1−ᾱₙ)/ᾱₙ it reads

    y = H⁻ⁿuₙ/√ᾱₙ = u₀ + σ H⁻ᴺ e.

If mode k of u₀ has variance Pₖ about the mean image M, and mode k of the noise has variance sₖ²,
the best linear estimate is Wiener's:

    û₀ = M + DCT⁻¹[ Pₖ/(Pₖ + sₖ²) · DCT(y − M) ].
"""

import dataclasses
import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.diffusion.arrays import Table, is_traced
from hdm_jax.diffusion.bases import Axis, axis_modes, from_modes, to_modes
from hdm_jax.diffusion.process import HeatProcess

# Added to each variance, so that detail which the measured images lack can still be learned.
POWER_FLOOR = 1e-4
_HIGHEST = jax.lax.Precision.HIGHEST


@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """The first two moments of a set of images. Equal values make equal, hashable spectra.

    Attributes:
      mean: M, `(height, width, channels)`.
      colours: The principal axes of colour, one in each column.
      power: Pₖ along each of those axes, `(channels, height, width)`.
    """

    mean: np.ndarray
    colours: np.ndarray
    power: np.ndarray

    @functools.cached_property
    def _digest(self) -> bytes:
        arrays = (self.mean, self.colours, self.power)
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Spectrum) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)


def measure_spectrum(images: np.ndarray, flip: bool = False) -> Spectrum:
    """Of `(count, height, width, channels)` images, and with `flip` of their mirror images too."""
    mean = images.mean(axis=0, dtype=np.float64)
    if flip:
        mean = (mean + mean[:, ::-1]) / 2
    # A mirror only changes the signs of modes, so about a symmetric mean it changes no variance.
    pixels = ((image - mean).reshape(-1, mean.shape[-1]) for image in images)
    colours = np.linalg.eigh(sum(each.T @ each for each in pixels)).eigenvectors
    rows, columns = (np.asarray(axis.analysis) for axis in _cosines(mean.shape[:2]))
    planes = (np.moveaxis((image - mean) @ colours, -1, 0) for image in images)
    power = sum((rows @ each @ columns.T) ** 2 for each in planes) / len(images) + POWER_FLOOR
    return Spectrum(*(np.asarray(array, np.float32) for array in (mean, colours, power)))


def flat_spectrum(shape: tuple[int, ...], variance: float) -> Spectrum:
    """Of images whose pixels are independent, with a mean of zero."""
    height, width, channels = shape
    power = np.full((channels, height, width), variance, np.float32)
    return Spectrum(np.zeros(shape, np.float32), np.eye(channels, dtype=np.float32), power)


def noise_power(process: HeatProcess, n: jax.Array) -> jax.Array:
    """sₖ², the variance of each cosine mode of σH⁻ᴺe, as `(batch, 1, height, width)`."""
    H = process.H
    xp: Any = jnp if is_traced(H) else np
    gains = xp.exp(-process.num_steps * H.log_eigenvalues)
    if H.order is None:
        with jax.default_matmul_precision("highest"):
            variances = _variances(gains, *map(_overlaps, _cosines(H.shape), (H.rows, H.columns)))
    else:  # Shuffled eigenvectors lie about equally along every mode.
        variances = xp.full_like(gains, (gains**2).mean())
    return jnp.reshape(process.level(n).sigma ** 2, (-1, 1, 1, 1)) * variances


def noise_gain(process: HeatProcess) -> float:
    """The root mean square of H⁻ᴺe: how much stronger than DDPM's the noise is at any one step."""
    first = jnp.ones(1, int)
    return float(jnp.sqrt(noise_power(process, first).mean()) / process.level(1).sigma)


def wiener_estimate(spectrum: Spectrum, y: jax.Array, noise: jax.Array) -> jax.Array:
    """û₀ from y, given the variance of the `noise` in each mode."""
    rows, columns = _cosines(y.shape[-3:-1])
    centred = jnp.matmul(y - spectrum.mean, spectrum.colours, precision=_HIGHEST)
    modes = spectrum.power / (spectrum.power + noise) * to_modes(rows, columns, centred)
    kept = from_modes(rows, columns, modes)
    return spectrum.mean + jnp.matmul(kept, spectrum.colours.T, precision=_HIGHEST)


def wiener_error(spectrum: Spectrum, noise: jax.Array) -> jax.Array:
    """The mean squared error that `wiener_estimate` leaves in each image."""
    return jnp.mean(noise * spectrum.power / (spectrum.power + noise), axis=(-3, -2, -1))


def _cosines(shape: tuple[int, ...]) -> list[Axis]:
    return [axis_modes(side, "neumann_cell")[0] for side in shape]


def _overlaps(cosines: Axis, waves: Axis) -> tuple[Table, list[tuple[Table, Table]]]:
    """How much of each wave lies along each cosine, and the same through each edge pixel.

    White noise has independent amplitudes in orthogonal waves. The paper's waves count an edge
    pixel half, which takes a term of rank one from their covariance for each edge.
    """
    overlap = cosines.analysis @ waves.synthesis
    edges = [((waves.synthesis[i] ** 2).sum() - 1, overlap * waves.analysis[:, i]) for i in (0, -1)]
    return overlap**2, edges


def _variances(gains: Table, rows: Any, columns: Any) -> Table:
    (down, row_edges), (across, column_edges) = rows, columns
    return (
        down @ gains**2 @ across.T
        - sum(a * (row @ gains) ** 2 @ across.T for a, row in row_edges)
        - sum(b * down @ (gains @ column.T) ** 2 for b, column in column_edges)
        + sum(a * b * (r @ gains @ c.T) ** 2 for a, r in row_edges for b, c in column_edges)
    )
