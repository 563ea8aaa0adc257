"""From one stored image to pixels of one shape."""

import dataclasses
import math

import numpy as np
from PIL import Image

from hdm_jax.data.decode import colour, tiff
from hdm_jax.data.decode.fitting import fit_array, fit_field, fit_picture
from hdm_jax.data.decode.formats import (
    Stored,
    is_deep_colour,
    is_deep_grey,
    is_sideways,
    open_stored,
    open_stream,
    stored_values,
    upright,
)
from hdm_jax.data.decode.ranges import EIGHT_BITS, SIXTEEN_BITS, scaled, usual_range
from hdm_jax.data.errors import BadImageError
from hdm_jax.data.options import ValueRange, Wanted


@dataclasses.dataclass(frozen=True)
class Decoding:
    """Black and white in 8-bit images and in deeper ones, where None is what their type means.

    With `own_units`, values are neither scaled nor converted, and NaN marks a missing cell.
    """

    byte_range: ValueRange = EIGHT_BITS
    deep_range: ValueRange | None = None
    colour_profiles: bool = True
    own_units: bool = False

    def range_of(self, values: np.ndarray) -> ValueRange:
        if values.dtype == np.uint8:
            return self.byte_range
        if self.deep_range:
            return self.deep_range
        low, high = usual_range(values.dtype) or SIXTEEN_BITS
        if values.min() < low or values.max() > high:
            raise BadImageError(f"its values lie outside {low:g} to {high:g}, unlike the others'")
        return low, high


def decode(
    file: Stored, shape: Wanted, decoding: Decoding, factor: int | None = None
) -> np.ndarray:
    """Decodes an image to `shape`, or raises `BadImageError`. `as_floats` takes the result.

    It is uint8 where that holds the image exactly, and otherwise float32 in [0, 1]. One of a
    pair has a `factor`, by which it is larger than the smaller, so that both keep the same part.
    """
    if decoding.own_units:
        return fit_field(_field_values(file, shape), shape, factor or 1)
    with open_stored(file, shape) as opened:
        if isinstance(opened, np.ndarray):
            values = np.asarray(opened)
            if not tiff.needs_white_added(opened, shape[2]):
                return decode_array(values, shape, decoding, factor)
            pixels = scaled(values, decoding.range_of(values))
            on_white = np.minimum(pixels[..., :-1] + (1 - pixels[..., -1:]), 1)
            return fit_array(on_white, shape, factor or 1)
        if _fits_in_bytes(opened, shape, decoding):
            if opened is not file:  # A caller's own picture must stay as it is.
                if shape[0] and not factor:  # A draft shifts the picture by part of a pixel.
                    _draft(opened, shape)
                colour.match_transparent_colour_to_pixels(opened)
            picture = upright(opened)
            picture = colour.in_srgb(picture) if decoding.colour_profiles else picture
            return fit_picture(picture, shape, factor or 1)
        values = stored_values(opened, file)
        if values.shape[2] == 2 and shape[2] > 2:  # grey and alpha
            values = values[..., [0, 0, 0, 1]]
        pixels = scaled(values, decoding.range_of(values))
        if values.dtype != np.uint8 and "transparency" in opened.info:
            pixels[(values == opened.info["transparency"]).all(axis=2)] = 1
        return fit_array(pixels, shape, factor or 1)


def decode_array(
    values: np.ndarray, shape: Wanted, decoding: Decoding, factor: int | None = None
) -> np.ndarray:
    """Decodes stored values of (height, width, channels), as `decode` does a file."""
    if decoding.own_units:
        return fit_field(values, shape, factor or 1)
    is_fitted = shape in (values.shape, (None, None, values.shape[2]))
    if is_fitted and values.dtype == np.uint8 and decoding.byte_range == EIGHT_BITS:
        return values
    return fit_array(scaled(values, decoding.range_of(values)), shape, factor or 1)


def as_floats(pixels: np.ndarray) -> np.ndarray:
    """Turns decoded bytes into float32 in [0, 1], and leaves floats as they are."""
    return np.divide(pixels, 255, dtype=np.float32) if pixels.dtype == np.uint8 else pixels


def _field_values(file: Stored, shape: Wanted) -> np.ndarray:
    """Reads the stored values, with NaN in the cells that a TIFF declares missing."""
    with open_stored(file, shape) as opened:
        if isinstance(opened, np.ndarray):
            values = np.asarray(opened)
        else:
            values = stored_values(opened, file)
            # Grey comes as three equal channels, and alpha counts only if it is asked for.
            channels = 1 if opened.mode in ("1", "L", "LA") else 3
            values = values[..., :channels] if shape[2] == channels else values
        if isinstance(file, np.ndarray | Image.Image):
            return values
        with open_stream(file) as stream:
            fill = tiff.fill_value(stream)
    return values if fill is None else np.where(values == fill, np.nan, values)


def _fits_in_bytes(picture: Image.Image, shape: Wanted, decoding: Decoding) -> bool:
    """Tells whether Pillow's own 8-bit conversion is right. It would clip deep grey."""
    if is_deep_colour(picture):
        return decoding.deep_range in (None, SIXTEEN_BITS) and shape[2] in (1, 3)
    return not is_deep_grey(picture) and decoding.byte_range == EIGHT_BITS


def _draft(picture: Image.Image, shape: Wanted) -> None:
    """Lets a large JPEG decode at reduced scale, leaving a factor of 2 for antialiasing."""
    height, width = (shape[1], shape[0]) if is_sideways(picture) else shape[:2]
    scale = 2 * max(height / picture.height, width / picture.width)
    if scale < 1 and picture.format in ("JPEG", "MPO"):
        picture.draft(None, (math.ceil(picture.width * scale), math.ceil(picture.height * scale)))
