"""Algorithm 1, as a pure function.

Each image's randomness comes from the seed, the step and its place in the global batch. The update
is therefore the same however the batch is split over devices, hosts and accumulation.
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
from hdm_jax.config import replaced
from hdm_jax.diffusion.arrays import image_keys
from hdm_jax.diffusion.levels import Place
from hdm_jax.model.params import Weights
from hdm_jax.training.gradients import by_device, loss_and_gradient
from hdm_jax.training.objective import Batch, image_loss
from hdm_jax.training.optimisers import make_optimiser
from hdm_jax.training.plans import Plan
from hdm_jax.training.state import TrainState, shardings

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
    """One update. Under `jax.pmap`, pass the mapped `axis_name`.

    A `plan` takes the place of `train.accumulate` and `model.remat`. Given the `mesh` that the
    batch is split over, the devices communicate once, however many passes they make.
    """
    spec, config, size = state.spec.given(state.variant), state.spec.config, len(batch["image"])
    plan = plan or Plan(config.train.accumulate, config.model.remat is True)
    if plan.remat != (config.model.remat is True):
        spec = dataclasses.replace(spec, config=replaced(config, {"model.remat": plan.remat}))
    first = 0 if axis_name is None else jax.lax.axis_index(axis_name) * size
    total = size if axis_name is None else jax.lax.psum(size, axis_name)
    places = first + jnp.arange(size)
    keys = image_keys(jax.random.fold_in(jax.random.key(spec.variant.seed), state.step), places)

    def row_loss(weights: Weights, row: Any) -> jax.Array:
        example, key, place = row
        return image_loss(spec, weights, example, key, Place(place, total))

    def evaluate(weights: Weights) -> tuple[jax.Array, Weights]:
        rows = (batch, keys, places)
        if mesh is not None and mesh.size > 1 and plan.passes > 1 and not plan.stays_sharded:
            return by_device(row_loss, weights, rows, plan.passes, mesh)
        found = loss_and_gradient(row_loss, weights, rows, plan.passes)
        return found if axis_name is None else jax.lax.pmean(found, axis_name)

    loss, gradient = evaluate(state.weights)
    # Line searches and Polyak steps ask for more than the gradient.
    extras = {"value": loss, "grad": gradient, "value_fn": lambda weights: evaluate(weights)[0]}
    update = optax.with_extra_args_support(state.own_optimiser or make_optimiser(config)).update
    updates, optimiser = update(gradient, state.optimiser, state.weights, **extras)
    weights = optax.apply_updates(state.weights, updates)
    # The average forgets quickly at first, or early samples would come from the initial weights.
    decay = jnp.minimum(config.train.ema_decay, (state.step + 1) / (state.step + 10))
    ema = optax.tree.cast_like(optax.incremental_update(weights, state.ema, 1 - decay), weights)
    state = dataclasses.replace(
        state, step=state.step + 1, weights=weights, ema=ema, optimiser=optimiser
    )
    return state, Metrics.single_from_model_output(
        loss=loss, gradient_norm=optax.tree.norm(gradient)
    )


def compile_step(layout: TrainState, mesh: Mesh, plan: Plan | None = None) -> jax.stages.Wrapped:
    """`train_step` with the batch split over `mesh`, updating the state in place."""
    return jax.jit(
        _planned(plan, mesh),
        in_shardings=(shardings(layout), devices.by_batch(mesh)),
        out_shardings=(shardings(layout), devices.replicated(mesh)),
        donate_argnums=0,
    )


@functools.cache
def _planned(plan: Plan | None, mesh: Mesh) -> Callable[..., Any]:
    """JAX finds what it has compiled by the function's identity."""
    return functools.partial(train_step, plan=plan, mesh=mesh)
