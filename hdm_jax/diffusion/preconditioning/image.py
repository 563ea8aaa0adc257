"""The clean image: F(uₙ) = û₀. It suits patches with more values than the network has features.

As in JiT (Li and He, 2025), the error is weighted as a velocity's would be, up to a cap.
"""

import dataclasses

import jax
import jax.numpy as jnp

from hdm_jax.diffusion.losses import image_error
from hdm_jax.diffusion.preconditioning.interface import Network
from hdm_jax.diffusion.process import HeatProcess, implied_noise

MAX_WEIGHT = 400


@dataclasses.dataclass(frozen=True)
class ImagePrediction:
    def denoise(self, process: HeatProcess, F: Network, u_n: jax.Array, n: jax.Array) -> jax.Array:
        return implied_noise(process, u_n, n, F(u_n))

    def loss(
        self, process: HeatProcess, n: jax.Array, noise: jax.Array, noise_hat: jax.Array
    ) -> jax.Array:
        weight = jnp.minimum(1 / process.level(n).variance, MAX_WEIGHT)
        return weight * image_error(process, n, noise, noise_hat)
