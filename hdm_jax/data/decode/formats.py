"""Opens one stored image, whatever its format, as a Pillow picture or else as an array."""

import contextlib
import io
import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from hdm_jax.data.decode import tiff
from hdm_jax.data.decode.axes import one_image
from hdm_jax.data.errors import BadImageError, format_library, may_be_temporary, missing_library
from hdm_jax.data.options import MAX_PIXELS, Shape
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
# Each EXIF orientation, as the turn that displays a picture upright. From 5 on, the sides swap.
UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}

Stored = Path | bytes | tiff.Page | Image.Image | np.ndarray
Opened = Image.Image | np.ndarray  # An array is (height, width, channels).


@contextlib.contextmanager
def open_stored(stored: Stored, wanted: Shape | None = None) -> Iterator[Opened]:
    """Reads a picture's header, and turns whatever goes wrong in decoding into `BadImageError`."""
    too_large = f"past the limit of {MAX_PIXELS:,} pixels; shrink it first"
    try:
        with contextlib.ExitStack() as stack:
            if isinstance(stored, np.ndarray):
                opened: Opened = one_image(stored, wanted)
            elif isinstance(stored, Image.Image):
                opened = stored
            else:
                opened = _identify(stack.enter_context(open_stream(stored)), wanted)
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


def open_stream(stored: Path | bytes | tiff.Page) -> contextlib.AbstractContextManager[Any]:
    if isinstance(stored, tiff.Page):
        return stored.open()
    return io.BytesIO(stored) if isinstance(stored, bytes) else stored.open("rb")


def own_shape(stored: Stored, wanted: Shape | None = None) -> Shape:
    """Reads the (height, width, channels) as displayed from a header. Alpha does not count."""
    with open_stored(stored, wanted) as opened:
        if isinstance(opened, np.ndarray):
            return opened.shape
        width, height = opened.size[::-1] if is_sideways(opened) else opened.size
        return height, width, 1 if opened.mode in ("1", "L", "LA") or is_deep_grey(opened) else 3


def contents(stored: Stored) -> bytes:
    """Returns a file's bytes, or the pixels of what is not a whole file, for a fingerprint."""
    if isinstance(stored, bytes):
        return stored
    with open_stored(stored) as opened:
        is_indexed = isinstance(opened, Image.Image) and opened.mode == "P"
        values = np.asarray(opened.convert("RGBA") if is_indexed else opened)  # type: ignore[union-attr]
        return f"{values.shape} {values.dtype.str}".encode() + values.tobytes()


def upright(picture: Image.Image) -> Image.Image:
    """Loads `picture`, turned as it is meant to be seen."""
    turn = None if picture.format == "TIFF" else UPRIGHT.get(_orientation(picture))
    picture.load()  # Pillow turns a TIFF upright itself.
    return picture if turn is None else picture.transpose(turn)


def is_sideways(picture: Image.Image) -> bool:
    return picture.format != "TIFF" and _orientation(picture) >= 5


def is_deep_grey(picture: Image.Image) -> bool:
    return picture.mode.startswith(("I", "F"))


def is_deep_colour(picture: Image.Image) -> bool:
    """Tells whether a picture that is not loaded yet has 16 bits, of which Pillow keeps 8."""
    bands, _, depth = raw_mode(picture).partition(";")
    is_colour = bands in ("RGB", "RGBA", "RGBX", "LA") and picture.format in ("PNG", "TIFF")
    return is_colour and depth in ("16B", "16L", "16N")


def raw_mode(picture: Image.Image) -> str:
    """Returns Pillow's name for how the pixels are stored, until the picture is loaded."""
    tiles = getattr(picture, "tile", None)
    arguments = tiles[0][3] if tiles else ""
    mode = arguments[0] if isinstance(arguments, tuple) and arguments else arguments
    return mode if isinstance(mode, str) else ""


def stored_values(picture: Image.Image, stored: Stored) -> np.ndarray:
    """Reads upright (height, width, channels) at full depth. `picture` is `stored`, just opened."""
    if is_deep_colour(picture) and not isinstance(stored, Image.Image | np.ndarray):
        return _deep_colour(picture, stored)
    if not is_deep_grey(picture):
        mode = "RGBA" if picture.has_transparency_data else "RGB"
        return np.asarray(upright(picture).convert(mode))
    values = np.asarray(upright(picture))[..., None]
    # Many programs, and older Pillows, widen 16-bit values to 32 bits.
    is_widened = picture.mode == "I" and values.min() >= 0 and values.max() < 2**16
    return values.astype(np.uint16) if is_widened else values


def read_npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Reads the shape, whether the order is Fortran's, and the type."""
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def _deep_colour(picture: Image.Image, stored: Path | bytes | tiff.Page) -> np.ndarray:
    import imagecodecs

    with open_stream(stored) as file:
        is_png = picture.format == "PNG"
        values = imagecodecs.png_decode(file.read()) if is_png else tiff.read_bands(file)
    # Neither a transparent colour nor an unnamed fourth sample is a band.
    values = values[..., : len(raw_mode(picture).partition(";")[0].removesuffix("X"))]
    if (turn := UPRIGHT.get(_orientation(picture))) is None:
        return values
    bands = [Image.fromarray(band).transpose(turn) for band in values.transpose(2, 0, 1)]
    return np.stack([np.asarray(band) for band in bands], axis=-1)


def _orientation(picture: Image.Image) -> int:
    try:
        # The base method reads only the header. PNG's override decodes the whole file.
        orientation = Image.Image.getexif(picture).get(ExifTags.Base.Orientation)
    except (SyntaxError, ValueError, struct.error):  # Broken metadata does not spoil the pixels.
        return 1
    return int(orientation) if orientation in UPRIGHT else 1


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
        if not tiff.SIGNATURE.match(start):
            raise
        if not tiff.has_page(stream):
            raise BadImageError("it is truncated or damaged") from None
        return tiff.read_bands(stream)
    is_whole = picture.format != "TIFF" or tiff.suits_pillow(picture, wanted[2] if wanted else None)
    return picture if is_whole else tiff.read_bands(stream)


def _read_npy(stream: Any) -> np.ndarray:
    shape, fortran_order, dtype = read_npy_header(stream)
    if dtype.kind not in "buif" or len(shape) not in (2, 3):
        raise BadImageError(f"it is a {dtype} array of shape {shape}, not an image")
    values = np.frombuffer(stream.read(), dtype, math.prod(shape))
    return values.reshape(shape, order="F" if fortran_order else "C")
