"""The mean loss of a batch and its gradient, with gradient accumulation and data parallelism.

Every sum of gradients, over microbatches or over devices, is in float32 at least.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh, PartitionSpec

from hdm_jax.devices import AXIS, by_longest_axis
from hdm_jax.model.spec import Weights

# (weights, one example of a batch, the model's spec) → its loss
Loss = Callable[[Weights, Any, Any], jax.Array]
# (weights, a batch, the spec) → a loss and its gradient
Gradient = Callable[[Weights, Any, Any], tuple[jax.Array, Weights]]


def widened(tree: Any) -> Any:
    """Casts every array that has less precision than float32 to float32."""
    return jax.tree.map(lambda x: x.astype(jnp.promote_types(x.dtype, jnp.float32)), tree)


def microbatch_gradient(loss: Loss, passes: int) -> Gradient:
    """Returns a function for the share of the mean loss and its gradient in one of `passes`."""

    def share_of_loss(weights: Weights, examples: Any, spec: Any) -> jax.Array:
        return jax.vmap(loss, (None, 0, None))(weights, examples, spec).mean() / passes

    return lambda *arguments: widened(jax.value_and_grad(share_of_loss)(*arguments))


def accumulated(gradient: Gradient, passes: int) -> Gradient:
    """Adds gradient accumulation: it splits the batch into microbatches and sums the results."""

    def summed(weights: Weights, batch: Any, spec: Any) -> tuple[jax.Array, Weights]:
        # Microbatch j takes images j, j + passes, …, so each is spread over all the devices.
        split = jax.tree.map(lambda x: x.reshape(-1, passes, *x.shape[1:]).swapaxes(0, 1), batch)
        total, _ = jax.lax.scan(
            lambda total, part: (optax.tree.add(total, gradient(weights, part, spec)), None),
            (jnp.zeros(()), widened(optax.tree.zeros_like(weights))),
            split,
        )
        return total

    return summed if passes > 1 else gradient


def data_parallel(gradient: Gradient, passes: int, mesh: Mesh) -> Gradient:
    """Has each device accumulate the gradient of its own images, and then averages those once.

    Left to itself, the compiler sums in the precision of the activations, and puts that exchange,
    and the gathering of any sharded weights, inside the loop.
    """

    def on_device(weights: Weights, batch: Any, spec: Any) -> tuple[jax.Array, Weights]:
        return jax.lax.pmean(accumulated(gradient, passes)(weights, batch, spec), AXIS)

    return _on_each_device(on_device, mesh, PartitionSpec())


def fully_sharded(gradient: Gradient, passes: int, mesh: Mesh, weights: Weights) -> Gradient:
    """Gathers the weights in every pass, and leaves each device only its shard of the gradient."""
    splits = jax.tree.map(lambda weight: by_longest_axis(mesh, weight.shape).spec, weights)

    def gather(x: jax.Array, split: PartitionSpec) -> jax.Array:
        return jax.lax.all_gather(x, AXIS, axis=len(split) - 1, tiled=True) if split else x

    def scatter_mean(x: jax.Array, split: PartitionSpec) -> jax.Array:
        if not split:
            return jax.lax.pmean(x, AXIS)
        summed = jax.lax.psum_scatter(x, AXIS, scatter_dimension=len(split) - 1, tiled=True)
        return summed / mesh.size

    def of_shards(shards: Weights, batch: Any, spec: Any) -> tuple[jax.Array, Weights]:
        # Tied to the microbatch, the gathering cannot be hoisted out of the loop.
        shards, batch = jax.lax.optimization_barrier((shards, batch))
        loss, whole = gradient(jax.tree.map(gather, shards, splits), batch, spec)
        return jax.lax.pmean(loss, AXIS), jax.tree.map(scatter_mean, whole, splits)

    return _on_each_device(accumulated(of_shards, passes), mesh, splits)


def _on_each_device(gradient: Gradient, mesh: Mesh, weight_splits: Any) -> Gradient:
    # With `check_vma`, JAX would sum every microbatch's gradient over the devices.
    return jax.shard_map(
        gradient,
        mesh=mesh,
        in_specs=(weight_splits, PartitionSpec(AXIS), PartitionSpec()),
        out_specs=(PartitionSpec(), weight_splits),
        check_vma=False,
    )
