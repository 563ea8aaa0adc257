"""What every preconditioning provides."""

from collections.abc import Callable, Hashable
from typing import Any, Protocol

import jax

from hdm_jax.diffusion.process import HeatProcess
from hdm_jax.errors import InputError, spell

# The network F: images in, images out. `F(x)` tells it the current step, and `F(x, m)` step m.
Network = Callable[..., jax.Array]


class Preconditioning(Protocol):
    def denoise(self, process: HeatProcess, F: Network, u_n: jax.Array, n: jax.Array) -> jax.Array:
        """Returns ê, from one call of `F`."""

    def loss(
        self, process: HeatProcess, n: jax.Array, noise: jax.Array, noise_hat: jax.Array
    ) -> jax.Array:
        """Returns each image's mean squared error in what `F` predicts."""


def conditioned(preconditioning: Preconditioning, given: jax.Array | None) -> Preconditioning:
    """Shows the given images to a preconditioning that has the method `conditioned(given)`."""
    method = getattr(preconditioning, "conditioned", None)
    return preconditioning if method is None else method(given)


def checked_preconditioning(own: Any) -> Preconditioning | None:
    """Returns a user's preconditioning, or None, after checking that it has what it needs."""
    has_methods = all(callable(getattr(own, name, None)) for name in ("denoise", "loss"))
    is_value = isinstance(own, Hashable) and not isinstance(own, type)
    if own is None or (has_methods and is_value):
        return own
    raise InputError(
        f"{spell('preconditioning')} must be a hashable object, such as a frozen dataclass, "
        "with the methods denoise(process, F, u_n, n) and loss(process, n, noise, noise_hat); "
        f"got {own!r:.80}."
    )
