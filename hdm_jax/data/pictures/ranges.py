"""Which stored values are black and white. Arrays and image files follow the same rules."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax.data.pictures.errors import BadImageError
from hdm_jax.errors import InputError, check_number, spell

ValueRange = tuple[Any, ...]  # (low, high), or one such pair for each channel

UNIT, SIGNED, EIGHT_BITS, SIXTEEN_BITS = (0.0, 1.0), (-1.0, 1.0), (0.0, 255.0), (0.0, 65535.0)


class AmbiguousRangeError(InputError):
    """Nothing says which values are black and white."""


def check_value_range(value_range: Any) -> ValueRange | None:
    if value_range is None:
        return None
    setting, ends = spell("data.value_range"), np.array(value_range, object)
    if ends.shape[-1:] != (2,) or ends.ndim > 2:
        raise InputError(
            f"{setting} must be (low, high) or None, or one such pair for each channel; got "
            f"{value_range!r}."
        )
    for low, high in ends.reshape(-1, 2):
        check_number(f"The low end of {setting}", low, -math.inf, ends="()")
        check_number(f"The high end of {setting}", high, low, ends="()")
    pairs = tuple((float(low), float(high)) for low, high in ends.reshape(-1, 2))
    return pairs if len(pairs) > 1 else pairs[0]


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
    raise AmbiguousRangeError(
        f"{spell('data.value_range')} is needed: {origin} holds {dtype.name} values from {least:g} "
        f"to {most:g}, so black and white are ambiguous. Give them, as in "
        f"{spell('data.value_range', _round_range(least, most))}. For physical fields, use the "
        "`fields` config."
    )


def holding(values: np.ndarray) -> ValueRange:
    """Chooses a range that holds the values. An edit goes back through it, so any is safe."""
    least, most = extremes(values)
    if values.dtype.kind == "f" and most > 1:
        return min(least, 0), most
    return EIGHT_BITS if values.dtype == np.uint8 else _round_range(least, most)


def for_model(values: np.ndarray, value_range: ValueRange | None, file: Path) -> ValueRange | None:
    """Returns a model's own range, except for 8-bit pictures and arrays like its samples."""
    if file.suffix != ".npy":
        return None if values.dtype == np.uint8 else value_range
    is_sample = values.dtype.kind == "f" and 0 <= values.min() <= values.max() <= 1
    return None if is_sample else value_range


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
    exact = np.result_type(values.dtype, np.float32)
    pixels = (values.astype(exact) - low.astype(exact)) / (high - low).astype(exact)
    return pixels.clip(0, 1).astype(np.float32, copy=False)


def unscaled(pixels: np.ndarray, value_range: ValueRange, dtype: np.dtype) -> np.ndarray:
    """Undoes `scaled`, to the nearest value of a type."""
    low, high = np.reshape(value_range, (-1, 2)).T.astype(np.result_type(dtype, np.float32))
    values = low + pixels * (high - low)
    if dtype.kind in "ui":
        return values.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)
    return values > 0.5 if dtype.kind == "b" else values.astype(dtype)


def opacity(alpha: np.ndarray, value_range: ValueRange) -> np.ndarray:
    """Returns alpha in [0, 1]. With 12 bits in 16, programs give it either of those ranges."""
    white, most = float(np.max(value_range)), alpha.max()
    opaque = (usual_range(alpha.dtype) or (0, white))[1]
    return scaled(alpha, (0, white if most == white or most > opaque else opaque))


def _round_range(least: float, most: float) -> tuple[float, float]:
    """Returns a round range that holds these values, such as that of 12 bits."""
    if least < 0 or most <= 1:
        return math.floor(min(least, 0)), math.ceil(max(most, 1))
    bits = math.ceil(most).bit_length()
    return 0, 2 ** max(8, bits + bits % 2) - 1
