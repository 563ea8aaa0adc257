"""A user's linear operator and its measurements, checked and made real."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from hdm_jax.data.codec import Codec
from hdm_jax.diffusion.arrays import is_traced
from hdm_jax.errors import InputError, spell
from hdm_jax.model.drawing import as_argument, traced_result
from hdm_jax.model.spec import ModelSpec

PROBES = 32

# A batch of images → a batch of measurements, real or complex, of any shape.
Operator = Callable[[jax.Array], jax.Array]


def measured_shape(operator: Operator, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Checks that an operator is linear on images of `shape`, and returns one result's shape."""
    traced_result("operator", operator, (1, *shape))
    a, b = jax.random.normal(jax.random.key(0), (2, 1, *shape))
    first, second, mixed = (jnp.asarray(operator(x)) for x in (a, b, a - 2 * b))
    if first.shape[:1] != (1,):
        raise InputError(
            "operator must keep the batch axis, and treat every image alike. For shape "
            f"{a.shape} it returned shape {first.shape}."
        )
    if not is_traced(mixed) and not abs(mixed - first + 2 * second).max() < 0.02 * abs(mixed).max():
        raise InputError(
            "operator must be linear and not zero, with no offset, clipping or noise. For any "
            "other function, give its cost to sample as steer."
        )
    return first.shape[1:]


def in_model_units(
    operator: Operator, measured: Any, noise: Any, units: Codec, shape: tuple[int, ...]
) -> tuple[Partial, jax.Array, jax.Array]:
    """For pictures, returns a real B, m and τ with m = Bu₀ + τz, where B has a gain of 1."""
    response = operator(units.scale * jax.random.normal(jax.random.key(0), (1, *shape)))
    gain = jnp.sqrt((abs(response) ** 2).mean())
    centred = measured - operator(jnp.broadcast_to(units.offset, (1, *shape)))
    B = Partial(_measure, as_argument(operator), np.asarray(units.scale), gain)
    return B, _as_real(centred.astype(response.dtype) / gain), noise / gain


def as_columns(
    operator: Operator, measured: Any, noise: Any, spec: ModelSpec
) -> tuple[Partial, jax.Array, jax.Array, jax.Array]:
    """For fields, returns B, m, τ and B's gain on white noise, as real columns in their units."""
    if np.ndim(noise) and np.shape(noise) != measured.shape[1:][-1:]:
        raise InputError(f"The operator's results have no channels, so give one {spell('noise')}.")

    def response(key: jax.Array) -> jax.Array:
        return operator(spec.units.scale * jax.random.normal(key, (1, *spec.image_shape)))

    responses = jax.lax.map(response, jax.random.split(jax.random.key(0), PROBES))
    gain = jnp.sqrt((abs(responses) ** 2).mean(axis=0))
    # The two parts of a complex value have the same noise and the same gain.
    both = 1 + 1j if jnp.iscomplexobj(responses) else 1
    noise, gain = (_column(both * a)[0] for a in jnp.broadcast_arrays(jnp.asarray(noise), gain))
    B = Partial(_measure_column, as_argument(operator))
    return B, _column(jnp.where(jnp.isnan(measured), both * np.nan, measured)), noise, gain


def _measure_column(operator: Operator, fields: jax.Array) -> jax.Array:
    return _column(operator(fields))


def _column(values: jax.Array) -> jax.Array:
    return _as_real(values).reshape(len(values), -1, 1, 1)


def _measure(operator: Operator, scale: jax.Array, gain: jax.Array, u: jax.Array) -> jax.Array:
    return _as_real(operator(scale * u) / gain)


def _as_real(values: jax.Array) -> jax.Array:
    return jnp.stack([values.real, values.imag], axis=1) if jnp.iscomplexobj(values) else values
