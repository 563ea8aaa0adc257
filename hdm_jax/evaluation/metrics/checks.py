"""What every metric requires of its features."""

import numpy as np
from numpy.typing import ArrayLike

from hdm_jax.errors import InputError


def checked_features(name: str, features: ArrayLike, fewest: int) -> np.ndarray:
    try:
        array = np.asarray(features)
    except ValueError:
        raise InputError(
            f"{name} must have rows of one length. For the Fréchet distance, give a mean and a "
            "covariance as Statistics(mu, sigma)."
        ) from None
    if array.ndim != 2 or array.dtype.kind not in "fiu" or not array.shape[1]:
        raise InputError(
            f"{name} must be numbers of shape (count, dimensions); got {array.dtype} of shape "
            f"{array.shape}."
        )
    if len(array) < fewest:
        raise InputError(f"{name} must have at least {fewest} rows; got {len(array)}.")
    if not np.isfinite([array.min(), array.max()]).all():
        raise InputError(f"{name} holds NaN or infinite values. Check the images behind them.")
    return array


def check_same_space(a: int, b: int) -> None:
    if a != b:
        raise InputError(
            f"One side has {a} dimensions and the other {b}. Use one feature network for both."
        )
