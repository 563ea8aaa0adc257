"""An image at its full depth, where Pillow's 8 bits would not hold it, and which way is up."""

import struct
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image

# Each EXIF orientation, as the turn that displays a picture upright. From 5 on, the sides swap.
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


class Raster(NamedTuple):
    """The stored values of one upright image, with its ICC profile and its missing value."""

    bands: np.ndarray  # (height, width, channels) of any real type, with any alpha last
    has_alpha: bool = False
    profile: bytes | None = None
    nodata: float | None = None

    @property
    def values(self) -> np.ndarray:
        """The bands other than alpha."""
        return self.bands[..., :-1] if self.has_alpha else self.bands


def as_raster(image: Image.Image | Raster, mode: str | None = None) -> Raster:
    """Returns the values of a loaded image. A picture is brought to `mode`, or to a plain one."""
    if isinstance(image, Raster):
        return image
    mode = mode or ("L" if is_grey(image) else "RGB") + "A" * image.has_transparency_data
    bands = np.atleast_3d(np.asarray(upright(image).convert(mode)))
    return Raster(bands, mode.endswith("A"), image.info.get("icc_profile"))


def as_picture(bands: np.ndarray) -> Image.Image:
    return Image.fromarray(bands if bands.shape[2] > 1 else bands[..., 0])


def is_grey(picture: Image.Image) -> bool:
    return picture.mode != "P" and Image.getmodebase(picture.mode) == "L"


def exif_of(picture: Image.Image) -> Image.Exif:
    try:
        # The base method reads only the header. PNG's override decodes the whole file.
        return Image.Image.getexif(picture)
    except (SyntaxError, ValueError, struct.error):  # Broken metadata does not spoil the pixels.
        return Image.Exif()


def orientation_of(picture: Image.Image) -> int:
    """Returns the EXIF orientation that is still to be applied. Pillow turns a TIFF itself."""
    orientation = exif_of(picture).get(ExifTags.Base.Orientation)
    return int(orientation) if picture.format != "TIFF" and orientation in _UPRIGHT else 1


def upright(picture: Image.Image) -> Image.Image:
    """Loads `picture`, turned as it is meant to be seen."""
    turn = _UPRIGHT.get(orientation_of(picture))
    picture.load()
    return picture if turn is None else picture.transpose(turn)


def upright_values(values: np.ndarray, orientation: int) -> np.ndarray:
    """Does the same to an array of (height, width, ...)."""
    values = values.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else values
    values = values[::-1] if orientation in (3, 4, 7, 8) else values
    return values[:, ::-1] if orientation in (2, 3, 6, 7) else values
