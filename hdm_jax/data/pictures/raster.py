"""An image at its full depth, where Pillow's 8 bits would not hold it, and which way is up."""

import dataclasses
import struct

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


@dataclasses.dataclass(frozen=True)
class Raster:
    """The stored values of one upright image.

    Attributes:
        values: (height, width, channels), of any real type, without alpha.
        alpha: (height, width, 1) of the same type, if the file declares any.
        profile: The embedded ICC profile.
        nodata: The value of missing cells.
    """

    values: np.ndarray
    alpha: np.ndarray | None = None
    profile: bytes | None = None
    nodata: float | None = None

    @classmethod
    def of_picture(cls, values: np.ndarray, profile: bytes | None = None) -> "Raster":
        """Takes grey or colour values, of which a second or a fourth channel is alpha."""
        values = np.atleast_3d(values)
        if values.shape[2] in (2, 4):
            return cls(values[..., :-1], values[..., -1:], profile)
        # Pillow, and so many files, widen 16-bit values to 32 bits.
        is_widened = values.dtype.name == "int32" and values.min() >= 0 and values.max() < 2**16
        return cls(values.astype(np.uint16) if is_widened else values, None, profile)

    @property
    def bands(self) -> np.ndarray:
        """The values, followed by any alpha."""
        return self.values if self.alpha is None else np.dstack([self.values, self.alpha])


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
