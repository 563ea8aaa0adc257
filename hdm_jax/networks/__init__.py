"""The networks, and the seam through which ours and users' own enter. None knows of heat."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, Protocol

import flax.linen as nn
import jax

from hdm_jax.errors import InputError
from hdm_jax.networks.interface import CALL, LinenNetwork, Weights
from hdm_jax.networks.transformer import Transformer
from hdm_jax.networks.unet import UNet
from hdm_jax.spelling import spell

__all__ = ["NETWORKS", "Network", "Transformer", "UNet", "as_network", "shipped_network"]

NETWORKS: dict[str, type[UNet | Transformer]] = {"unet": UNet, "transformer": Transformer}


class Network(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def module(self) -> Any: ...

    def init(self, key: jax.Array, x: jax.Array, n: jax.Array, labels: Any) -> Weights: ...

    def apply(
        self, weights: Weights, x: jax.Array, n: jax.Array, labels: Any, key: jax.Array | None
    ) -> jax.Array: ...


def shipped_network(kind: str, fields: Mapping[str, Any]) -> UNet | Transformer:
    """One of ours, with those of `fields` that it has."""
    known = {field.name for field in dataclasses.fields(NETWORKS[kind])}
    return NETWORKS[kind](**{name: value for name, value in fields.items() if name in known})


def as_network(module: Any) -> Network:
    """A Flax module, Linen or NNX, that is called as ours are."""
    if isinstance(module, nn.Module):
        _check_call(module)
        return LinenNetwork(module)
    from flax import nnx

    from hdm_jax.networks.nnx_modules import NnxNetwork

    if isinstance(module, nnx.Module):
        _check_call(module)
        return NnxNetwork(module)
    found = f"the class {module.__name__}" if isinstance(module, type) else type(module).__name__
    raise InputError(
        f"{spell('network')} must be an instance of a Flax module, such as MyNet(); got {found}."
    )


def _check_call(module: Any) -> None:
    try:
        inspect.signature(module.__call__).bind("x", "n", "labels", train=False)
    except (TypeError, AttributeError):
        raise InputError(
            f"{spell('network')} {type(module).__name__} must have a __call__ that takes {CALL}."
        ) from None
