"""The shapes of images, their limits, and which axis of an array is which."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hdm_jax.config.images import MAX_CHANNELS
from hdm_jax.data.pictures.errors import BadImageError
from hdm_jax.errors import InputError, check_integer, spell

Shape = tuple[int, int, int]  # height, width, channels
Wanted = tuple[Any, Any, int]  # a shape whose height and width may be None, for an image's own
Layout = Callable[[np.ndarray], np.ndarray]  # from stored rows to (count, height, width, channels)

CHANNELS_LAST, CHANNELS_FIRST, GREY = AXES = "HWC", "CHW", "HW"
FEW_CHANNELS = 4  # An axis no longer than this is more likely channels than a side.
MAX_PIXELS = 80_000_000  # just under the size at which Pillow itself starts to warn
TOO_LARGE = f"past the limit of {MAX_PIXELS:,} pixels"


def check_shape(shape: Any) -> Shape:
    if not isinstance(shape, tuple | list) or len(shape) != 3:
        raise InputError(f"shape must be (height, width, channels); got {shape!r}.")
    size, depth = f"shape ({spell('data.image_size')})", f"shape ({spell('data.channels')})"
    check_integer(f"The height in {size}", shape[0], 1)
    check_integer(f"The width in {size}", shape[1], 1)
    check_integer(f"The channels in {depth}", shape[2], 1, MAX_CHANNELS)
    height, width, channels = map(int, shape)
    if height * width > MAX_PIXELS:
        raise InputError(f"{size} of {height}×{width} is {TOO_LARGE}. Use a smaller size.")
    return height, width, channels


def check_wanted(shape: Any) -> Wanted:
    """Checks a shape whose height and width may both be None."""
    if isinstance(shape, tuple | list) and len(shape) == 3 and shape[0] is shape[1] is None:
        return None, None, check_shape((1, 1, shape[2]))[2]
    return check_shape(shape)


def check_limits(height: int, width: int, channels: int = 1) -> None:
    if height * width > MAX_PIXELS:
        raise BadImageError(f"at {height}×{width} it is {TOO_LARGE}; shrink it first")
    if channels > MAX_CHANNELS:
        raise BadImageError(f"it is past the limit of {MAX_CHANNELS:,} channels")


def channels_last(
    image: np.ndarray, axes: str | None = None, wanted: Wanted | None = None
) -> np.ndarray:
    """Arranges an array that is one image as (height, width, channels)."""
    if image.ndim not in (2, 3) or image.dtype.kind not in "buif" or not image.size:
        raise BadImageError(f"it is a {image.dtype} array of shape {image.shape}, not an image")
    if image.ndim == 2:
        image = image[..., None]
    elif _has_channels_first(image.shape, axes, wanted, "An image"):
        image = image.transpose(1, 2, 0)
    check_limits(*image.shape)
    return image


def as_images(
    rows: np.ndarray, axes: str | None, wanted: Wanted | None, labelled: bool, origin: str
) -> Layout:
    """Finds from the first `rows` of an array how to arrange any of them as images."""
    row, is_real = rows.shape[1:], rows.dtype.kind in "buif"
    if is_real and len(row) == 3:
        is_first = _has_channels_first(row, axes, wanted, f"Each image of {origin}")
        return lambda rows: rows.transpose(0, 2, 3, 1) if is_first else rows
    if is_real and len(row) == 2:
        if not (labelled or axes == GREY or wanted == (*row, 1)):
            _refuse_one_image(row, wanted, origin)
        return lambda rows: rows[..., None]
    if is_real and len(row) == 1 and (layout := _unflattened(rows, axes, wanted, labelled)):
        return layout
    raise InputError(
        f"{origin} holds {rows.dtype} rows of shape {row}. Save real numbers as (count, height, "
        "width) or (count, height, width, channels)."
    )


def _has_channels_first(
    stored: tuple[int, ...], axes: str | None, wanted: Wanted | None, subject: str
) -> bool:
    if axes in (CHANNELS_FIRST, CHANNELS_LAST):
        return axes == CHANNELS_FIRST
    first, middle, last = stored
    signs: list[Callable[[int, int, int], bool]] = [  # the strongest first
        lambda height, width, channels: (height, width, channels) == wanted,
        lambda height, width, channels: wanted is not None and channels == wanted[2],
        lambda height, width, channels: channels in (1, 3),
        lambda height, width, channels: channels <= FEW_CHANNELS or channels < height == width,
    ]
    for is_likely in signs:
        if is_likely(first, middle, last):
            return False
        if is_likely(middle, last, first):
            return True
    raise InputError(
        f"{subject} has the shape {stored}, and either end could hold the channels. Set "
        f"{spell('data.axes', CHANNELS_LAST)} for {last} channels of {first}×{middle}, or "
        f"{spell('data.axes', CHANNELS_FIRST)} for {first} channels of {middle}×{last}."
    )


def _refuse_one_image(row: tuple[int, ...], wanted: Wanted | None, origin: str) -> None:
    height, width = row
    could_be_channels = width <= FEW_CHANNELS or (wanted is not None and width == wanted[2])
    if could_be_channels and height > max(width, FEW_CHANNELS):
        raise InputError(
            f"{origin} could be one image with {width} channel(s), or grey images only {width} "
            f"pixel(s) wide. Save images[None] for the one, or set {spell('data.axes', GREY)} for "
            "the other."
        )


def _unflattened(
    rows: np.ndarray, axes: str | None, wanted: Wanted | None, labelled: bool
) -> Layout | None:
    """Reads square images, one to a row. Without labels, such a table could be one image."""
    length = rows.shape[1]
    channels = 3 if length == 3 * math.isqrt(length // 3) ** 2 else 1
    side = math.isqrt(length // channels)
    is_expected = channels == 3 and (side in (32, 64) or wanted == (side, side, 3))
    if side < 2 or channels * side**2 != length or not (labelled or is_expected or axes):
        return None

    def planar(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(-1, channels, side, side).transpose(0, 2, 3, 1)

    def interleaved(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(-1, side, side, channels)

    if axes:
        return planar if axes == CHANNELS_FIRST else interleaved
    # The wrong reading scrambles neighbours. Planes are the convention, so they win a close call.
    return interleaved if _roughness(interleaved(rows)) < 0.8 * _roughness(planar(rows)) else planar


def _roughness(images: np.ndarray) -> float:
    values = np.nan_to_num(images.astype(np.float64), posinf=0, neginf=0)
    return sum(float(np.abs(np.diff(values, axis=axis)).mean()) for axis in (1, 2))
