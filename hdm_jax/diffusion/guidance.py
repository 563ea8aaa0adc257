"""Guidance: pushing a prediction away from a weaker one.

    ê = ê_weak + w (ê_strong − ê_weak)

The weaker one lacks the label in classifier-free guidance (Ho and Salimans, 2022), and comes from a
worse model in autoguidance (Karras et al., 2024). Either can be kept to the middle noise levels,
where it costs the least variety (Kynkäänniemi et al., 2024).
"""

import jax
from jax.typing import ArrayLike

from hdm_jax.diffusion.generation import Denoiser
from hdm_jax.diffusion.process import HeatProcess

# The lowest and the highest σ = √((1−ᾱ)/ᾱ), both included.
Interval = tuple[float, float]


def extrapolate(weak: jax.Array, strong: jax.Array, scale: ArrayLike) -> jax.Array:
    return weak + scale * (strong - weak)


def within(process: HeatProcess, interval: Interval, guided: Denoiser, plain: Denoiser) -> Denoiser:
    """`guided` at the noise levels of `interval`, and `plain` at the others. Only one is run."""
    low, high = interval

    def denoiser(u_n: jax.Array, n: jax.Array) -> jax.Array:
        sigma = process.level(n).sigma
        return jax.lax.cond((low <= sigma) & (sigma <= high), guided, plain, u_n, n)

    return denoiser
