"""Guidance: pushing a prediction away from a weaker one.

    ê = ê_weak + w (ê_strong − ê_weak)

The weaker one lacks the label in classifier-free guidance (Ho and Salimans, 2022), and comes from a
worse model in autoguidance (Karras et al., 2024). Either can be kept to the middle noise levels,
where it costs the least variety (Kynkäänniemi et al., 2024).
"""

import jax
from jax.typing import ArrayLike

from hdm_jax.diffusion.process import HeatProcess

# The lowest and the highest σ = √((1−ᾱ)/ᾱ), both included.
Interval = tuple[float, float]


def extrapolate(weak: jax.Array, strong: jax.Array, scale: ArrayLike) -> jax.Array:
    return weak + scale * (strong - weak)


def within(process: HeatProcess, interval: Interval, n: jax.Array) -> jax.Array:
    """Whether step `n` is guided."""
    (low, high), sigma = interval, process.level(n).sigma
    return (low <= sigma) & (sigma <= high)
