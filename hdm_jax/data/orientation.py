"""EXIF orientation, by which cameras store a picture on its side."""

import struct

from PIL import ExifTags, Image

# Each orientation, as the turn that displays the picture upright. From 5 on, the sides swap.
UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


def upright(picture: Image.Image) -> Image.Image:
    """Loads `picture`, turned as it is meant to be seen."""
    turn = UPRIGHT.get(_orientation(picture))
    picture.load()
    return picture if turn is None else picture.transpose(turn)


def is_sideways(picture: Image.Image) -> bool:
    return _orientation(picture) >= 5


def _orientation(picture: Image.Image) -> int:
    if picture.format == "TIFF":  # Pillow turns these upright itself.
        return 1
    try:
        # The base method reads only the header. PNG's override decodes the whole file.
        orientation = Image.Image.getexif(picture).get(ExifTags.Base.Orientation)
    except (SyntaxError, ValueError, struct.error):  # Broken metadata does not spoil the pixels.
        return 1
    return int(orientation) if orientation in UPRIGHT else 1
