"""Everything that a training step changes, and how it is laid out over devices."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh

from hdm_jax import devices
from hdm_jax.model.params import Params
from hdm_jax.model.spec import ModelSpec, Weights
from hdm_jax.training.gradients import widened
from hdm_jax.training.optimisers import make_optimiser


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TrainState:
    """The weights, their moving average `ema`, and the optimiser's state.

    There is no random state: a step's keys follow from the seed and the step number.

    A network with 16-bit parameters has its average in `float32_ema`, since a step's change to it
    would be lost in rounding. `ema` is then that average, rounded to the parameters' types.
    """

    step: jax.Array
    weights: Weights
    ema: Weights
    optimiser: optax.OptState
    spec: ModelSpec = dataclasses.field(metadata={"static": True})
    own_optimiser: optax.GradientTransformation | None = dataclasses.field(
        default=None, metadata={"static": True}
    )
    float32_ema: Weights | None = None

    @property
    def params(self) -> Params:
        return Params(self.ema, self.spec)


def init_state(
    spec: ModelSpec,
    weights: Weights | None = None,
    own_optimiser: optax.GradientTransformation | None = None,
) -> TrainState:
    """Builds the state before the first step, from `weights` or from the config's seed."""
    if weights is None:
        weights = spec.init(jax.random.key(spec.seed))
    optimiser = (own_optimiser or make_optimiser(spec.optimisation)).init(weights)
    # Two fields may not share a buffer, since each step donates both.
    ema = jax.tree.map(jnp.copy, weights)
    state = TrainState(jnp.zeros((), jnp.int32), weights, ema, optimiser, spec, own_optimiser)
    return with_float32_ema(state)


def with_float32_ema(state: TrainState) -> TrainState:
    """Starts `float32_ema` from `ema`, if the network has 16-bit parameters."""
    if all(leaf.dtype.itemsize >= 4 for leaf in jax.tree.leaves(state.ema)):
        return state
    return dataclasses.replace(state, float32_ema=jax.tree.map(jnp.copy, widened(state.ema)))


def state_layout(
    spec: ModelSpec, mesh: Mesh, own_optimiser: optax.GradientTransformation | None = None
) -> TrainState:
    """Returns the state as `jax.ShapeDtypeStruct`s, each with its sharding."""

    def lay_out(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        if spec.optimisation.shard_weights:
            return leaf.update(sharding=devices.by_longest_axis(mesh, leaf.shape))
        return leaf.update(sharding=devices.replicated(mesh))

    shapes = jax.eval_shape(
        lambda weights: init_state(spec, weights, own_optimiser), spec.weight_shapes
    )
    return jax.tree.map(lay_out, shapes)


def arrays_of(state: TrainState) -> TrainState:
    """Leaves the spec out of a state or a layout, so that it can be an argument of its own."""
    return dataclasses.replace(state, spec=None)  # type: ignore[arg-type]


def shardings(layout: TrainState) -> TrainState:
    """Returns the sharding of each array in a layout."""
    return jax.tree.map(lambda leaf: leaf.sharding, layout)
