"""The `params` pytree: weights, and a static description of everything else."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from ml_collections import FrozenConfigDict

from hdm_jax.config import image_shape
from hdm_jax.diffusion.operator import heat_operator, random_operator
from hdm_jax.diffusion.process import HeatProcess, heat_process
from hdm_jax.errors import InputError
from hdm_jax.networks import UNet

Weights = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class ModelSpec:
    """A resolved config, and the network and process that it describes."""

    config: FrozenConfigDict = dataclasses.field(repr=False)
    class_names: tuple[str, ...] = ()

    @property
    def image_shape(self) -> tuple[int, int, int]:
        return image_shape(self.config)

    @property
    def network(self) -> UNet:
        sizes = {name: value for name, value in self.config.model.items() if name != "conditional"}
        return UNet(**sizes, num_classes=len(self.class_names))

    @functools.cached_property
    def process(self) -> HeatProcess:
        heat = self.config.heat
        op = heat_operator(self.image_shape[:2], heat.K, heat.theta, heat.boundary)
        if heat.random_basis:
            op = random_operator(op, self.config.seed)
        return heat_process(
            op, heat_steps=heat.steps, max_gain=heat.max_gain, **self.config.diffusion
        )

    def init(self, key: jax.Array) -> Weights:
        """New, untrained weights."""
        return self.network.init(key, jnp.zeros((1, *self.image_shape)), jnp.ones(1, jnp.int32))[
            "params"
        ]

    @functools.cached_property
    def weight_shapes(self) -> Weights:
        return jax.eval_shape(lambda: self.init(jax.random.key(0)))

    @property
    def num_weights(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.weight_shapes))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Params:
    """A trained model. Its leaves are the averaged (EMA) weights, and nothing else."""

    weights: Weights = dataclasses.field(repr=False)
    spec: ModelSpec = dataclasses.field(metadata={"static": True})

    @property
    def config(self) -> FrozenConfigDict:
        return self.spec.config

    @property
    def class_names(self) -> tuple[str, ...]:
        """The name of each label. Empty for an unconditional model."""
        return self.spec.class_names

    @property
    def image_shape(self) -> tuple[int, int, int]:
        return self.spec.image_shape

    @property
    def process(self) -> HeatProcess:
        return self.spec.process

    def denoise(self, u_n: jax.Array, n: jax.Array, labels: jax.Array | None = None) -> jax.Array:
        """The network's ê(uₙ, n), in the form that `generate` takes."""
        return jnp.asarray(self.spec.network.apply({"params": self.weights}, u_n, n, labels))


def check_params(params: object) -> None:
    if not isinstance(params, Params):
        raise InputError(
            f"Expected a model from hdm_jax.load or hdm_jax.train; got a {type(params).__name__}."
        )
