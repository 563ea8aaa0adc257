"""What every preconditioning provides."""

from collections.abc import Callable
from typing import Protocol

import jax

from hdm_jax.diffusion.process import HeatProcess

# The network F at the current step: images in, images out.
Network = Callable[[jax.Array], jax.Array]


class Preconditioning(Protocol):
    def denoise(self, process: HeatProcess, F: Network, u_n: jax.Array, n: jax.Array) -> jax.Array:
        """ê, from one call of `F`."""

    def loss(
        self, process: HeatProcess, n: jax.Array, noise: jax.Array, noise_hat: jax.Array
    ) -> jax.Array:
        """For each image, the mean squared error in what `F` predicts."""
