"""Decodes image files, whatever their format, mode, depth and orientation."""

import contextlib
import errno
import io
import math
import os
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageFile, UnidentifiedImageError

from hdm_jax.data.pixels import MAX_PIXELS, Shape, check_shape, fit_array, fit_picture
from hdm_jax.errors import InputError

FORMATS = ("JPEG", "PNG", "WebP", "BMP", "TIFF", "GIF")
SIGNATURE = re.compile(
    rb"\xff\xd8\xff|\x89PNG|RIFF....WEBP|BM....\0\0\0\0|II[*+]\0|MM\0[*+]|GIF8[79]a", re.DOTALL
)
SIGNATURE_BYTES = 12

# EXIF orientations, as the turn that displays the picture upright. From 5 on, the sides swap.
UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


class BadImageError(InputError):
    """One image cannot be used. The message gives the reason; the caller knows the name."""


def read_image(path: str | os.PathLike[str], shape: Shape) -> np.ndarray:
    """Reads an image file as float32 in [0, 1].

    The image is turned upright, composited on white, resized with antialiasing until it covers
    `shape`, and cropped to its centre.

    Args:
        path: A JPEG, PNG, WebP, BMP, TIFF or GIF file of at most 80 million pixels.
        shape: (height, width, channels) of the result, with 1 or 3 channels.
    """
    shape = check_shape(shape)
    with _image_file(path) as file:
        return decode(file, shape)


def image_size(path: str | os.PathLike[str]) -> tuple[int, int]:
    """Returns (height, width) as displayed, after EXIF rotation, without decoding the pixels."""
    with _image_file(path) as file:
        return displayed_size(file)


def displayed_size(file: Path | bytes) -> tuple[int, int]:
    """Like `image_size`, for a file or its contents. Raises `BadImageError`."""
    with _open_picture(file) as picture:
        width, height = picture.size
        return (width, height) if _orientation(picture) >= 5 else (height, width)


def read_opacity(path: str | os.PathLike[str]) -> np.ndarray:
    """Returns (height, width) values from 0, transparent, to 255, turned as `read_image` turns."""
    with _image_file(path) as file, _open_picture(file) as stored:
        orientation = _orientation(stored)
        _match_transparent_colour_to_pixels(stored)
        alpha = stored.convert("RGBA").getchannel("A")
        return np.asarray(
            alpha.transpose(UPRIGHT[orientation]) if orientation in UPRIGHT else alpha
        )


def decode(file: Path | bytes, shape: Shape) -> np.ndarray:
    """Like `read_image`, for a file or its contents. Raises `BadImageError`."""
    with _open_picture(file) as stored:
        orientation = _orientation(stored)
        _draft(stored, shape, sideways=orientation >= 5)
        _match_transparent_colour_to_pixels(stored)
        stored.load()
        picture = stored.transpose(UPRIGHT[orientation]) if orientation in UPRIGHT else stored
        if picture.mode.startswith(("I", "F")):  # Pillow's own conversion would clip these.
            return fit_array(_deep_grey_pixels(picture), shape)
        return fit_picture(picture, shape)


@contextlib.contextmanager
def _image_file(path: Any) -> Iterator[Path]:
    """Checks a path from the user, and adds it to any complaint about the image."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name an image file; got a {type(path).__name__}.")
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(f"The image {file} does not exist. Check the path.")
    if not file.is_file():
        raise InputError(f"{file} is not a file. Give the path of one image.")
    try:
        yield file
    except BadImageError as error:
        raise InputError(f"Cannot read the image {file}: {error}.") from None


@contextlib.contextmanager
def _open_picture(file: Path | bytes) -> Iterator[ImageFile.ImageFile]:
    """Reads the header, and turns whatever goes wrong in decoding into `BadImageError`."""
    too_large = f"past the limit of {MAX_PIXELS:,} pixels; shrink it first"
    try:
        with (
            io.BytesIO(file) if isinstance(file, bytes) else file.open("rb") as stream,
            Image.open(stream, formats=FORMATS) as picture,
        ):
            if picture.height * picture.width > MAX_PIXELS:
                raise BadImageError(f"at {picture.height}×{picture.width} it is {too_large}")
            yield picture
    except BadImageError:
        raise
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise BadImageError(f"it is {too_large}") from None
    except UnidentifiedImageError:
        raise BadImageError(f"it is empty, damaged, or not one of {', '.join(FORMATS)}") from None
    except PermissionError as error:
        raise BadImageError(f"it cannot be opened ({error.strerror})") from None
    except Exception as error:  # Pillow's decoders raise many types for damaged files.
        if may_be_temporary(error):
            raise
        raise BadImageError(f"it is truncated or damaged ({error})") from None


def may_be_temporary(error: Exception) -> bool:
    """Tells faults of the machine from faults of a file. Skipping the former would not repeat."""
    if isinstance(error, OSError):
        # EINVAL is the system's answer when a damaged header asks for a negative seek.
        return error.errno not in (None, errno.ENOENT, errno.EACCES, errno.ELOOP, errno.EINVAL)
    return isinstance(error, MemoryError)


def _orientation(picture: Image.Image) -> int:
    if picture.format == "TIFF":  # Pillow turns these upright itself.
        return 1
    try:
        # The base method reads only the header. PNG's override decodes the whole file.
        orientation = Image.Image.getexif(picture).get(ExifTags.Base.Orientation)
    except (SyntaxError, ValueError, struct.error):  # Broken metadata does not spoil the pixels.
        return 1
    return int(orientation) if orientation in UPRIGHT else 1


def _draft(picture: Image.Image, shape: Shape, sideways: bool) -> None:
    """Lets a large JPEG decode at reduced scale, leaving a factor of 2 for antialiasing."""
    height, width = (shape[1], shape[0]) if sideways else shape[:2]
    scale = 2 * max(height / picture.height, width / picture.width)
    if scale < 1:
        picture.draft(None, (math.ceil(picture.width * scale), math.ceil(picture.height * scale)))


def _match_transparent_colour_to_pixels(picture: ImageFile.ImageFile) -> None:
    """Pillow rescales a PNG's pixels to 8 bits, but leaves its tRNS colour at the file's depth."""
    colour = picture.info.get("transparency")
    if picture.format != "PNG" or colour is None:
        return
    stored_mode = picture.tile[0][3]
    if stored_mode == "RGB;16B":
        picture.info["transparency"] = tuple(value >> 8 for value in colour)
    elif stored_mode in ("L;2", "L;4"):
        white = 3 if stored_mode == "L;2" else 15
        picture.info["transparency"] = colour * 255 // white if colour <= white else colour


def _deep_grey_pixels(picture: Image.Image) -> np.ndarray:
    values = np.asarray(picture)
    white = 1 if picture.mode == "F" else 65535
    if not (values.min() >= 0 and values.max() <= white):
        raise BadImageError(f"its values lie outside 0 to {white}; save it with 8 or 16 bits")
    pixels = values.astype(np.float32) / np.float32(white)
    if "transparency" in picture.info:
        pixels[values == picture.info["transparency"]] = 1
    return pixels[..., None]
