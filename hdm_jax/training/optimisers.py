"""The optimisers, and the course of their learning rate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from ml_collections import FrozenConfigDict

# Adam's updates have about this size, so with it Muon takes the same rate and weight decay.
UPDATE_RMS = 0.2
# Muon is for the hidden layers. These meet pixels, steps or labels.
_OUTER_LAYERS = ("input", "output", "step", "label", "context", "steering")


def make_optimiser(config: FrozenConfigDict) -> optax.GradientTransformation:
    train = config.train
    rate = learning_rate(train.learning_rate, train.warmup_steps, decay_start(train), train.steps)
    update = OPTIMISERS[train.optimiser](rate, train.beta2, train.weight_decay)
    return optax.chain(optax.clip_by_global_norm(train.clip_norm), update)


def decay_start(train: FrozenConfigDict) -> int:
    """How many steps are taken before the rate starts to fall."""
    return train.steps - round(train.final_decay * train.steps)


def learning_rate(peak: float, warmup: int, decay_start: int, steps: int) -> optax.Schedule:
    """Rises, stays level, and falls in a line that would reach zero after the last step."""

    def rate(step: Any) -> jax.Array:
        level = peak * jnp.minimum((step + 1) / max(warmup, 1), 1)
        if decay_start == steps:
            return level
        return level * jnp.clip((steps - step) / (steps - decay_start), 0, 1)

    return rate


def _adamw(rate: optax.Schedule, beta2: float, decay: float) -> optax.GradientTransformation:
    def matrices(weights: Any) -> Any:
        return jax.tree.map(lambda weight: weight.ndim > 1, weights)

    return optax.adamw(rate, b2=beta2, weight_decay=decay, mask=matrices)


def _muon(rate: optax.Schedule, beta2: float, decay: float) -> optax.GradientTransformation:
    def as_matrix(path: Any, weight: jax.Array) -> Any:
        if weight.ndim < 2 or any(name in jax.tree_util.keystr(path) for name in _OUTER_LAYERS):
            return None
        return optax.contrib.MuonDimensionNumbers(tuple(range(weight.ndim - 1)), weight.ndim - 1)

    return optax.contrib.muon(
        rate,
        weight_decay=decay,
        adam_b2=beta2,
        consistent_rms=UPDATE_RMS,
        muon_weight_dimension_numbers=lambda weights: jax.tree.map_with_path(as_matrix, weights),
    )


# Each is made from the rate, Adam's β₂ and the weight decay.
OPTIMISERS: dict[str, Callable[[optax.Schedule, float, float], optax.GradientTransformation]] = {
    "adam": lambda rate, beta2, _: optax.adam(rate, b2=beta2),
    "adamw": _adamw,
    "muon": _muon,
}
