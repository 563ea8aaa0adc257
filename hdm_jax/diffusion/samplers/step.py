"""What a sampler's step takes and returns."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from hdm_jax.diffusion.schedules import Level


class Estimate(NamedTuple):
    """What one network call gives: v̂₀, made at the noise `level`."""

    v0: jax.Array
    level: Level


# (v, its estimate, the estimate before, the level to reach, unit noise) → v at that level.
# On the first step there is no estimate before, and its level equals the current one.
Step = Callable[[jax.Array, Estimate, Estimate, Level, jax.Array], jax.Array]
