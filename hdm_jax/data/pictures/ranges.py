"""Which stored values are black and white. Arrays and image files follow the same rules."""

import math
from typing import Any

import numpy as np

from hdm_jax.data.pictures.errors import BadImageError
from hdm_jax.errors import InputError, check_number, spell

ValueRange = tuple[Any, ...]  # (low, high), or one such pair for each channel

UNIT, SIGNED, EIGHT_BITS, SIXTEEN_BITS = (0.0, 1.0), (-1.0, 1.0), (0.0, 255.0), (0.0, 65535.0)


class AmbiguousRangeError(InputError):
    """Nothing says which values are black and white. `found` describes the values."""

    def __init__(self, message: str, found: str = "") -> None:
        super().__init__(message)
        self.found = found


def check_value_range(value_range: Any) -> ValueRange | None:
    if value_range is None:
        return None
    is_list = isinstance(value_range, tuple | list) and len(value_range) > 0
    if is_list and all(isinstance(pair, tuple | list) for pair in value_range):
        pairs = tuple(map(_check_pair, value_range))
        return pairs if len(pairs) > 1 else pairs[0]
    return _check_pair(value_range)


def described(value_range: ValueRange) -> str:
    """Spells a range as "0 to 255", or the range of each channel in turn."""
    return " and ".join(f"{low:g} to {high:g}" for low, high in np.reshape(value_range, (-1, 2)))


def extremes(values: np.ndarray) -> tuple[float, float]:
    """Returns the least and the most of the finite values."""
    if values.dtype.kind == "f" and not (is_finite := np.isfinite(values)).all():
        values = values[is_finite]
    return (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)


def usual_range(dtype: np.dtype) -> ValueRange | None:
    """Returns the range that a type means when nothing says otherwise."""
    if dtype.kind in "bf":
        return UNIT
    return {1: EIGHT_BITS, 2: SIXTEEN_BITS}.get(dtype.itemsize) if dtype.kind == "u" else None


def evident_range(dtype: np.dtype, least: float, most: float, origin: str) -> ValueRange:
    """Returns the range that such values plainly have, or else asks for it."""
    usual = usual_range(dtype)
    if dtype.kind == "f" and -1 <= least <= -0.5 and most <= 1:  # Less may be [0, 1]'s overshoot.
        return SIGNED
    is_mask = usual == EIGHT_BITS and most == 1
    has_fewer_bits = usual == SIXTEEN_BITS and 0 < most < 2**14
    if usual and usual[0] <= least and most <= usual[1] and not (is_mask or has_fewer_bits):
        return usual
    found = f"{origin} holds {dtype.name} values from {least:g} to {most:g}"
    raise AmbiguousRangeError(
        f"{spell('data.value_range')} is needed: {found}, so black and white are ambiguous. Give "
        f"them, as in {spell('data.value_range', likely_range(least, most))}. For physical "
        "fields, use the `fields` config.",
        found,
    )


def likely_range(least: float, most: float) -> tuple[float, float]:
    """Returns a round range that holds these values, such as that of 12 bits."""
    if least < 0 or most <= 1:
        return math.floor(min(least, 0)), math.ceil(max(most, 1))
    bits = math.ceil(most).bit_length()
    return 0, 2 ** max(8, bits + bits % 2) - 1


def scaled(values: np.ndarray, value_range: ValueRange) -> np.ndarray:
    """Scales `values` to float32 in [0, 1], and clips them to it."""
    low, high = np.reshape(value_range, (-1, 2)).T
    if len(low) not in (1, values.shape[-1]):
        raise InputError(
            f"{spell('data.value_range')} has {len(low)} ranges, for an image of "
            f"{values.shape[-1]} channel(s). Give one for each."
        )
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise BadImageError("it holds NaN or infinite values, which only physical fields may")
    # Single precision would lose a narrow range that lies far from zero.
    exact = np.float64 if (abs(low) > 256 * (high - low)).any() else np.float32
    pixels = (values.astype(exact) - low.astype(exact)) / (high - low).astype(exact)
    return pixels.clip(0, 1).astype(np.float32, copy=False)


def unscaled(pixels: np.ndarray, value_range: ValueRange, dtype: np.dtype) -> np.ndarray:
    """Undoes `scaled`, to the nearest value of a type."""
    exact = np.float32 if dtype.itemsize <= 2 else np.float64
    low, high = np.reshape(value_range, (-1, 2)).T.astype(exact)
    values = low + pixels * (high - low)
    if dtype.kind in "ui":
        return values.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)
    return values > 0.5 if dtype.kind == "b" else values.astype(dtype)


def _check_pair(pair: Any) -> tuple[float, float]:
    setting = spell("data.value_range")
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(
            f"{setting} must be (low, high) or None, or one such pair for each channel; got "
            f"{pair!r}."
        )
    low, high = pair
    check_number(f"The low end of {setting}", low, -math.inf, ends="()")
    check_number(f"The high end of {setting}", high, low, ends="()")
    return float(low), float(high)
