"""Embedded ICC colour profiles, converted to sRGB by Little CMS."""

import functools
import io
import itertools

import numpy as np
from PIL import Image, ImageCms

MODES = {b"RGB ": "RGB", b"GRAY": "L", b"CMYK": "CMYK"}  # by the colour space in a profile's header
# The many profiles that are called sRGB differ from each other by this many levels of 255.
SRGB_TOLERANCE = 2


def needs_conversion(picture: Image.Image) -> bool:
    return _transform_for(picture) is not None


def in_srgb(picture: Image.Image) -> Image.Image:
    """An 8-bit picture in sRGB. With no profile, or a broken one, it is taken to be so already."""
    if (transform := _transform_for(picture)) is None:
        return picture
    with_alpha = picture.convert("RGBA") if picture.has_transparency_data else None
    converted = transform.apply((with_alpha or picture).convert(transform.input_mode))
    if with_alpha:
        converted.putalpha(with_alpha.getchannel("A"))
    return converted


def _transform_for(picture: Image.Image) -> ImageCms.ImageCmsTransform | None:
    profile = picture.info.get("icc_profile")
    if not isinstance(profile, bytes):
        return None
    # Programs that change a picture's mode often leave its old profile behind.
    mode = {"LA": "L", "P": "RGB", "PA": "RGB", "RGBA": "RGB"}.get(picture.mode, picture.mode)
    return _transform(profile, mode) if MODES.get(profile[16:20]) == mode else None


@functools.lru_cache(maxsize=64)
def _transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """None for a profile that is broken, or that is sRGB by its effect, whatever its name."""
    try:
        transform = ImageCms.buildTransform(
            ImageCms.ImageCmsProfile(io.BytesIO(profile)),
            ImageCms.createProfile("sRGB"),
            mode,
            "RGB",
            flags=ImageCms.Flags.NOCACHE,  # so that threads may share it
        )
    except (OSError, ImageCms.PyCMSError):
        return None
    colours = list(itertools.product(range(0, 256, 51), repeat=Image.getmodebands(mode)))
    chart = Image.frombytes(mode, (len(colours), 1), np.array(colours, np.uint8).tobytes())
    change = np.asarray(transform.apply(chart), int) - np.asarray(chart.convert("RGB"))
    return transform if np.abs(change).max() > SRGB_TOLERANCE else None
