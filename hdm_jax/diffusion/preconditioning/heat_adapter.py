"""A network that was trained with one colour of noise, used with another.

In the terms of `diffusion.spectrum`, let the process add the noise sₖ to mode k, and let D be the
denoiser for its own noise tₖ, at the step where the Wiener filter makes the same error. With
R² = (P + t²)/(P + s²),

    x  = M + R (y − M)        has the spectrum that D expects, and
    û₀ = M + R (D(x) − M).

This is exact for a Gaussian, and it is D itself when the two noises are the same. Any scaling of
what D adds to its filter would be exact too, but the others leave grain where D finds no detail.
"""

import dataclasses

import jax
import jax.numpy as jnp

from hdm_jax.diffusion.arrays import per_image
from hdm_jax.diffusion.operator import apply_heat
from hdm_jax.diffusion.preconditioning.interface import Network, Preconditioning
from hdm_jax.diffusion.process import HeatProcess, clean_estimate, implied_noise
from hdm_jax.diffusion.spectrum import Spectrum, noise_power


@dataclasses.dataclass(frozen=True)
class HeatAdapter:
    """Wraps the `inner` preconditioning of a network that was `trained` with another process."""

    inner: Preconditioning
    trained: HeatProcess
    spectrum: Spectrum

    def denoise(self, process: HeatProcess, F: Network, u_n: jax.Array, n: jax.Array) -> jax.Array:
        spectrum, trained = self.spectrum, self.trained
        m, R = self._matched_level(process, n)

        def recoloured(images: jax.Array) -> jax.Array:
            modes = spectrum.to_modes(images - spectrum.mean)
            return spectrum.mean + spectrum.from_modes(R * modes)

        y = apply_heat(process.H, u_n, -n) / per_image(process.level(n).signal, u_n)
        u_m = per_image(trained.level(m).signal, y) * apply_heat(trained.H, recoloured(y), m)
        D = clean_estimate(trained, u_m, m, self.inner.denoise(trained, lambda x: F(x, m), u_m, m))
        return implied_noise(process, u_n, n, recoloured(D))

    def loss(
        self, process: HeatProcess, n: jax.Array, noise: jax.Array, noise_hat: jax.Array
    ) -> jax.Array:
        """Returns the network's own loss, for the error in D that explains the error in û₀."""
        m, R = self._matched_level(process, n)
        N, sigma = process.num_steps, process.level(n).sigma / self.trained.level(m).sigma
        modes = self.spectrum.to_modes(apply_heat(process.H, noise_hat - noise, -N))
        error = apply_heat(self.trained.H, self.spectrum.from_modes(modes / R), N)
        return self.inner.loss(
            self.trained, m, jnp.zeros_like(error), per_image(sigma, error) * error
        )

    def _matched_level(self, process: HeatProcess, n: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Finds the step m of the trained process by bisection. Returns m and R."""
        P, periodic, trained = self.spectrum.power, self.spectrum.periodic, self.trained
        first = jnp.ones(1, int)
        gains = noise_power(trained, first, periodic) / trained.level(first).sigma ** 2

        def trained_noise(m: jax.Array) -> jax.Array:
            return trained.level(m).sigma[:, None, None, None] ** 2 * gains

        def odds(noise: jax.Array) -> jax.Array:
            """Returns the filter's error over what it recovers, which is precise at any noise."""
            kept = P / (P + noise)
            return (noise * kept).mean(axis=(1, 2, 3)) / (P * kept).mean(axis=(1, 2, 3))

        def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = (ends[0] + ends[1]) // 2
            is_low = odds(trained_noise(middle)) < wanted
            return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

        s2, N = noise_power(process, n, periodic), trained.num_steps
        wanted = odds(s2)
        everything = jnp.full(len(s2), 1), jnp.full(len(s2), N)
        low, high = jax.lax.fori_loop(0, N.bit_length(), halve, everything)
        is_low = odds(trained_noise(low)) / wanted > wanted / odds(trained_noise(high))
        m = jnp.where(is_low, low, high)
        return m, jnp.sqrt((P + trained_noise(m)) / (P + s2))
