"""Brings real fields to the variables, cells and units of those that they meet."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hdm_jax.errors import InputError


def aligner(
    metadata: Any, shape: Any, like_metadata: Any, like_shape: Any, what: str
) -> Callable[[np.ndarray], np.ndarray]:
    if shape != like_shape:
        raise InputError(f"The reference has a grid of {shape}, and {what} one of {like_shape}.")
    return np.asarray
