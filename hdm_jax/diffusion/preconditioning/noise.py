"""The paper's choice, and DDPM's: F(uₙ) = ê."""

import dataclasses

import jax

from hdm_jax.diffusion.losses import simple_loss
from hdm_jax.diffusion.preconditioning.interface import Network
from hdm_jax.diffusion.process import HeatProcess


@dataclasses.dataclass(frozen=True)
class NoisePrediction:
    def denoise(self, process: HeatProcess, F: Network, u_n: jax.Array, n: jax.Array) -> jax.Array:
        return F(u_n)

    def loss(
        self, process: HeatProcess, n: jax.Array, noise: jax.Array, noise_hat: jax.Array
    ) -> jax.Array:
        return simple_loss(process, n, noise, noise_hat)
