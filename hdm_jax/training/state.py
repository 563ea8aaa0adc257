"""Everything that a training step changes, and how it is laid out over devices."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh

from hdm_jax import devices
from hdm_jax.model.params import ModelSpec, Params, Variant, Weights
from hdm_jax.training.optimisers import make_optimiser


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TrainState:
    """There is no random state: a step's keys follow from the seed and the step number.

    With a `variant`, the spec is generic, and all the arms of a study share one compiled step.
    """

    step: jax.Array
    weights: Weights
    ema: Weights
    optimiser: optax.OptState
    spec: ModelSpec = dataclasses.field(metadata={"static": True})
    own_optimiser: optax.GradientTransformation | None = dataclasses.field(
        default=None, metadata={"static": True}
    )
    variant: Variant | None = None

    @property
    def params(self) -> Params:
        return Params(self.ema, self.spec)


def init_state(
    spec: ModelSpec,
    weights: Weights | None = None,
    own_optimiser: optax.GradientTransformation | None = None,
) -> TrainState:
    """The state before the first step, from `weights` or from the config's seed."""
    if weights is None:
        weights = spec.init(jax.random.key(spec.variant.seed))
    optimiser = (own_optimiser or make_optimiser(spec.config)).init(weights)
    # Two fields may not share a buffer, since each step donates both.
    ema = jax.tree.map(jnp.copy, weights)
    return TrainState(jnp.zeros((), jnp.int32), weights, ema, optimiser, spec, own_optimiser)


def state_layout(
    spec: ModelSpec, mesh: Mesh, own_optimiser: optax.GradientTransformation | None = None
) -> TrainState:
    """The state as `jax.ShapeDtypeStruct`s, each with its sharding."""

    def lay_out(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        if spec.config.train.shard_weights:
            return leaf.update(sharding=devices.by_longest_axis(mesh, leaf.shape))
        return leaf.update(sharding=devices.replicated(mesh))

    shapes = jax.eval_shape(
        lambda weights: init_state(spec, weights, own_optimiser), spec.weight_shapes
    )
    return jax.tree.map(lay_out, shapes)


def made_generic(state: TrainState, mesh: Mesh) -> TrainState:
    """A state or a layout, with what differs between a study's arms moved out of its spec."""
    variant = devices.place(state.spec.variant, devices.replicated(mesh))
    return dataclasses.replace(state, spec=state.spec.generic, variant=variant)


def shardings(layout: TrainState) -> TrainState:
    return jax.tree.map(lambda leaf: leaf.sharding, layout)
