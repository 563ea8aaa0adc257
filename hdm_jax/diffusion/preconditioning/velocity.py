"""Velocity (Salimans and Ho, 2022), in the coordinates vₙ = Hᴺ⁻ⁿuₙ where the process is DDPM's:

F(uₙ) ≈ √ᾱₙ e − √(1−ᾱₙ) Hᴺu₀,    so    ê = √ᾱₙ F(uₙ) + √(1−ᾱₙ) vₙ.
"""

import dataclasses

import jax

from hdm_jax.diffusion.arrays import per_image
from hdm_jax.diffusion.losses import simple_loss
from hdm_jax.diffusion.operator import apply_heat
from hdm_jax.diffusion.preconditioning.interface import Network
from hdm_jax.diffusion.process import HeatProcess


@dataclasses.dataclass(frozen=True)
class VelocityPrediction:
    def denoise(self, process: HeatProcess, F: Network, u_n: jax.Array, n: jax.Array) -> jax.Array:
        now, v = process.level(n), apply_heat(process.H, u_n, process.num_steps - n)
        return per_image(now.signal, v) * F(u_n) + per_image(now.noise, v) * v

    def loss(
        self, process: HeatProcess, n: jax.Array, noise: jax.Array, noise_hat: jax.Array
    ) -> jax.Array:
        return simple_loss(process, n, noise, noise_hat) / process.level(n).signal ** 2
