"""The optimisers, and the schedule of their learning rate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from ml_collections import FrozenConfigDict

from hdm_jax.model.spec import Optimisation
from hdm_jax.training.muon import muon


def make_optimiser(train: Optimisation, mesh: Mesh | None = None) -> optax.GradientTransformation:
    """Builds the optimiser of a model, for weights sharded on `mesh`."""
    rate = learning_rate(train.learning_rate, train.warmup_steps, decay_start(train), train.steps)
    update = OPTIMISERS[train.optimiser](rate, train.beta2, train.weight_decay, mesh)
    return optax.chain(optax.clip_by_global_norm(train.clip_norm), update)


def decay_start(train: Optimisation | FrozenConfigDict) -> int:
    """Returns how many steps are taken before the learning rate starts to fall."""
    return train.steps - round(train.final_decay * train.steps)


def learning_rate(peak: float, warmup: int, decay_start: int, steps: int) -> optax.Schedule:
    """Returns a schedule that warms up, stays level, and falls to zero after the last step."""

    def rate(step: Any) -> jax.Array:
        level = peak * jnp.minimum((step + 1) / max(warmup, 1), 1)
        if decay_start == steps:
            return level
        return level * jnp.clip((steps - step) / (steps - decay_start), 0, 1)

    return rate


def _adamw(
    rate: optax.Schedule, beta2: float, decay: float, _: Any
) -> optax.GradientTransformation:
    def matrices(weights: Any) -> Any:
        return jax.tree.map(lambda weight: weight.ndim > 1, weights)

    return optax.adamw(rate, b2=beta2, weight_decay=decay, mask=matrices)


# Each is made from the rate, Adam's β₂, the weight decay, and the mesh of any sharded weights.
OPTIMISERS: dict[str, Callable[..., optax.GradientTransformation]] = {
    "adam": lambda rate, beta2, *_: optax.adam(rate, b2=beta2),
    "adamw": _adamw,
    "muon": muon,
}
