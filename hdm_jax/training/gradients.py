"""The mean loss of a batch and its gradient, in as many parts as memory needs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh, PartitionSpec

from hdm_jax.devices import AXIS
from hdm_jax.model.params import Weights

# (weights, one row of a batch) → its loss
Loss = Callable[[Weights, Any], jax.Array]


def loss_and_gradient(
    loss: Loss, weights: Weights, rows: Any, parts: int
) -> tuple[jax.Array, Weights]:
    def share_of_loss(weights: Weights, rows: Any) -> jax.Array:
        return jax.vmap(loss, (None, 0))(weights, rows).mean() / parts

    evaluate: Callable[..., tuple[jax.Array, Weights]] = jax.value_and_grad(share_of_loss)
    if parts == 1:
        return evaluate(weights, rows)

    # Part j takes every parts-th image, so each part is spread over all the devices.
    split = jax.tree.map(lambda x: x.reshape(-1, parts, *x.shape[1:]).swapaxes(0, 1), rows)
    total, _ = jax.lax.scan(
        lambda total, part: (optax.tree.add(total, evaluate(weights, part)), None),
        (jnp.zeros(()), optax.tree.zeros_like(weights)),
        split,
    )
    return total


def by_device(
    loss: Loss, weights: Weights, rows: Any, parts: int, mesh: Mesh
) -> tuple[jax.Array, Weights]:
    """The same, but each device sums its own parts, and the devices exchange only the sums.

    Left to itself, the compiler puts that exchange, and the gathering of any sharded weights,
    inside the loop.
    """

    def on_device(weights: Weights, rows: Any) -> tuple[jax.Array, Weights]:
        return jax.lax.pmean(loss_and_gradient(loss, weights, rows, parts), AXIS)

    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    # With `check_vma`, JAX would sum every part's gradient over the devices.
    mapped = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False
    )
    return mapped(weights, rows)
