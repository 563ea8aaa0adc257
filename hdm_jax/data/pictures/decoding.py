"""From a stored image to pixels of one shape, in one way for all the images of a source."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable

import numpy as np
from PIL import Image

from hdm_jax.data.pictures import colour, ranges
from hdm_jax.data.pictures.errors import BadImageError
from hdm_jax.data.pictures.fitting import fit_picture, fit_values
from hdm_jax.data.pictures.formats import Stored, loaded, opened
from hdm_jax.data.pictures.ranges import EIGHT_BITS, SIGNED, SIXTEEN_BITS, ValueRange
from hdm_jax.data.pictures.raster import Raster, as_raster, orientation_of, upright
from hdm_jax.data.pictures.shapes import Wanted
from hdm_jax.errors import InputError, spell


@dataclasses.dataclass(frozen=True)
class Decoding:
    """How stored values become pixels. By default, each type has its usual range.

    Attributes:
        value_range: The stored values of black and white. Among mixed depths, the deep images'.
        is_given: Whether the user chose that range, and so asked for the rest to be clipped.
        is_deep: Whether the range is that of deep images, which leaves 8 bits their own.
        colour_profiles: Whether embedded profiles are converted to sRGB.
        axes: The order of the axes in a .npy file, if the user gave it.
        own_units: Whether values are neither scaled nor converted, with NaN in missing cells.
    """

    value_range: ValueRange = EIGHT_BITS
    is_given: bool = False
    is_deep: bool = False
    colour_profiles: bool = True
    axes: str | None = None
    own_units: bool = False

    @property
    def keeps_bytes(self) -> bool:
        return self.is_deep or self.value_range == EIGHT_BITS

    def range_of(self, values: np.ndarray) -> ValueRange:
        if values.dtype == np.uint8 and self.keeps_bytes:
            return EIGHT_BITS
        if self.is_given:
            return self.value_range
        is_signed = values.dtype.kind == "f" and self.value_range == SIGNED
        low, high = SIGNED if is_signed else ranges.usual_range(values.dtype) or SIXTEEN_BITS
        least, most = ranges.extremes(values)
        if least < low or most > high:
            raise InputError(
                f"An image holds values from {least:g} to {most:g}, outside the others' {low:g} to "
                f"{high:g}. Give the values of black and white as {spell('data.value_range')}."
            )
        return low, high


def choose_decoding(
    sample: Iterable[Stored],
    origin: str,
    wanted: Wanted | None = None,
    *,
    value_range: ValueRange | None = None,
    colour_profiles: bool = True,
    axes: str | None = None,
    own_units: bool = False,
) -> Decoding:
    """Chooses how to decode a source from a `sample`, in which an array may be many images."""
    if own_units:
        return Decoding(ranges.UNIT, axes=axes, own_units=True)
    seen: dict[np.dtype, list[float]] = {}  # the extremes of each type, except in 8-bit pictures
    for stored in sample:
        with contextlib.suppress(BadImageError):
            if (values := stored_values(stored, wanted, axes)) is not None:
                dtype = np.dtype("float32" if values.dtype.kind == "f" else values.dtype.name)
                seen.setdefault(dtype, []).extend(ranges.extremes(values))
    deep = {dtype: ends for dtype, ends in seen.items() if dtype != np.uint8}
    if not (chosen := value_range):
        evident = [
            ranges.evident_range(dtype, min(ends), max(ends), origin)
            for dtype, ends in (deep or seen).items()
        ]
        chosen = SIGNED if SIGNED in evident else next(iter(evident), EIGHT_BITS)
    return Decoding(chosen, bool(value_range), bool(deep), colour_profiles, axes)


def decode(
    stored: Stored, wanted: Wanted, decoding: Decoding, factor: int | None = None
) -> np.ndarray:
    """Decodes an image to the `wanted` shape, or raises `BadImageError`.

    The result is uint8 where that holds it exactly, and otherwise float32 in [0, 1]. One of a pair
    has a `factor`, by which it is larger than the smaller, so that both keep the same part.
    """
    keeps_bytes = decoding.keeps_bytes and not decoding.own_units
    if isinstance(stored, np.ndarray) and keeps_bytes and _is_ready(stored, wanted):
        return stored
    with opened(stored, wanted, decoding.axes) as header:
        image = loaded(header, wanted)
        # A draft shifts the picture by part of a pixel, and a caller's own must stay as it is.
        if isinstance(image, Image.Image) and keeps_bytes and not factor and image is not stored:
            _draft(image, wanted)
        if isinstance(image, Image.Image) and keeps_bytes and wanted[2] in (1, 3):
            image = upright(image)
            image = colour.picture_in_srgb(image) if decoding.colour_profiles else image
            image = fit_picture(colour.picture_with_channels(image, wanted[2]), wanted, factor or 1)
            return np.asarray(image).reshape(image.height, image.width, wanted[2])
        raster = as_raster(image, {2: "LA", 4: "RGBA"}.get(wanted[2]))
    if decoding.own_units:
        return fit_values(_in_own_units(raster, wanted[2]), wanted, factor or 1)
    if keeps_bytes and not raster.profile and _is_ready(raster.bands, wanted):
        return raster.bands
    pixels = ranges.scaled(raster.values, value_range := decoding.range_of(raster.values))
    pixels = colour.pixels_in_srgb(pixels, raster.profile) if decoding.colour_profiles else pixels
    alpha = ranges.opacity(raster.bands[..., -1:], value_range) if raster.has_alpha else None
    pixels = colour.pixels_with_channels(pixels, alpha, wanted[2])
    return fit_values(pixels, wanted, factor or 1).clip(0, 1)  # The filter overshoots at edges.


def as_floats(pixels: np.ndarray) -> np.ndarray:
    """Turns decoded bytes into float32 in [0, 1], and leaves floats as they are."""
    return np.divide(pixels, 255, dtype=np.float32) if pixels.dtype == np.uint8 else pixels


def stored_values(
    stored: Stored, wanted: Wanted | None, axes: str | None = None
) -> np.ndarray | None:
    """Returns the values of any image but an 8-bit picture, whose range is never in doubt."""
    if isinstance(stored, np.ndarray):
        return stored
    with opened(stored, wanted, axes) as header:
        image = loaded(header, wanted)
        return image.values if isinstance(image, Raster) else None


def _is_ready(values: np.ndarray, wanted: Wanted) -> bool:
    own = values.shape
    return values.dtype == np.uint8 and wanted in (own, (None, None, *own[2:]))


def _in_own_units(raster: Raster, channels: int) -> np.ndarray:
    values = raster.values if raster.values.shape[2] == channels else raster.bands
    if values.shape[2] != channels:
        raise colour.channel_misfit(raster.values.shape[2], channels)
    if raster.nodata is not None:
        values = np.where(values == raster.nodata, np.nan, values)
    if np.isinf(values := values.astype(np.float32)).any():
        raise BadImageError("it holds infinite values")
    return values


def _draft(picture: Image.Image, wanted: Wanted) -> None:
    """Lets a large JPEG decode at reduced scale, leaving a factor of 2 for antialiasing."""
    if picture.format not in ("JPEG", "MPO") or wanted[0] is None:
        return
    height, width = wanted[1::-1] if orientation_of(picture) >= 5 else wanted[:2]
    if (scale := 2 * max(height / picture.height, width / picture.width)) < 1:
        picture.draft(None, (math.ceil(picture.width * scale), math.ceil(picture.height * scale)))
