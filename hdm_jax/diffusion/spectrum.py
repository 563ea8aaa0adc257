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

import jax
import jax.numpy as jnp
import numpy as np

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
    """sₖ², the variance of each cosine mode of σH⁻ᴺe, as `(batch, 1, height, width)`.

    It is the mean of H⁻ᴺ's squared eigenvalues, weighted by how much of each eigenvector lies
    along the mode. That is exact for orthogonal eigenvectors, and close for the paper's boundary.
    """
    H = process.H
    gains = jnp.exp(-2 * process.num_steps * jnp.asarray(H.log_eigenvalues))
    if H.order is None:
        rows, columns = map(_overlap, _cosines(H.shape), (H.rows, H.columns))
        gains = jnp.einsum("ka,ab,lb->kl", rows, gains, columns, precision=_HIGHEST)
    else:  # Shuffled eigenvectors lie equally along every mode.
        gains = jnp.full_like(gains, gains.mean())
    return jnp.reshape(process.level(n).sigma ** 2, (-1, 1, 1, 1)) * gains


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


def _overlap(cosines: Axis, waves: Axis) -> jax.Array:
    shares = jnp.matmul(cosines.analysis, waves.synthesis, precision=_HIGHEST) ** 2
    return shares / shares.sum(axis=1, keepdims=True)
