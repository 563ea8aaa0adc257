"""Which files are pictures, and how a stored image of any format is opened."""

import contextlib
import functools
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image, UnidentifiedImageError

from hdm_jax.data.pictures import raster, shapes, tiff
from hdm_jax.data.pictures.errors import BadImageError, blaming_the_image
from hdm_jax.data.pictures.raster import Raster
from hdm_jax.data.pictures.shapes import Shape, Wanted
from hdm_jax.errors import InputError

# An array is (height, width) or (height, width, channels). Bytes may also be those of a .npy file.
Stored = Path | bytes | tiff.Page | Image.Image | np.ndarray
Opened = Image.Image | tiff.TiffImage | np.ndarray

_CAMERA_RAW = "3fr arw cr2 cr3 crw dng erf iiq kdc mrw nef nrw orf pef raf rw2 rwl srw x3f"
_OTHER_UNREADABLE = "czi dcm dicom emf eps exr hdr jxl jxr lif nd2 svg wmf xcf"
UNREADABLE_SUFFIXES = frozenset(_CAMERA_RAW.split() + _OTHER_UNREADABLE.split())
# Pillow only recognises the first five of these, and would run a program for the sixth.
_NOT_DECODED = {"BUFR", "GRIB", "HDF5", "MPEG", "WMF", "EPS"}
# HEIC shares its container with AVIF, which may list HEIF's brands before its own.
_HEIF = re.compile(rb"....ftyp(?!(....){0,6}avi[fs])(hei[cxms]|hev[cx]|mif1|msf1)", re.DOTALL)
_SIGNATURE_BYTES = 36


def file_kind(name: str, open_file: tiff.OpenFile) -> str | None:
    """Tells a "picture" from an "unreadable" one and from other files, by suffix or by content."""
    if _suffix(name) in UNREADABLE_SUFFIXES:
        return "unreadable"
    if _suffix(name) in _picture_suffixes():
        return "picture"
    with contextlib.suppress(BadImageError), blaming_the_image(), open_file() as stream:
        start = stream.read(_SIGNATURE_BYTES)
        is_sure = start.startswith((b"\xff\xd8\xff", b"\x89PNG", *tiff.SIGNATURES))  # if damaged
        if is_sure or _HEIF.match(start) or Image.open(stream, formats=_signed_formats()):
            return "picture"
    return None


def tiff_pages(name: str, open_file: tiff.OpenFile, axes: str | None = None) -> list[tiff.Page]:
    """Lists the images of a TIFF stack, and gives none for a file that is one plain image."""
    pages = []
    if _suffix(name) not in _picture_suffixes() - {"tif", "tiff"} | {"npy"}:
        with contextlib.suppress(BadImageError), blaming_the_image():  # It is found bad when read.
            pages = tiff.pages(open_file, name, axes)
    return pages if sum(len(page.offsets) for page in pages) > 1 else []


@contextlib.contextmanager
def opened(
    stored: Stored, wanted: Wanted | None = None, axes: str | None = None
) -> Iterator[Opened]:
    """Reads an image's header. Whatever goes wrong in decoding it becomes a `BadImageError`."""
    with blaming_the_image(), contextlib.ExitStack() as stack:
        image: Opened
        if isinstance(stored, np.ndarray):
            image = shapes.channels_last(stored, shapes.CHANNELS_LAST)
        elif isinstance(stored, Image.Image):
            image = stored
        elif isinstance(stored, tiff.Page):
            image = tiff.TiffImage(stack.enter_context(stored.open_file()), stored)
        else:
            stream = io.BytesIO(stored) if isinstance(stored, bytes) else stored.open("rb")
            image = _identified(stack.enter_context(stream), wanted, axes)
        if isinstance(image, Image.Image):
            shapes.check_limits(image.height, image.width)
        yield image


def loaded(image: Opened, wanted: Wanted | None = None) -> Image.Image | Raster:
    """Decodes an image that Pillow's 8 bits do not hold. It leaves the others for `upright`."""
    if isinstance(image, np.ndarray):
        return Raster(image)
    if isinstance(image, tiff.TiffImage):
        return image.load(wanted)
    if is_beyond_pillow(image):
        import imagecodecs

        stream: Any = image.fp  # type: ignore[attr-defined]
        stream.seek(0)
        values = imagecodecs.png_decode(stream.read())
    elif image.mode.startswith(("I", "F")):
        values = np.asarray(image)
    else:
        return image
    bands = raster.upright_values(np.atleast_3d(values), raster.orientation_of(image))
    return Raster(bands, bands.shape[2] in (2, 4), image.info.get("icc_profile"))


def is_beyond_pillow(picture: Image.Image) -> bool:
    """Tells a PNG of which Pillow would drop bits, or miss the transparent colour."""
    tiles: Any = picture.format == "PNG" and getattr(picture, "tile", None)
    mode = tiles[0].args if tiles else ""
    return mode.endswith(";16B") or (mode.startswith("L;") and picture.has_transparency_data)


def own_shape(stored: Stored, wanted: Wanted | None = None, axes: str | None = None) -> Shape:
    """Reads the (height, width, channels) as displayed from a header. Alpha does not count."""
    with opened(stored, wanted, axes) as image:
        if not isinstance(image, Image.Image):
            return image.shape
        width, height = image.size[::-1] if raster.orientation_of(image) >= 5 else image.size
        return height, width, 1 if raster.is_grey(image) else 3


def contents(stored: Stored) -> bytes:
    """Returns a file's bytes, or the values of what is not a whole file, for a fingerprint."""
    if isinstance(stored, bytes):
        return stored
    with opened(stored) as image:
        if isinstance(stored, Path):
            return stored.read_bytes()
        bands = raster.as_raster(loaded(image)).bands
    return f"{bands.shape} {bands.dtype.name}".encode() + bands.tobytes()


def _identified(stream: IO[bytes], wanted: Wanted | None, axes: str | None) -> Opened:
    start = stream.read(_SIGNATURE_BYTES)
    stream.seek(0)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        return shapes.channels_last(np.load(stream, allow_pickle=False), axes, wanted)
    if start.startswith(tiff.SIGNATURES):
        return tiff.TiffImage(stream)
    try:
        if _HEIF.match(start):
            import pillow_heif

            return pillow_heif.HeifImageFile(stream)
        return Image.open(stream, formats=(*_signed_formats(), "TGA"))
    except ImportError as error:
        raise InputError(
            "Reading HEIC files needs pillow_heif. Install hdm-jax with its [formats] extra "
            "(pip install '.[formats]' in the checkout)."
        ) from error
    except UnidentifiedImageError:
        raise BadImageError("it is empty, damaged, or of no format that Pillow knows") from None
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise BadImageError(f"it is {shapes.TOO_LARGE}; shrink it first") from None


@functools.cache
def _signed_formats() -> tuple[str, ...]:
    """Lists the formats that Pillow decodes and knows by their first bytes, commonest first."""
    Image.init()
    signed = {name for name, (_, accepts) in Image.OPEN.items() if accepts}
    return "JPEG", "PNG", *sorted(signed - _NOT_DECODED - {"JPEG", "PNG"})


@functools.cache
def _picture_suffixes() -> frozenset[str]:
    formats, suffixes = {*_signed_formats(), "TGA", "MPO"}, Image.registered_extensions()
    known = [suffix[1:] for suffix, name in suffixes.items() if name in formats]
    return frozenset([*known, "heic", "heif", "hif"])


def _suffix(name: str) -> str:
    return name.rpartition(".")[2].lower() if "." in name else ""
