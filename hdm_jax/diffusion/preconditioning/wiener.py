"""The network learns only what a Wiener filter misses. In the terms of `diffusion.spectrum`,

    û₀ = M + DCT⁻¹[ Pₖ/(Pₖ + κsₖ²) · DCT(y − M) ] + c_out F(c_in (y − M)),

where c_in gives F's input unit variance, and c_out is the error of the exact filter. That filter,
with κ = 1, leaves no linear signal, so F = 0 is a saddle on which training can stall. A larger κ
leaves something easy to learn first. It returns to 1 at high noise, where little training falls
and a timid estimate would rob the samples of their variety of colour.
"""

import dataclasses

import jax
import jax.numpy as jnp

from hdm_jax.diffusion.arrays import per_image
from hdm_jax.diffusion.losses import image_error
from hdm_jax.diffusion.operator import apply_heat
from hdm_jax.diffusion.preconditioning.interface import Network
from hdm_jax.diffusion.process import HeatProcess, implied_noise
from hdm_jax.diffusion.spectrum import (
    Spectrum,
    flat_spectrum,
    noise_power,
    wiener_error,
    wiener_estimate,
)

# κ is halfway back to 1 where the noise has this many times the variance of the images.
FADING_NOISE = 16


@dataclasses.dataclass(frozen=True)
class Wiener:
    spectrum: Spectrum
    kappa: float = 1.0

    def conditioned(self, given: jax.Array | None) -> "Wiener":
        return Wiener(self.spectrum.conditioned(given), self.kappa)

    def denoise(self, process: HeatProcess, F: Network, u_n: jax.Array, n: jax.Array) -> jax.Array:
        y = apply_heat(process.H, u_n, -n) / per_image(process.level(n).signal, u_n)
        noise = noise_power(process, n, self.spectrum.periodic)
        P, s2 = self.spectrum.power.mean(), noise.mean(axis=(1, 2, 3), keepdims=True)
        kappa = 1 + (self.kappa - 1) / (1 + s2 / (FADING_NOISE * P))
        c_in = jax.lax.rsqrt(P + s2)
        c_out = per_image(jnp.sqrt(wiener_error(self.spectrum, noise)), y)
        filtered = wiener_estimate(self.spectrum, y, kappa * noise)
        return implied_noise(process, u_n, n, filtered + c_out * F(c_in * (y - self.spectrum.mean)))

    def loss(
        self, process: HeatProcess, n: jax.Array, noise: jax.Array, noise_hat: jax.Array
    ) -> jax.Array:
        """Returns the squared error in û₀, in units in which the exact filter's is 1."""
        expected = wiener_error(self.spectrum, noise_power(process, n, self.spectrum.periodic))
        return image_error(process, n, noise, noise_hat) / expected


def edm(shape: tuple[int, ...]) -> Wiener:
    """EDM's preconditioning (Karras et al., 2022) is the filter for images of white noise."""
    return Wiener(flat_spectrum(shape))
