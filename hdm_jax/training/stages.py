"""What each stage of a cascade learns from one picture."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.diffusion.scales import halved, places, pyramid
from hdm_jax.model.spec import DOUBLER, FIRST, ModelSpec
from hdm_jax.training.examples import Batch

# The first doubling decides the most, such as a face's eyes, so it gets this share of the crops.
FIRST_SHARE = 0.5
MEASURED_CROPS = 1024


def stage_rows(spec: ModelSpec, row: Batch, key: jax.Array) -> dict[str, Batch]:
    """Returns the smallest picture for the first stage, and for the doubler a crop of any scale."""
    assert spec.cascade is not None
    scale_key, place_key, level_key, noise_key = jax.random.split(key, 4)
    smallest, *larger = pyramid(jnp.asarray(row["image"]), spec.doublings)
    shares = np.array(
        [FIRST_SHARE, *[(1 - FIRST_SHARE) / max(len(larger) - 1, 1)] * len(larger[1:])]
    )
    scale = jax.random.choice(scale_key, len(larger), p=shares / shares.sum())
    crops = [_crop(image, place_key, spec.cascade.doubler.shape) for image in larger]
    crop, where = jax.tree.map(lambda *each: jnp.stack(each)[scale], *crops)
    # With noise on its given image, the doubler bears the errors of the stage below.
    small, deviation = halved(crop), spec.cascade.given_noise * jax.random.uniform(level_key)
    small += deviation * jax.random.normal(noise_key, small.shape)
    given = jnp.concatenate([small, where], axis=-1)
    return {
        FIRST: {**row, "image": smallest},
        DOUBLER: {"image": crop, "given": given, "label": scale},
    }


def stage_batches(spec: ModelSpec, batch: Batch) -> dict[str, Batch]:
    """Converts a whole batch, the same way every time. A few pictures give several crops each."""
    count = len(batch["image"])
    keys = jax.random.split(jax.random.key(0), (count, math.ceil(MEASURED_CROPS / count)))
    convert = jax.vmap(functools.partial(stage_rows, spec), (None, 0))
    rows = jax.device_get(jax.lax.map(lambda row: convert(*row), (batch, keys)))
    return {
        FIRST: {name: values[:, 0] for name, values in rows[FIRST].items()},
        DOUBLER: {name: np.concatenate(values) for name, values in rows[DOUBLER].items()},
    }


def _crop(image: jax.Array, key: jax.Array, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """Cuts a random crop on the grid of the scale below, with its places on that grid."""
    below, size = np.array(image.shape[:2]) // 2, np.array(shape[:2]) // 2
    top, left = jax.random.randint(key, (2,), 0, below - size + 1)
    where = jax.lax.dynamic_slice(places(tuple(below)), (top, left, 0), (*size, 2))
    return jax.lax.dynamic_slice(image, (2 * top, 2 * left, 0), shape), where
