"""Which axes of an array are height, width and channels."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hdm_jax.config.images import MAX_CHANNELS
from hdm_jax.data.errors import BadImageError, unusable
from hdm_jax.data.options import CHANNELS_FIRST, CHANNELS_LAST, GREY, MAX_PIXELS, DataOptions, Shape
from hdm_jax.data.source import Notes, misreading, warning
from hdm_jax.errors import spell

Layout = Callable[[np.ndarray], np.ndarray]  # from stored rows to (count, height, width, channels)

FEW_CHANNELS = 4  # An axis no longer than this is more likely channels than a side.


class ChannelsLast(np.ndarray):
    """Marks an image whose axes are known to be (height, width, channels)."""


def find_layout(
    first: np.ndarray, options: DataOptions, labelled: bool, found: str
) -> tuple[Layout, Notes]:
    """Finds the axes of an array from its `first` few rows. `found` describes it in errors."""
    if first.dtype.kind in "buif":
        if first.ndim == 4:
            is_first, notes = channel_order(first.shape[1:], options, found)
            return _moved if is_first else _as_stored, notes
        if first.ndim == 3:
            _refuse_one_image(
                first.shape[1:], options.shape, labelled or options.axes == GREY, found
            )
            return lambda rows: rows[..., None], Notes()
        if first.ndim == 2 and (flat := _flat_layout(first, options, labelled)):
            return flat, Notes()
    raise unusable(
        f"{found}. Save real numbers as (count, height, width) or (count, height, width, channels)."
    )


def channel_order(stored: tuple[int, ...], options: DataOptions, found: str) -> tuple[bool, Notes]:
    """Tells whether an image of three axes has its channels first, or asks if that is unclear."""
    guess, (first, middle, last) = _has_channels_first(stored, options.shape), stored
    old = CHANNELS_FIRST if guess else CHANNELS_LAST
    if options.axes in (CHANNELS_FIRST, CHANNELS_LAST):
        notes = misreading(f"took the axes of {stored} for {old}", "data.axes", old, "0.2")
        return options.axes == CHANNELS_FIRST, Notes() if options.axes == old else notes
    channels, *sides = stored if guess else stored[::-1]
    is_vouched_for = options.shape == ((middle, last, first) if guess else stored) or (
        channels == options.channels != sides[1]
    )
    is_shortest = channels < min(sides)
    is_usual = is_shortest and (channels <= FEW_CHANNELS or sides[0] == sides[1])
    if is_vouched_for or is_usual or channels in (1, 3):
        return guess, Notes()
    choice = (
        f"{spell('data.axes', CHANNELS_LAST)} for {last} channels of {first}×{middle}, or "
        f"{spell('data.axes', CHANNELS_FIRST)} for {first} channels of {middle}×{last}"
    )
    if is_shortest or first == middle == last:
        return guess, warning(f"{found}, whose axes are taken for {old}. To be sure, set {choice}.")
    raise unusable(
        f"{found}, and either end could hold the channels. Set {choice}. Version 0.2 took {old}."
    )


def arranged(image: Any, options: DataOptions) -> Any:
    """Applies `data.axes` to an array that is one image, where its shape alone would mislead."""
    if options.axes not in (CHANNELS_FIRST, CHANNELS_LAST) or getattr(image, "ndim", 0) != 3:
        return image
    is_first = options.axes == CHANNELS_FIRST
    if _has_channels_first(image.shape, options.shape) == is_first:
        return image
    return (image.transpose(1, 2, 0) if is_first else image).view(ChannelsLast)


def one_image(values: np.ndarray, wanted: Shape | None) -> np.ndarray:
    """Arranges an array that is known to be a single image as (height, width, channels)."""
    if values.ndim not in (2, 3) or values.dtype.kind not in "buif" or not values.size:
        raise BadImageError(f"it is a {values.dtype} array of shape {values.shape}, not an image")
    if values.ndim == 2:
        values = values[..., None]
    elif not isinstance(values, ChannelsLast) and _has_channels_first(values.shape, wanted):
        values = values.transpose(1, 2, 0)
    if excess := past_limits(values.shape):
        raise BadImageError(f"it is {excess}")
    return np.asarray(values)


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
            f"{width} pixel(s) wide. Save images[None] for the one, or set "
            f"{spell('data.axes', GREY)} for the other."
        )


def _flat_layout(first: np.ndarray, options: DataOptions, labelled: bool) -> Layout | None:
    """Reads square images, one to a row. Without labels, such a table could be one image."""
    width = first.shape[1]
    channels = 3 if width == 3 * math.isqrt(width // 3) ** 2 else 1
    side = math.isqrt(width // channels)
    is_expected = channels == 3 and (side in (32, 64) or options.shape == (side, side, 3))
    if side < 2 or channels * side**2 != width or not (labelled or is_expected or options.axes):
        return None

    def planar(rows: np.ndarray) -> np.ndarray:
        return _moved(rows.reshape(-1, channels, side, side))

    def interleaved(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(-1, side, side, channels)

    if options.axes:
        return planar if options.axes == CHANNELS_FIRST else interleaved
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
