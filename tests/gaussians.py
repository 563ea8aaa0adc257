"""Gaussian images of any covariance, and models whose network is a formula, which compile fast."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from oracles import Paper
from support import random_params, tiny_config


class Prior(Paper):
    """The best denoiser for images of `covariance`, which runs over pixels and then channels."""

    def __init__(self, shape, covariance, boundary="neumann"):
        super().__init__(shape[:2], boundary)
        blur = np.kron(self.power(self.N), np.eye(shape[2]))
        self._variances, self._axes = np.linalg.eigh(blur @ covariance @ blur.T)
        self._powers = np.array([self.power(self.N - n) for n in range(self.N + 1)], np.float32)

    def denoiser(self, u_n, n):
        """E[e | uₙ], along the principal axes of vₙ = Hᴺ⁻ⁿuₙ."""
        v = jnp.asarray(self._powers)[n] @ u_n.reshape(len(u_n), len(self.H), -1)
        alpha_bar, rest = jnp.asarray(self.alpha_bar)[n], jnp.asarray(1 - self.alpha_bar)[n]
        gains = jnp.sqrt(rest) / (alpha_bar * self._variances + rest)
        return (v.reshape(len(v), -1) @ self._axes * gains @ self._axes.T).reshape(u_n.shape)


def formula_model(seed, shape=(4, 4, 1), class_names=(), **sections):
    """For tests that replace `Params.denoise`. Its own `seed` keeps its compiled code apart."""
    config = tiny_config()
    config.seed = config.train.warmup_steps = seed  # Only the second is part of jit's key.
    config.data.update(image_size=shape[:2], channels=shape[2])
    for name, fields in sections.items():
        config[name].update(fields)
    return dataclasses.replace(random_params(config, class_names), weights={"w": np.float32(1)})
