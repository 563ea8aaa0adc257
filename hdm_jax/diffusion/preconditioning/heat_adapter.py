"""A network that was trained with one colour of noise, used with another.

In the terms of `diffusion.spectrum`, let the process add the noise sₖ to mode k, and let D be the
denoiser for its own noise tₖ, at the step where the Wiener filter W makes the same error. With
R² = (P + t²)/(P + s²),

    x  = M + R (y − M)        has the spectrum that D expects, and
    û₀ = W_s(y) + min(R, 1) [D(x) − W_t(x)].

This is exact for a Gaussian whatever the last factor is, and D itself when the two noises are the
same. The factor R cancels the two filters, which otherwise leave grain where D finds no detail.
Above 1 it would amplify each edge a second time, which makes it ring.
"""

import dataclasses

import jax
import jax.numpy as jnp

from hdm_jax.diffusion.arrays import HashedByValue, per_image
from hdm_jax.diffusion.operator import apply_heat
from hdm_jax.diffusion.preconditioning.interface import Network, Preconditioning, conditioned
from hdm_jax.diffusion.process import HeatProcess, clean_estimate, implied_noise
from hdm_jax.diffusion.spectrum import Spectrum, noise_power


@dataclasses.dataclass(frozen=True, eq=False)
class HeatAdapter(HashedByValue):
    """Wraps the `inner` preconditioning of a network that was `trained` with another process."""

    inner: Preconditioning
    trained: HeatProcess
    spectrum: Spectrum

    def conditioned(self, given: jax.Array | None) -> "HeatAdapter":
        inner = conditioned(self.inner, given)
        return HeatAdapter(inner, self.trained, self.spectrum.conditioned(given))

    def denoise(self, process: HeatProcess, F: Network, u_n: jax.Array, n: jax.Array) -> jax.Array:
        spectrum, trained, P = self.spectrum, self.trained, self.spectrum.power
        m, s2, R = self._matched_level(process, n)
        y = apply_heat(process.H, u_n, -n) / per_image(process.level(n).signal, u_n)
        y_modes = spectrum.to_modes(y - spectrum.mean)
        x = spectrum.mean + spectrum.from_modes(R * y_modes)
        u_m = per_image(trained.level(m).signal, x) * apply_heat(trained.H, x, m)
        D = clean_estimate(trained, u_m, m, self.inner.denoise(trained, lambda x: F(x, m), u_m, m))
        filtered = P / (P + s2) * y_modes  # W_s(y), which is R W_t(x).
        added = spectrum.to_modes(D - spectrum.mean) - filtered / R
        modes = filtered + jnp.minimum(R, 1) * added
        return implied_noise(process, u_n, n, spectrum.mean + spectrum.from_modes(modes))

    def loss(
        self, process: HeatProcess, n: jax.Array, noise: jax.Array, noise_hat: jax.Array
    ) -> jax.Array:
        """Returns the network's own loss, for the error in D that explains the error in û₀."""
        m, _, R = self._matched_level(process, n)
        N, sigma = process.num_steps, process.level(n).sigma / self.trained.level(m).sigma
        modes = self.spectrum.to_modes(apply_heat(process.H, noise_hat - noise, -N))
        error = apply_heat(self.trained.H, self.spectrum.from_modes(modes / jnp.minimum(R, 1)), N)
        return self.inner.loss(
            self.trained, m, jnp.zeros_like(error), per_image(sigma, error) * error
        )

    def _matched_level(self, process: HeatProcess, n: jax.Array) -> tuple[jax.Array, ...]:
        """Finds the step m of the trained process by bisection. Returns m, s² and R."""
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
        return m, s2, jnp.sqrt((P + trained_noise(m)) / (P + s2))
