"""Which files are pictures, and how a stored image of any format is opened."""

import contextlib
import functools
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image, UnidentifiedImageError

from hdm_jax.data.pictures import tiff
from hdm_jax.data.pictures.errors import BadImageError, blaming_the_image
from hdm_jax.data.pictures.raster import Raster, orientation_of, upright, upright_values
from hdm_jax.data.pictures.shapes import (
    CHANNELS_LAST,
    TOO_LARGE,
    Shape,
    Wanted,
    channels_last,
    check_limits,
)
from hdm_jax.errors import InputError

# An array is (height, width) or (height, width, channels). Bytes may also be those of a .npy file.
Stored = Path | bytes | tiff.Page | Image.Image | np.ndarray
Opened = Image.Image | tiff.TiffImage | np.ndarray

PICTURE, UNREADABLE = "picture", "unreadable"
# Camera raw, and other pictures that Pillow cannot decode by itself.
_CAMERA_RAW = "3fr arw cr2 cr3 crw dng erf iiq kdc mrw nef nrw orf pef raf rw2 rwl srw x3f"
_OTHER_UNREADABLE = "czi dcm dicom emf eps exr hdr jxl jxr lif nd2 svg wmf xcf"
UNREADABLE_SUFFIXES = frozenset(_CAMERA_RAW.split() + _OTHER_UNREADABLE.split())
# Pillow only recognises the first five of these, and would run a program for the sixth.
_NOT_DECODED = {"BUFR", "GRIB", "HDF5", "MPEG", "WMF", "EPS"}
_HEIF_SUFFIXES = {"heic", "heif", "hif"}
# HEIC shares its container with AVIF, which may list HEIF's brands before its own.
_HEIF = re.compile(rb"....ftyp(?!(....){0,6}avi[fs])(hei[cxms]|hev[cx]|mif1|msf1)", re.DOTALL)
_SIGNATURE_BYTES = 36


def file_kind(name: str, open_file: tiff.OpenFile) -> str | None:
    """Tells a "picture" from an "unreadable" one and from other files, by suffix or by content."""
    suffix = _suffix(name)
    if suffix in UNREADABLE_SUFFIXES:
        return UNREADABLE
    if suffix in _picture_suffixes():
        return PICTURE
    with contextlib.suppress(BadImageError), blaming_the_image(), open_file() as stream:
        return PICTURE if _is_picture(stream) else None
    return None


def is_picture(data: bytes) -> bool:
    """Tells whether these are the bytes of a picture file."""
    return _is_picture(io.BytesIO(data))


def tiff_pages(name: str, open_file: tiff.OpenFile, axes: str | None = None) -> list[tiff.Page]:
    """Lists the images of a TIFF stack, and gives none for a file that is one plain image."""
    if _suffix(name) in _picture_suffixes() - {"tif", "tiff"} | {"npy"}:
        return []
    with contextlib.suppress(BadImageError), blaming_the_image():  # It is found bad when read.
        with open_file() as stream:
            is_tiff = stream.read(4) in tiff.SIGNATURES
        pages = tiff.pages(open_file, name, axes) if is_tiff else []
        return pages if sum(len(page.offsets) for page in pages) > 1 else []
    return []


@contextlib.contextmanager
def opened(
    stored: Stored, wanted: Wanted | None = None, axes: str | None = None
) -> Iterator[Opened]:
    """Reads an image's header. Whatever goes wrong in decoding it becomes a `BadImageError`."""
    with blaming_the_image(), contextlib.ExitStack() as stack:
        image: Opened
        if isinstance(stored, np.ndarray):
            image = channels_last(stored, CHANNELS_LAST)
        elif isinstance(stored, Image.Image):
            image = stored
        elif isinstance(stored, tiff.Page):
            image = tiff.TiffImage(stack.enter_context(stored.open_file()), stored)
        else:
            stream = io.BytesIO(stored) if isinstance(stored, bytes) else stored.open("rb")
            image = _identified(stack.enter_context(stream), wanted, axes)
        if isinstance(image, Image.Image):
            check_limits(image.height, image.width)
        yield image


def loaded(image: Opened, wanted: Wanted | None = None) -> Image.Image | Raster:
    """Decodes an image that Pillow's 8 bits do not hold. It leaves the others for `upright`."""
    if isinstance(image, np.ndarray):
        return Raster(image)
    if isinstance(image, tiff.TiffImage):
        return image.load(wanted)
    profile = image.info.get("icc_profile")
    if _is_beyond_pillow(image):
        import imagecodecs

        stream: Any = image.fp  # type: ignore[attr-defined]
        stream.seek(0)
        values = upright_values(imagecodecs.png_decode(stream.read()), orientation_of(image))
        return Raster.of_picture(values, profile)
    if image.mode.startswith(("I", "F")):
        return Raster.of_picture(np.asarray(upright(image)), profile)
    return image


def as_raster(image: Image.Image | Raster) -> Raster:
    """Returns the values of any loaded image, as grey, colour or bands."""
    if isinstance(image, Raster):
        return image
    mode = ("L" if is_grey(image) else "RGB") + "A" * image.has_transparency_data
    values = np.asarray(upright(image).convert(mode))
    return Raster.of_picture(values, image.info.get("icc_profile"))


def is_grey(picture: Image.Image) -> bool:
    return picture.mode != "P" and Image.getmodebase(picture.mode) == "L"


def own_shape(stored: Stored, wanted: Wanted | None = None, axes: str | None = None) -> Shape:
    """Reads the (height, width, channels) as displayed from a header. Alpha does not count."""
    with opened(stored, wanted, axes) as image:
        if not isinstance(image, Image.Image):
            return image.shape
        width, height = image.size[::-1] if orientation_of(image) >= 5 else image.size
        return height, width, 1 if is_grey(image) else 3


def contents(stored: Stored) -> bytes:
    """Returns a file's bytes, or the values of what is not a whole file, for a fingerprint."""
    if isinstance(stored, bytes):
        return stored
    with opened(stored) as image:
        if isinstance(stored, Path):
            return stored.read_bytes()
        values = as_raster(loaded(image)).bands
    return f"{values.shape} {values.dtype.name}".encode() + values.tobytes()


def _identified(stream: IO[bytes], wanted: Wanted | None, axes: str | None) -> Opened:
    start = stream.read(_SIGNATURE_BYTES)
    stream.seek(0)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        return channels_last(_read_npy(stream), axes, wanted)
    if start.startswith(tiff.SIGNATURES):
        return tiff.TiffImage(stream)
    if _HEIF.match(start):
        return _pillow_heif().HeifImageFile(stream)
    try:
        return Image.open(stream, formats=(*_signed_formats(), "TGA"))
    except UnidentifiedImageError:
        raise BadImageError("it is empty, damaged, or of no format that Pillow knows") from None
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise BadImageError(f"it is {TOO_LARGE}; shrink it first") from None


def _read_npy(stream: IO[bytes]) -> np.ndarray:
    """Reads no more than the file holds, where `np.load` would allocate what its header claims."""
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, is_fortran, dtype = read_header(stream)
    values = np.frombuffer(stream.read(), dtype, math.prod(shape))
    return values.reshape(shape, order="F" if is_fortran else "C")


def _is_beyond_pillow(picture: Image.Image) -> bool:
    """Tells a PNG of which Pillow would drop bits, or miss the transparent colour."""
    tiles = getattr(picture, "tile", None)
    if picture.format != "PNG" or not tiles:
        return False
    depth = tiles[0].args.partition(";")[2]
    return depth == "16B" or (picture.mode == "L" and depth and picture.has_transparency_data)


def _is_picture(stream: IO[bytes]) -> bool:
    start = stream.read(_SIGNATURE_BYTES)
    if start.startswith(tiff.SIGNATURES) or _HEIF.match(start):
        return True
    try:
        with blaming_the_image():
            Image.open(stream, formats=_signed_formats())
    except BadImageError:  # A damaged picture is still one, if its signature is beyond doubt.
        return start.startswith((b"\xff\xd8\xff", b"\x89PNG"))
    return True


@functools.cache
def _signed_formats() -> tuple[str, ...]:
    """Lists the formats that Pillow decodes and knows by their first bytes, commonest first."""
    Image.init()
    signed = [name for name, (_, accepts) in Image.OPEN.items() if accepts]
    return tuple(
        name for name in dict.fromkeys(["JPEG", "PNG", *signed]) if name not in _NOT_DECODED
    )


@functools.cache
def _picture_suffixes() -> frozenset[str]:
    formats = {*_signed_formats(), "TGA", "MPO"}
    known = {
        suffix[1:] for suffix, name in Image.registered_extensions().items() if name in formats
    }
    return frozenset(known | _HEIF_SUFFIXES)


def _suffix(name: str) -> str:
    return name.rpartition(".")[2].lower() if "." in name else ""


def _pillow_heif() -> Any:
    try:
        import pillow_heif
    except ImportError as error:
        raise InputError(
            "Reading HEIC files needs pillow_heif. Install hdm-jax with its [formats] extra "
            "(pip install '.[formats]' in the checkout)."
        ) from error
    return pillow_heif
