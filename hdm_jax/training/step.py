"""Algorithm 1, as a pure function.

Each image's randomness comes from the seed, the step and its place in the global batch. The update
is therefore the same however the batch is split over devices, hosts and microbatches.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from clu import metrics
from jax.sharding import Mesh

from hdm_jax import devices
from hdm_jax.data import finished_batch
from hdm_jax.diffusion.arrays import image_keys
from hdm_jax.diffusion.levels import Place
from hdm_jax.model.spec import ModelSpec, Weights
from hdm_jax.networks import cpu, with_remat
from hdm_jax.networks.layouts import with_fast_layouts
from hdm_jax.training import gradients
from hdm_jax.training.examples import Batch
from hdm_jax.training.objective import image_loss
from hdm_jax.training.optimisers import make_optimiser
from hdm_jax.training.plans import Plan
from hdm_jax.training.state import TrainState, arrays_of, shardings
from hdm_jax.tuning import compiler_options

Metrics = metrics.Collection.create(
    loss=metrics.Average.from_output("loss"),
    gradient_norm=metrics.Average.from_output("gradient_norm"),
)


def train_step(
    state: TrainState,
    batch: Batch,
    axis_name: str | None = None,
    plan: Plan | None = None,
    mesh: Mesh | None = None,
) -> tuple[TrainState, metrics.Collection]:
    """Updates the state from one batch. Under `jax.pmap`, pass the mapped `axis_name`.

    A `plan` takes the place of `train.accumulate` and `model.remat`. Given the `mesh` that the
    batch is split over, the devices exchange gradients once a step, and sum them in float32.
    """
    batch = finished_batch(batch)
    spec, train, size = state.spec, state.spec.optimisation, len(batch["image"])
    plan = plan or Plan(train.accumulate, train.remat)
    if plan.remat != train.remat:
        spec = dataclasses.replace(spec, network=with_remat(spec.network, plan.remat))
    mesh = mesh if mesh is not None and mesh.size > 1 else None
    first = 0 if axis_name is None else jax.lax.axis_index(axis_name) * size
    total = size if axis_name is None else jax.lax.psum(size, axis_name)
    places = first + jnp.arange(size)
    keys = image_keys(jax.random.fold_in(jax.random.key(spec.seed), state.step), places)

    def evaluate(weights: Weights) -> tuple[jax.Array, Weights]:
        rows = (batch, keys, Place(places, jnp.full(size, total)))
        found = _batch_gradient(state, plan, mesh)(weights, rows, spec)
        loss, gradient = found if axis_name is None else jax.lax.pmean(found, axis_name)
        return loss, optax.tree.cast_like(gradient, weights)

    loss, gradient = evaluate(state.weights)
    # Line searches and Polyak steps ask for more than the gradient.
    extras = {"value": loss, "grad": gradient, "value_fn": lambda weights: evaluate(weights)[0]}
    optimiser = state.own_optimiser or make_optimiser(train, mesh if train.shard_weights else None)
    update = optax.with_extra_args_support(optimiser).update
    updates, optimiser_state = update(gradient, state.optimiser, state.weights, **extras)
    weights = optax.apply_updates(state.weights, updates)
    state = dataclasses.replace(state, weights=weights, optimiser=optimiser_state)
    state = dataclasses.replace(_update_average(state, train.ema_decay), step=state.step + 1)
    return state, Metrics.single_from_model_output(
        loss=loss, gradient_norm=optax.tree.norm(gradient)
    )


def _example_loss(weights: Weights, row: Any, spec: ModelSpec) -> jax.Array:
    return image_loss(spec, weights, *row)


def _batch_gradient(state: TrainState, plan: Plan, mesh: Mesh | None) -> gradients.Gradient:
    """Chooses how the gradient is summed over microbatches and over devices."""
    passes = plan.passes
    gradient = gradients.microbatch_gradient(_example_loss, passes)
    if cpu.in_use() and passes > 1:
        gradient = with_fast_layouts(gradient)
    if mesh is None:
        return gradients.accumulated(gradient, passes)
    if state.spec.optimisation.shard_weights and (plan.stays_sharded or passes == 1):
        return gradients.fully_sharded(gradient, passes, mesh, state.weights)
    return gradients.data_parallel(gradient, passes, mesh)


def _update_average(state: TrainState, decay: float) -> TrainState:
    """Moves the exponential moving average (EMA) towards the weights, in float32."""
    # The average forgets quickly at first, or early samples would come from the initial weights.
    rate = 1 - jnp.minimum(decay, (state.step + 1) / (state.step + 10))
    ema = optax.incremental_update(
        gradients.widened(state.weights), state.float32_ema or state.ema, rate
    )
    rounded = optax.tree.cast_like(ema, state.weights)
    return dataclasses.replace(state, ema=rounded, float32_ema=state.float32_ema and ema)


class CompiledStep:
    """`train_step` under `jit`, with the batch split over a mesh and the state updated in place.

    The spec is an argument, so runs that differ only in their heat or their seed share the code.
    """

    def __init__(self, layout: TrainState, mesh: Mesh, plan: Plan | None = None) -> None:
        everywhere, placed = devices.replicated(mesh), shardings(arrays_of(layout))
        self._spec = layout.spec.without_record()
        self._place = functools.cache(lambda: devices.place(self._spec, everywhere))
        self._step = jax.jit(
            _planned(plan, mesh),
            in_shardings=(everywhere, placed, devices.by_batch(mesh)),
            out_shardings=(placed, everywhere),
            donate_argnums=1,
            compiler_options=compiler_options(),
        )
        self._everywhere = everywhere

    def __call__(self, state: TrainState, batch: Batch) -> tuple[TrainState, metrics.Collection]:
        arrays, found = self._step(self._place(), arrays_of(state), batch)
        return dataclasses.replace(arrays, spec=state.spec), found

    def trace(self, state: TrainState, batch: Batch) -> jax.stages.Traced:
        """Traces the step for a state and a batch, or for their layouts."""
        shapes = jax.eval_shape(lambda: jax.tree.map(jnp.asarray, self._spec))
        spec = jax.tree.map(lambda shape: shape.update(sharding=self._everywhere), shapes)
        return self._step.trace(spec, arrays_of(state), batch)

    def lower(self, state: TrainState, batch: Batch) -> jax.stages.Lowered:
        return self.trace(state, batch).lower()


@functools.cache
def _planned(plan: Plan | None, mesh: Mesh) -> Callable[..., Any]:
    """Returns one function for each plan, since JAX finds compiled code by its function."""

    def planned_step(spec: ModelSpec, arrays: TrainState, batch: Batch) -> tuple[TrainState, Any]:
        state, found = train_step(dataclasses.replace(arrays, spec=spec), batch, None, plan, mesh)
        return arrays_of(state), found

    return planned_step
