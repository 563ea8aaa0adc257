"""The values of a picture at the depth that its file stores them in."""

import sys

import numpy as np
from PIL import Image

from hdm_jax.data.formats import Record, open_record
from hdm_jax.data.orientation import upright

# Pillow keeps the high byte of 16-bit colour. Told the opposite byte order, it keeps the low one.
OPPOSITE = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}


def is_deep_grey(picture: Image.Image) -> bool:
    return picture.mode.startswith(("I", "F"))


def is_deep_colour(picture: Image.Image) -> bool:
    """Only a picture that is not loaded yet can tell."""
    bands, _, depth = _raw_mode(picture).partition(";")
    is_colour = bands in ("RGB", "RGBA", "RGBX", "LA") and picture.format in ("PNG", "TIFF")
    return is_colour and depth in ("16B", "16L", "16N")


def stored_values(picture: Image.Image, record: Record) -> np.ndarray:
    """(height, width, channels), upright. `picture` is `record`, opened and not yet loaded."""
    if is_deep_colour(picture) and not isinstance(record, Image.Image):
        return _deep_colour(picture, record)
    if not is_deep_grey(picture):
        mode = "RGBA" if picture.has_transparency_data else "RGB"
        return np.asarray(upright(picture).convert(mode))
    values = np.asarray(upright(picture))[..., None]
    # Many programs, and older Pillows, widen 16-bit values to 32 bits.
    is_widened = picture.mode == "I" and values.min() >= 0 and values.max() < 2**16
    return values.astype(np.uint16) if is_widened else values


def _deep_colour(picture: Image.Image, record: Record) -> np.ndarray:
    raw_mode = _raw_mode(picture)
    if raw_mode == "LA;16B":  # Its four bytes a pixel can be read as they lie.
        return _decoded_as(picture, "RGBA").view(">u2").astype(np.uint16)
    high = _decoded_as(picture, raw_mode).astype(np.uint16)
    with open_record(record, (1, 1, 3)) as again:
        assert isinstance(again, Image.Image)
        return high << 8 | _decoded_as(again, raw_mode[:-1] + OPPOSITE[raw_mode[-1]])


def _decoded_as(picture: Image.Image, raw_mode: str) -> np.ndarray:
    tiles = picture.tile  # type: ignore[attr-defined]
    for index, tile in enumerate(tiles):
        arguments = raw_mode if isinstance(tile.args, str) else (raw_mode, *tile.args[1:])
        tiles[index] = tile._replace(args=arguments)
    return np.asarray(upright(picture))


def _raw_mode(picture: Image.Image) -> str:
    tiles = getattr(picture, "tile", None)
    arguments = tiles[0][3] if tiles else ""
    raw_mode = arguments[0] if isinstance(arguments, tuple) and arguments else arguments
    return raw_mode if isinstance(raw_mode, str) else ""
