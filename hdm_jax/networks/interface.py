"""The one form in which the rest of the library holds a network, whoever wrote it."""

import dataclasses
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from hdm_jax.errors import InputError, spell

Weights = dict[str, Any]
CALL = "(x, n, labels=None, train=False)"


@dataclasses.dataclass(frozen=True)
class LinenNetwork:
    """A Linen module as a pair of pure functions."""

    module: nn.Module

    def init(self, key: jax.Array, x: jax.Array, n: jax.Array, labels: Any) -> Weights:
        variables = nn.unbox(self.module.init(key, x, n, labels, train=False))
        refuse_state(self.name, [name for name in variables if name != "params"])
        return dict(variables.get("params", {}))

    def apply(
        self,
        weights: Weights,
        x: jax.Array,
        n: jax.Array,
        labels: Any,
        key: jax.Array | None,
        channels: int | None = None,
    ) -> jax.Array:
        rngs, train = (None, False) if key is None else ({"dropout": key}, True)
        output = self.module.apply({"params": weights}, x, n, labels, train=train, rngs=rngs)
        return checked_output(self.name, output, x, channels)

    @property
    def name(self) -> str:
        """The class and its plain attributes, for people to read. It is never evaluated."""
        fields = [f for f in dataclasses.fields(self.module) if f.name not in ("parent", "name")]
        values = {field.name: getattr(self.module, field.name) for field in fields}
        shown = (f"{name}={text}" for name, value in values.items() if (text := _shown(value)))
        return f"{type(self.module).__name__}({', '.join(shown)})"

    def __hash__(self) -> int:
        return hash(self.name)  # A module that has a list among its attributes has no hash.


def refuse_state(name: str, kinds: list[str]) -> None:
    if kinds:
        raise InputError(
            f"{spell('network')} {name} keeps {', '.join(kinds)} beside its parameters, and only "
            "parameters are trained and stored. Use GroupNorm or LayerNorm in place of BatchNorm, "
            "and make other state a parameter or a constant."
        )


def checked_output(name: str, output: Any, x: jax.Array, channels: int | None) -> jax.Array:
    shape = (*x.shape[:-1], channels or x.shape[-1])
    if getattr(output, "shape", None) != shape:
        whose = "its input's" if shape == x.shape else "the noisy image's"
        raise InputError(
            f"{spell('network')} {name} must return an array of {whose} shape, {shape}; got "
            f"{getattr(output, 'shape', type(output).__name__)}."
        )
    return output.astype(jnp.float32)


def _shown(value: Any) -> str | None:
    """Returns a value as text, or None if that text could differ between processes."""
    name = getattr(value, "__name__", None)
    return repr(value) if _is_plain(value) else name if isinstance(name, str) else None


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, int | float | str)
