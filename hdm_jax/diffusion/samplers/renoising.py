"""Restoration's sampler: the estimate, with wholly fresh noise for the next level.

    vₘ = √ᾱₘ v̂₀ + √(1−ᾱₘ) z

It forgets the noise that a corrected estimate no longer explains. It also narrows the distribution
towards its mean, which suits restoration and not the drawing of new images, so it has no name.
"""

import jax

from hdm_jax.diffusion.samplers.step import Estimate, Sampler
from hdm_jax.diffusion.schedules import Level


def renoising_step(
    v: jax.Array, estimate: Estimate, state: None, to: Level, z: jax.Array
) -> tuple[jax.Array, None]:
    return to.signal * estimate.v0 + to.noise * z, None


RENOISING = Sampler(renoising_step, steps=20, spacing="quadratic")
