"""Which noise levels are trained. Each choice draws the step n for one image of a batch."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from hdm_jax.diffusion.process import HeatProcess
from hdm_jax.diffusion.spectrum import EDM_VARIANCE, Spectrum

MEAN_AT_32 = -0.6


class Place(NamedTuple):
    """Where an image stands in the global batch."""

    row: ArrayLike = 0
    rows: ArrayLike = 1


Levels = Callable[[HeatProcess, jax.Array, Place], jax.Array]


def uniform(process: HeatProcess, key: jax.Array, place: Place) -> jax.Array:
    """Draws steps uniformly, as in line 3 of Algorithm 1."""
    return jax.random.randint(key, (1,), 1, process.num_steps + 1)


def log_normal(mean: ArrayLike, spread: float) -> Levels:
    """Draws ln σ ~ N(`mean`, `spread`²), with each row of the batch in a stratum of its own."""

    def draw(process: HeatProcess, key: jax.Array, place: Place) -> jax.Array:
        quantile = (place.row + jax.random.uniform(key, (1,))) / place.rows
        return nearest_step(process, spread * ndtri(quantile) + mean)

    return draw


def default_mean(size: tuple[int, ...]) -> float:
    """Returns the mean of ln σ. Doubling the side averages noise down by half, so σ follows it."""
    return MEAN_AT_32 + math.log(math.sqrt(size[0] * size[1]) / 32)


def noise_scale(spectrum: Spectrum | None) -> float:
    """Returns how much lower than usual the noise should be, where a given image explains much."""
    if spectrum is None or spectrum.regression is None:
        return 1.0
    return math.sqrt(spectrum.power.mean() / EDM_VARIANCE)


def nearest_step(process: HeatProcess, log_sigma: jax.Array) -> jax.Array:
    table = -process.level(jnp.arange(1, process.num_steps + 1)).log_snr / 2
    return 1 + jnp.sum(log_sigma[..., None] > (table[:-1] + table[1:]) / 2, axis=-1)


# Each is made from the mean and the spread of ln σ.
LEVELS: dict[str, Callable[[ArrayLike, float], Levels]] = {
    "uniform": lambda *_: uniform,
    "lognormal": log_normal,
}
