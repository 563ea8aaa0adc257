"""Reads the single image files that a user names."""

import contextlib
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageSequence

from hdm_jax.data.pictures.decoding import as_floats, choose_decoding, decode
from hdm_jax.data.pictures.errors import BadImageError
from hdm_jax.data.pictures.formats import UNREADABLE_SUFFIXES, Stored, opened, own_shape, tiff_pages
from hdm_jax.data.pictures.ranges import ValueRange, check_value_range
from hdm_jax.data.pictures.shapes import CHANNELS_LAST, MAX_PIXELS, TOO_LARGE, Wanted, check_wanted
from hdm_jax.errors import InputError, known_as


def read_image(
    path: str | os.PathLike[str],
    shape: Wanted,
    *,
    value_range: ValueRange | None = None,
    colour_profiles: bool = True,
) -> np.ndarray:
    """Reads an image file as a data set would.

    The image is turned upright, converted to sRGB, composited on white, resized with antialiasing
    until it covers `shape`, and cropped to its centre.

    Args:
        path: A picture of at most 80 million pixels, as HEIC or in any format that Pillow reads, or
            an .npy file of one image. Of an animation or a stack, the first image is read.
        shape: (height, width, channels) of the result. Grey and colour convert to each other, and
            2 or 4 channels keep the alpha. Any other count must be the file's own. With
            (None, None, channels), the image keeps its own size.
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
    shape = check_wanted(shape)
    with known_as({"data.value_range": "value_range"}), image_file(path) as file:
        first, value_range = _pages(file)[:1] or [file], check_value_range(value_range)
        return as_pixels(first, file, shape, value_range, colour_profiles)[0]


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
        return own_shape(file)[:2]


def as_pixels(
    images: Sequence[Stored],
    file: Path,
    shape: Wanted,
    value_range: ValueRange | None,
    colour_profiles: bool,
) -> list[np.ndarray]:
    """Decodes the images of one file, all in the same way."""
    decoding = choose_decoding(
        images, str(file), shape, value_range=value_range, colour_profiles=colour_profiles
    )
    return [as_floats(decode(image, shape, decoding)) for image in images]


def stored_images(file: Path) -> Sequence[Stored]:
    """Returns each page of a TIFF or frame of an animation, or else the file itself."""
    if pages := _pages(file):
        _check_total(sum(math.prod(own_shape(page)[:2]) for page in pages))
        return pages
    with opened(file, axes=CHANNELS_LAST) as image:
        count = getattr(image, "n_frames", 1)
        # The further images of a JPEG are previews, and those of a PSD are its layers.
        has_extras = getattr(image, "format", None) in ("MPO", "PSD") and file.suffix != ".mpo"
        if not isinstance(image, Image.Image) or count == 1 or has_extras:
            return [file]
        _check_total(count * image.height * image.width)
        # A GIF changes its mode on the way, and may become transparent later.
        frames = ImageSequence.Iterator(image)
        return [f.convert("RGBA") if image.format == "GIF" else f.copy() for f in frames]


def _pages(file: Path) -> Sequence[Stored]:
    return tiff_pages(str(file), lambda: file.open("rb"))


def _check_total(pixels: int) -> None:
    if pixels > MAX_PIXELS:
        raise BadImageError(f"its frames together are {TOO_LARGE}; split it")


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
    # A raw file may pass for a TIFF, of its own thumbnail.
    if file.suffix[1:].lower() in UNREADABLE_SUFFIXES:
        raise InputError(f"Cannot read the format of {file}. Export it as TIFF, PNG or JPEG.")
    try:
        yield file
    except BadImageError as error:
        raise InputError(f"Cannot read the image {file}: {error}.") from None
