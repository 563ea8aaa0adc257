"""Which axes of an array are height, width and channels."""

import math
from collections.abc import Callable

import numpy as np

from hdm_jax.config.images import MAX_CHANNELS
from hdm_jax.data.faults import BadImageError, unusable
from hdm_jax.data.pixels import MAX_PIXELS, Shape

Layout = Callable[[np.ndarray], np.ndarray]  # from stored rows to (count, height, width, channels)

FEW_CHANNELS = 4  # An axis no longer than this is more likely channels than a side.


def find_layout(first: np.ndarray, wanted: Shape | None, labelled: bool, found: str) -> Layout:
    """Judges from the `first` few rows of an array, which `found` describes for an error."""
    if first.dtype.kind in "buif":
        if first.ndim == 4:
            return _moved if _has_channels_first(first.shape[1:], wanted) else _as_stored
        if first.ndim == 3:
            _refuse_one_image(first.shape[1:], wanted, labelled, found)
            return lambda rows: rows[..., None]
        if first.ndim == 2 and (flat := _flat_layout(first, wanted, labelled)):
            return flat
    raise unusable(
        f"{found}. Save real numbers as (count, height, width) or (count, height, width, channels)."
    )


def one_image(values: np.ndarray, wanted: Shape | None) -> np.ndarray:
    """An array that is known to be a single image, as (height, width, channels)."""
    if values.ndim not in (2, 3) or values.dtype.kind not in "buif" or not values.size:
        raise BadImageError(f"it is a {values.dtype} array of shape {values.shape}, not an image")
    if values.ndim == 2:
        values = values[..., None]
    elif _has_channels_first(values.shape, wanted):
        values = values.transpose(1, 2, 0)
    if excess := past_limits(values.shape):
        raise BadImageError(f"it is {excess}")
    return values


def past_limits(shape: tuple[int, ...]) -> str | None:
    if shape[0] * shape[1] > MAX_PIXELS:
        return f"past the limit of {MAX_PIXELS:,} pixels an image"
    return f"past the limit of {MAX_CHANNELS:,} channels" if shape[2] > MAX_CHANNELS else None


def _has_channels_first(stored: tuple[int, ...], wanted: Shape | None) -> bool:
    first, _, last = stored
    if wanted and stored in (wanted, (wanted[2], *wanted[:2])):
        return stored != wanted
    channels = wanted[2] if wanted else None
    if last <= FEW_CHANNELS or last == channels:
        return False
    return first == channels or first < last


def _refuse_one_image(
    row: tuple[int, ...], wanted: Shape | None, labelled: bool, found: str
) -> None:
    height, width = row
    could_be_channels = width <= FEW_CHANNELS or (wanted is not None and width == wanted[2])
    is_vouched_for = labelled or (wanted is not None and (*row, 1) == wanted)
    if could_be_channels and height > max(width, FEW_CHANNELS) and not is_vouched_for:
        raise unusable(
            f"{found}, which could be one image with {width} channel(s), or grey images only "
            f"{width} pixel(s) wide. Save images[None] for the one, or images[..., None] for the "
            "other."
        )


def _flat_layout(first: np.ndarray, wanted: Shape | None, labelled: bool) -> Layout | None:
    """Square images, one to a row. Without labels, such a table could be one grey image."""
    width = first.shape[1]
    channels = 3 if width == 3 * math.isqrt(width // 3) ** 2 else 1
    side = math.isqrt(width // channels)
    is_expected = channels == 3 and (side in (32, 64) or wanted == (side, side, 3))
    if side < 2 or channels * side**2 != width or not (labelled or is_expected):
        return None

    def planar(rows: np.ndarray) -> np.ndarray:
        return _moved(rows.reshape(-1, channels, side, side))

    def interleaved(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(-1, side, side, channels)

    # The wrong reading scrambles neighbours. Planes are the convention, so they win a close call.
    is_interleaved = _roughness(interleaved(first)) < 0.8 * _roughness(planar(first))
    return interleaved if is_interleaved else planar


def _roughness(images: np.ndarray) -> float:
    values = np.nan_to_num(images.astype(np.float64), posinf=0, neginf=0)
    return sum(float(np.abs(np.diff(values, axis=axis)).mean()) for axis in (1, 2))


def _moved(rows: np.ndarray) -> np.ndarray:
    return rows.transpose(0, 2, 3, 1)


def _as_stored(rows: np.ndarray) -> np.ndarray:
    return rows
