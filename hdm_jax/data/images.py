"""Reads single image files, whatever their format, mode, depth and orientation."""

import contextlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax.data.decoding import Evidence, decode, match_transparent_colour_to_pixels, own_shape
from hdm_jax.data.depth import is_deep_colour, is_deep_grey
from hdm_jax.data.faults import BadImageError, may_be_temporary
from hdm_jax.data.formats import FORMATS, SIGNATURE, SIGNATURE_BYTES, Record, open_record
from hdm_jax.data.orientation import upright
from hdm_jax.data.pixels import Shape, check_shape
from hdm_jax.data.ranges import SIXTEEN_BITS, usual_range
from hdm_jax.data.request import ValueRange, checked_request
from hdm_jax.errors import InputError, printable
from hdm_jax.spelling import known_as, spell

__all__ = [
    "FORMATS",
    "SIGNATURE",
    "SIGNATURE_BYTES",
    "BadImageError",
    "decode",
    "displayed_size",
    "image_file",
    "image_size",
    "may_be_temporary",
    "read_image",
    "read_like",
    "read_opacity",
]

logger = logging.getLogger(__name__)


def read_image(
    path: str | os.PathLike[str],
    shape: Shape,
    *,
    value_range: ValueRange | None = None,
    colour_profiles: bool = True,
) -> np.ndarray:
    """Reads an image file as a data set would.

    The image is turned upright, converted to sRGB, composited on white, resized with antialiasing
    until it covers `shape`, and cropped to its centre.

    Args:
        path: A JPEG, PNG, WebP, BMP, TIFF, GIF, AVIF or HEIC file of at most 80 million pixels, or
            an .npy file of one image.
        shape: (height, width, channels) of the result. Grey and colour convert to each other, and
            2 or 4 channels keep the alpha. Any other count must be the file's own.
        value_range: The stored values of black and white, such as (0, 4095) for 12 bits.
        colour_profiles: Whether to convert an embedded colour profile to sRGB.

    Returns:
        A float32 array of `shape`, in [0, 1].

    Example:
        >>> import tempfile
        >>> from PIL import Image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Image.new("RGB", (60, 40), "red").save(f"{folder}/red.png")
        ...     read_image(f"{folder}/red.png", (8, 8, 3))[0, 0].tolist()
        [1.0, 0.0, 0.0]
    """
    shape = check_shape(shape)
    with known_as({"data.value_range": "value_range"}), image_file(path) as file:
        request = checked_request(
            value_range=value_range, colour_profiles=colour_profiles, shape=shape
        )
        evidence = Evidence(request)
        evidence.add(file)
        # One dark photograph is no reason to refuse, as a whole dark set would be.
        for found in evidence.extremes.values():
            if not value_range and usual_range(found.dtype) == SIXTEEN_BITS:
                if found.most and not found.evident_range():
                    logger.warning(
                        f"{printable(str(file))} has 16 bits but reaches only {found.most:g}, so "
                        f"it looks dark. If it uses fewer bits, give {spell('data.value_range')}."
                    )
                found.most = SIXTEEN_BITS[1]
        decoding = evidence.settle(str(file))
        for warning in request.findings.warnings:
            logger.warning(printable(warning))
        return decode(file, shape, decoding)


def read_like(path: str | os.PathLike[str], shape: Shape, data: Any) -> np.ndarray:
    """Reads a file for a model, whose `data` config says how its own images were read.

    Its range of values does not hold for 8-bit pictures, nor for arrays in [0, 1] like its samples.
    """
    value_range = data.value_range
    if value_range:
        with image_file(path) as file, open_record(file, shape) as opened:
            if isinstance(opened, np.ndarray):
                is_sample = file.suffix == ".npy" and 0 <= opened.min() <= opened.max() <= 1
                value_range = None if is_sample and opened.dtype.kind == "f" else value_range
            elif not (is_deep_grey(opened) or is_deep_colour(opened)):
                value_range = None
    return read_image(path, shape, value_range=value_range, colour_profiles=data.colour_profiles)


def image_size(path: str | os.PathLike[str]) -> tuple[int, int]:
    """Reads the size of an image file from its header.

    Args:
        path: Any file that `read_image` takes.

    Returns:
        (height, width) as displayed, after EXIF rotation.

    Example:
        >>> import tempfile
        >>> from PIL import Image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Image.new("L", (60, 40)).save(f"{folder}/wide.png")
        ...     image_size(f"{folder}/wide.png")
        (40, 60)
    """
    with image_file(path) as file:
        return displayed_size(file)


def displayed_size(file: Record) -> tuple[int, int]:
    """Like `image_size`, for any record. Raises `BadImageError`."""
    return own_shape(file)[:2]


def read_opacity(path: str | os.PathLike[str]) -> np.ndarray:
    """Returns (height, width) values from 0, transparent, to 255, turned as `read_image` turns."""
    with image_file(path) as file, open_record(file) as opened:
        if isinstance(opened, np.ndarray):
            return np.full(opened.shape[:2], 255, np.uint8)
        match_transparent_colour_to_pixels(opened)
        return np.asarray(upright(opened).convert("RGBA").getchannel("A"))


@contextlib.contextmanager
def image_file(path: Any) -> Iterator[Path]:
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
