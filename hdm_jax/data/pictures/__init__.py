"""Pictures: bytes to pixels, and pixels back to a file like the one that came in.

`formats` opens a stored image, and `decoding` brings it to a shape by the rules of `colour`,
`ranges` and `fitting`. `photo` keeps all else that a file holds, to give it back after an edit.
"""

from hdm_jax.data.pictures.codec import Pictures, check_range, grey_like_files
from hdm_jax.data.pictures.decoding import Decoding, as_floats, choose_decoding, decode
from hdm_jax.data.pictures.errors import BadImageError, blaming_the_image, may_be_temporary
from hdm_jax.data.pictures.fitting import kept_spans
from hdm_jax.data.pictures.formats import (
    Stored,
    contents,
    file_kind,
    own_shape,
    tiff_pages,
)
from hdm_jax.data.pictures.masks import read_mask
from hdm_jax.data.pictures.photo import Photo
from hdm_jax.data.pictures.ranges import (
    EIGHT_BITS,
    UNIT,
    AmbiguousRangeError,
    ValueRange,
    check_value_range,
    described,
)
from hdm_jax.data.pictures.reading import image_size, read_image
from hdm_jax.data.pictures.shapes import (
    AXES,
    MAX_PIXELS,
    Shape,
    Wanted,
    as_images,
    channels_last,
    check_shape,
    check_wanted,
)

__all__ = [
    "AXES",
    "EIGHT_BITS",
    "MAX_PIXELS",
    "UNIT",
    "AmbiguousRangeError",
    "BadImageError",
    "Decoding",
    "Photo",
    "Pictures",
    "Shape",
    "Stored",
    "ValueRange",
    "Wanted",
    "as_floats",
    "as_images",
    "blaming_the_image",
    "channels_last",
    "check_range",
    "check_shape",
    "check_value_range",
    "check_wanted",
    "choose_decoding",
    "contents",
    "decode",
    "described",
    "file_kind",
    "grey_like_files",
    "image_size",
    "kept_spans",
    "may_be_temporary",
    "own_shape",
    "read_image",
    "read_mask",
    "tiff_pages",
]
