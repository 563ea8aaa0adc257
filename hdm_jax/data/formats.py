"""Opens one stored image, whatever its format, as a Pillow picture or else as an array."""

import contextlib
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, UnidentifiedImageError

from hdm_jax.data import tiff
from hdm_jax.data.faults import BadImageError, format_library, may_be_temporary, missing_library
from hdm_jax.data.layouts import one_image
from hdm_jax.data.pixels import MAX_PIXELS, Shape
from hdm_jax.data.storage import read_npy_header
from hdm_jax.errors import InputError

FORMATS = ("JPEG", "PNG", "WebP", "BMP", "TIFF", "GIF", "AVIF", "HEIC")
# AVIF and HEIC are the same container, which lists its brands. An AVIF may list HEIF's first.
AVIF = re.compile(rb"....ftyp(....){0,6}?avi[fs]", re.DOTALL)
HEIF = re.compile(rb"....ftyp(hei[cxms]|hev[cx]|mif1|msf1)", re.DOTALL)
COMMON = re.compile(
    rb"\xff\xd8\xff|\x89PNG|RIFF....WEBP|BM....\0\0\0\0|II[*+]\0|MM\0[*+]|GIF8[79]a", re.DOTALL
)
SIGNATURE = re.compile(b"|".join([COMMON.pattern, AVIF.pattern, HEIF.pattern]), re.DOTALL)
SIGNATURE_BYTES = 36

Record = Path | bytes | tiff.Page | Image.Image | np.ndarray
Opened = Image.Image | np.ndarray  # An array is (height, width, channels).


@contextlib.contextmanager
def open_record(record: Record, wanted: Shape | None = None) -> Iterator[Opened]:
    """Reads a picture's header, and turns whatever goes wrong in decoding into `BadImageError`."""
    too_large = f"past the limit of {MAX_PIXELS:,} pixels; shrink it first"
    try:
        with contextlib.ExitStack() as stack:
            if isinstance(record, np.ndarray):
                opened: Opened = one_image(record, wanted)
            elif isinstance(record, Image.Image):
                opened = record
            else:
                opened = _identify(stack.enter_context(open_stream(record)), wanted)
            if isinstance(opened, Image.Image) and opened.height * opened.width > MAX_PIXELS:
                raise BadImageError(f"at {opened.height}×{opened.width} it is {too_large}")
            yield opened
    except InputError:
        raise
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise BadImageError(f"it is {too_large}") from None
    except UnidentifiedImageError:
        raise BadImageError(f"it is empty, damaged, or not one of {', '.join(FORMATS)}") from None
    except PermissionError as error:
        raise BadImageError(f"it cannot be opened ({error.strerror})") from None
    except Exception as error:  # Decoders raise many types for damaged files.
        if may_be_temporary(error):
            raise
        raise BadImageError(f"it is truncated or damaged ({error})") from None


def open_stream(record: Path | bytes | tiff.Page) -> contextlib.AbstractContextManager[Any]:
    if isinstance(record, tiff.Page):
        return record.open()
    return io.BytesIO(record) if isinstance(record, bytes) else record.open("rb")


def _identify(stream: Any, wanted: Shape | None) -> Opened:
    start = stream.read(SIGNATURE_BYTES)
    stream.seek(0)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        return one_image(_read_npy(stream), wanted)
    if AVIF.match(start):
        if "AVIF" not in Image.registered_extensions().values():
            raise missing_library("Pillow 11.3 or later", "AVIF files")
        return Image.open(stream, formats=["AVIF"])
    if HEIF.match(start):
        return format_library("pillow_heif", "HEIC files").HeifImageFile(stream)
    if start.startswith(tiff.BIG_ENDIAN_BIGTIFF):
        return tiff.read_bands(stream)
    try:
        picture = Image.open(stream, formats=FORMATS[:6])
    except UnidentifiedImageError:
        if not tiff.has_page(stream):
            raise
        return tiff.read_bands(stream)
    is_whole = tiff.suits_pillow(picture, wanted[2] if wanted else None)
    return picture if is_whole else tiff.read_bands(stream)


def _read_npy(stream: Any) -> np.ndarray:
    shape, fortran_order, dtype = read_npy_header(stream)
    if dtype.kind not in "buif" or len(shape) not in (2, 3):
        raise BadImageError(f"it is a {dtype} array of shape {shape}, not an image")
    values = np.frombuffer(stream.read(), dtype, math.prod(shape))
    return values.reshape(shape, order="F" if fortran_order else "C")
