"""The networks, and the seam through which ours and users' own enter. None knows of heat."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, Protocol

import flax.linen as nn
import jax

from hdm_jax.config.validation import AUTO
from hdm_jax.errors import InputError, spell
from hdm_jax.networks.interface import CALL, LinenNetwork, Weights
from hdm_jax.networks.transformer import Transformer
from hdm_jax.networks.unet import UNet

__all__ = [
    "NETWORKS",
    "Network",
    "Transformer",
    "UNet",
    "as_network",
    "shipped_network",
    "with_remat",
]

NETWORKS: dict[str, type[UNet | Transformer]] = {"unet": UNet, "transformer": Transformer}


class Network(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def module(self) -> Any: ...

    def init(self, key: jax.Array, x: jax.Array, n: jax.Array, labels: Any) -> Weights: ...

    def apply(
        self,
        weights: Weights,
        x: jax.Array,
        n: jax.Array,
        labels: Any,
        key: jax.Array | None,
        channels: int | None = None,
    ) -> jax.Array:
        """Calls the network, and checks that it returns `channels`, by default as many as `x` has.

        With a `key`, for dropout, the network is in training.
        """


def shipped_network(kind: str, fields: Mapping[str, Any]) -> UNet | Transformer:
    """Builds the U-Net or the transformer from those of `fields` that are its attributes.

    A field that is still "auto", since no run has chosen it, leaves the attribute's default.
    """
    known = {field.name for field in dataclasses.fields(NETWORKS[kind])} & fields.keys()
    return NETWORKS[kind](**{name: fields[name] for name in known if fields[name] != AUTO})


def with_remat(network: Network, remat: bool) -> Network:
    """Returns a shipped network that does or does not recompute its activations."""
    is_shipped = isinstance(network.module, tuple(NETWORKS.values()))
    return LinenNetwork(network.module.clone(remat=remat)) if is_shipped else network


def as_network(module: Any) -> Network:
    """Wraps a Flax module, Linen or NNX, after checking that it is called as ours are."""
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
