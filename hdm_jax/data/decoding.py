"""From a stored image to pixels of one shape, and the choices that hold for a whole set."""

import contextlib
import dataclasses
import math

import numpy as np
from PIL import Image

from hdm_jax.data import profiles
from hdm_jax.data.depth import is_deep_colour, is_deep_grey, stored_values
from hdm_jax.data.faults import BadImageError
from hdm_jax.data.formats import Record, open_record
from hdm_jax.data.orientation import is_sideways, upright
from hdm_jax.data.pixels import Shape, alpha_warning, fit_array, fit_picture
from hdm_jax.data.ranges import EIGHT_BITS, SIXTEEN_BITS, Extremes, scaled, usual_range
from hdm_jax.data.request import Request, ValueRange


@dataclasses.dataclass(frozen=True)
class Decoding:
    """Black and white in 8-bit images and in deeper ones, where None is what their type means."""

    byte_range: ValueRange = EIGHT_BITS
    deep_range: ValueRange | None = None
    colour_profiles: bool = True

    def range_of(self, values: np.ndarray) -> ValueRange:
        if values.dtype == np.uint8:
            return self.byte_range
        if self.deep_range:
            return self.deep_range
        low, high = usual_range(values.dtype) or SIXTEEN_BITS
        if values.min() < low or values.max() > high:
            raise BadImageError(f"its values lie outside {low:g} to {high:g}, unlike the others'")
        return low, high


def decode(file: Record, shape: Shape, decoding: Decoding | None = None) -> np.ndarray:
    """Like `read_image`, for any record. Raises `BadImageError`."""
    decoding = decoding or Decoding()
    with open_record(file, shape) as opened:
        if isinstance(opened, np.ndarray):
            return fit_array(scaled(opened, decoding.range_of(opened)), shape)
        if _fits_in_bytes(opened, shape, decoding):
            if opened is not file:  # A caller's own picture must stay as it is.
                _draft(opened, shape)
                match_transparent_colour_to_pixels(opened)
            picture = upright(opened)
            is_managed = decoding.colour_profiles
            return fit_picture(profiles.in_srgb(picture) if is_managed else picture, shape)
        values = stored_values(opened, file)
        if values.shape[2] == 2 and shape[2] > 2:  # grey and alpha
            values = values[..., [0, 0, 0, 1]]
        pixels = scaled(values, decoding.range_of(values))
        if values.dtype != np.uint8 and "transparency" in opened.info:
            pixels[(values == opened.info["transparency"]).all(axis=2)] = 1
        return fit_array(pixels, shape)


def own_shape(file: Record) -> Shape:
    """(height, width, channels) as displayed, without a picture's alpha or decoding its pixels."""
    with open_record(file) as opened:
        if isinstance(opened, np.ndarray):
            return opened.shape
        width, height = opened.size[::-1] if is_sideways(opened) else opened.size
        is_grey = opened.mode in ("1", "L", "LA") or is_deep_grey(opened)
        return height, width, 1 if is_grey else 3


class Evidence:
    """What a sample of a set's images shows about how to decode them all."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self.extremes: dict[str, Extremes] = {}  # by type, leaving out 8-bit pictures
        self.value_range = EIGHT_BITS
        self._bands: set[int] = set()
        self._has_profiles = False

    def add(self, record: Record) -> None:
        with contextlib.suppress(BadImageError), open_record(record, self._request.shape) as opened:
            if isinstance(opened, np.ndarray):
                self._bands.add(opened.shape[2])
                self._add_values(opened)
                return
            self._has_profiles |= profiles.needs_conversion(opened)
            if is_deep_grey(opened) or is_deep_colour(opened):
                values = stored_values(opened, record)
                # An opaque alpha channel would pass for white.
                has_alpha = values.shape[2] in (2, 4) and self._request.channels not in (2, 4)
                self._add_values(values[..., :-1] if has_alpha else values)

    def settle(self, origin: str) -> Decoding:
        """In a set of mixed depths, a given range is that of the deep images."""
        request = self._request
        deep = [found for found in self.extremes.values() if found.dtype != np.uint8]
        for bands in self._bands:
            if warning := alpha_warning(origin, bands, request.channels):
                request.findings.warnings.append(warning)
        kinds = deep or self.extremes.values()
        ranges = [extremes.settle(origin, request) for extremes in kinds]
        self.value_range = ranges[0] if ranges else request.value_range or EIGHT_BITS
        # Unless it must be scaled otherwise, an image that does not fit its type is then bad.
        unusual = [r for r, e in zip(ranges, kinds, strict=True) if r != usual_range(e.dtype)]
        deep_range = request.value_range or (unusual[0] if unusual and len(kinds) == 1 else None)
        byte_range = EIGHT_BITS if deep else self.value_range
        return Decoding(byte_range, deep_range, request.colour_profiles)

    def departures(self, decoding: Decoding) -> list[str]:
        """What `decoding` does beyond taking values as their type means them, for a fingerprint."""
        findings, departures = self._request.findings, []
        usual = {usual_range(found.dtype) for found in self.extremes.values()} - {EIGHT_BITS}
        if decoding.byte_range != EIGHT_BITS or (
            decoding.deep_range and usual - {decoding.deep_range}
        ):
            departures.append(f"{decoding.byte_range} {decoding.deep_range}")
            findings.misread("scaled image files by their type, whatever their range of values")
        if self._has_profiles and decoding.colour_profiles:
            departures.append("sRGB")
            findings.misread("ignored colour profiles", "data.colour_profiles", False)
        return departures

    def _add_values(self, values: np.ndarray) -> None:
        kind = "float" if values.dtype.kind == "f" else values.dtype.name
        self.extremes.setdefault(kind, Extremes(values.dtype)).add(values)


def match_transparent_colour_to_pixels(picture: Image.Image) -> None:
    """Pillow rescales a PNG's pixels to 8 bits, but leaves its tRNS colour at the file's depth."""
    colour = picture.info.get("transparency")
    if picture.format != "PNG" or colour is None:
        return
    stored_mode = picture.tile[0][3]  # type: ignore[attr-defined]
    if stored_mode == "RGB;16B":
        picture.info["transparency"] = tuple(value >> 8 for value in colour)
    elif stored_mode in ("L;2", "L;4"):
        white = 3 if stored_mode == "L;2" else 15
        picture.info["transparency"] = colour * 255 // white if colour <= white else colour


def _fits_in_bytes(picture: Image.Image, shape: Shape, decoding: Decoding) -> bool:
    """Whether Pillow's own 8-bit conversion is right. It would clip deep grey."""
    if is_deep_colour(picture):
        return decoding.deep_range in (None, SIXTEEN_BITS) and shape[2] in (1, 3)
    return not is_deep_grey(picture) and decoding.byte_range == EIGHT_BITS


def _draft(picture: Image.Image, shape: Shape) -> None:
    """Lets a large JPEG decode at reduced scale, leaving a factor of 2 for antialiasing."""
    height, width = (shape[1], shape[0]) if is_sideways(picture) else shape[:2]
    scale = 2 * max(height / picture.height, width / picture.width)
    if scale < 1 and picture.format in ("JPEG", "MPO"):
        picture.draft(None, (math.ceil(picture.width * scale), math.ceil(picture.height * scale)))
