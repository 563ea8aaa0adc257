"""Muon for the hidden layers and Adam for the rest, with the state of `optax.contrib.muon`."""

import collections
import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh, PartitionSpec

from hdm_jax.devices import AXIS

# Adam's updates have about this size, so with it Muon takes the same rate and weight decay.
UPDATE_RMS = 0.2
# These layers meet pixels, steps or labels.
_OUTER_LAYERS = ("input", "output", "step", "label", "context", "steering")


def muon(
    rate: optax.Schedule, beta2: float, decay: float, mesh: Mesh | None = None
) -> optax.GradientTransformation:
    """Builds the optimiser. Given a `mesh`, its devices share out the matrices to orthogonalise."""

    def labels(weights: Any) -> Any:
        return jax.tree.map_with_path(
            lambda *leaf: "muon" if _is_hidden(*leaf) else "adam", weights
        )

    def to_adams_size(update: jax.Array, _: Any) -> jax.Array:
        longer_side = jnp.maximum(math.prod(update.shape[:-1]), update.shape[-1])
        return jnp.sqrt(longer_side) * UPDATE_RMS * update

    hidden = optax.chain(
        # Stacking the matrices saves kernel launches, which a CPU does not have.
        _orthogonal_momentum(batch_axes=0) if jax.default_backend() == "cpu" else _stacked(mesh),
        optax.stateless_with_tree_map(to_adams_size),
        optax.add_decayed_weights(decay),
        optax.scale_by_learning_rate(rate),
    )
    outer = optax.adamw(rate, b2=beta2, weight_decay=0.0, nesterov=True)
    return optax.partition({"muon": hidden, "adam": outer}, labels)


def _is_hidden(path: Any, weight: jax.Array) -> bool:
    return weight.ndim > 1 and not any(name in jax.tree_util.keystr(path) for name in _OUTER_LAYERS)


def _orthogonal_momentum(batch_axes: int) -> optax.GradientTransformation:
    """Orthogonalises each kernel's momentum as a matrix, whose columns are its last axis."""

    def as_matrix(x: jax.Array) -> Any:
        return optax.contrib.MuonDimensionNumbers(tuple(range(batch_axes, x.ndim - 1)), x.ndim - 1)

    return optax.contrib.scale_by_muon(
        weight_dimension_numbers=lambda kernels: jax.tree.map(as_matrix, kernels)
    )


def _stacked(mesh: Mesh | None) -> optax.GradientTransformation:
    """Orthogonalises all the kernels of one shape together. The state holds them one by one.

    A GPU then launches one Newton-Schulz loop for each shape. On a `mesh`, each device takes whole
    matrices from each stack, so the loops need no communication.
    """
    inner, count = _orthogonal_momentum(batch_axes=1), mesh.size if mesh else 1

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(gradients)
        groups = collections.defaultdict(list)
        for index, leaf in enumerate(leaves):
            groups[leaf.shape, leaf.dtype].append(index)

        def stack(tree: Any) -> list[jax.Array]:
            arrays = jax.tree.leaves(tree)
            members = [[arrays[index] for index in group] for group in groups.values()]
            return [jnp.stack(m + [jnp.zeros_like(m[0])] * (-len(m) % count)) for m in members]

        def unstack(stacks: list[jax.Array]) -> Any:
            pairs = zip(groups.values(), stacks, strict=True)
            arrays = {index: each[i] for group, each in pairs for i, index in enumerate(group)}
            return jax.tree.unflatten(structure, [arrays[index] for index in sorted(arrays)])

        step: Any = inner.update
        if mesh:
            whole, split = PartitionSpec(), PartitionSpec(AXIS)
            specs = (split, state._replace(count=whole, mu=split, ns_coeffs=whole))
            step = jax.shard_map(step, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)
        updates, state = step(stack(gradients), state._replace(mu=stack(state.mu)))
        return unstack(updates), state._replace(mu=unstack(state.mu))

    return optax.GradientTransformation(inner.init, update)
