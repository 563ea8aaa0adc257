"""Colour rules: ICC profiles converted to sRGB, transparency over white, grey and colour."""

import functools
import io
import itertools
from typing import Any

import numpy as np
from PIL import Image, ImageCms

from hdm_jax.data.pictures.errors import BadImageError
from hdm_jax.errors import spell

LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # the weights of Pillow's grey conversion
MODES = {b"RGB ": "RGB", b"GRAY": "L", b"CMYK": "CMYK"}  # by the colour space in a profile's header
# The many profiles that are called sRGB differ from each other by this many levels of 255.
SRGB_TOLERANCE = 2


def picture_in_srgb(picture: Image.Image) -> Image.Image:
    """Converts an 8-bit picture to sRGB. With no profile, or a broken one, it stays as it is."""
    mode = {"LA": "L", "P": "RGB", "PA": "RGB", "RGBA": "RGB"}.get(picture.mode, picture.mode)
    if (transform := to_srgb(picture.info.get("icc_profile"), mode)) is None:
        return picture
    with_alpha = picture.convert("RGBA") if picture.has_transparency_data else None
    result = transform.apply((with_alpha or picture).convert(mode))
    if with_alpha:
        result.putalpha(with_alpha.getchannel("A"))
    return result


def pixels_in_srgb(pixels: np.ndarray, profile: bytes | None) -> np.ndarray:
    """Does the same to grey or colour floats in [0, 1], at their full precision."""
    mode = {1: "L", 3: "RGB"}.get(pixels.shape[2], "")
    if profile is None or to_srgb(profile, mode) is None:
        return pixels
    import imagecodecs

    converted = imagecodecs.cms_transform(
        np.ascontiguousarray(pixels[..., 0] if mode == "L" else pixels),
        profile,
        imagecodecs.cms_profile("srgb"),
        colorspace="gray" if mode == "L" else "rgb",
        outcolorspace="rgb",
    )
    return converted[..., : pixels.shape[2]].clip(0, 1)


@functools.lru_cache(maxsize=64)
def to_srgb(profile: bytes | None, mode: str) -> ImageCms.ImageCmsTransform | None:
    """Builds the conversion, or returns None for a profile that is broken or in effect sRGB."""
    # Programs that change a picture's mode often leave its old profile behind.
    if not isinstance(profile, bytes) or MODES.get(profile[16:20]) != mode:
        return None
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


def picture_with_channels(picture: Image.Image, channels: int) -> Image.Image:
    """Composites an 8-bit picture of any mode on white, as grey or as colour."""
    if picture.mode == "LAB":  # Pillow has no direct route from LAB to grey.
        picture = picture.convert("RGB")
    if picture.has_transparency_data:
        white = Image.new("RGBA", picture.size, "white")
        picture = Image.alpha_composite(white, picture.convert("RGBA"))
    mode = "L" if channels == 1 else "RGB"
    return picture if picture.mode == mode else picture.convert(mode)


def pixels_with_channels(pixels: np.ndarray, alpha: np.ndarray | None, channels: int) -> np.ndarray:
    """Brings floats in [0, 1] to `channels`. Alpha is the last of those, or else lies on white."""
    own = pixels.shape[2]
    if alpha is not None and channels == own + 1:
        return np.dstack([pixels, alpha])
    if alpha is not None:
        pixels = 1 - alpha * (1 - pixels)
    if own in (2, 4) and channels in (1, 3) and (pixels[..., -1] == 1).all():
        pixels, own = pixels[..., :-1], own - 1  # Only a band that is all white is surely alpha.
    if own == channels:
        return pixels
    if {own, channels} != {1, 3}:
        raise channel_misfit(own, channels)
    return pixels.repeat(3, axis=2) if own == 1 else (pixels @ LUMA).clip(0, 1)[..., None]


def without_tint(pixels: Any) -> Any:
    """Makes colour pixels grey, and leaves those that are grey exactly as they are."""
    if pixels.shape[-1] != len(LUMA):
        return pixels
    green = pixels[..., 1:2]
    return (green + ((pixels - green) * LUMA).sum(axis=-1, keepdims=True)).repeat(3, axis=-1)


def channel_misfit(own: int, wanted: int) -> BadImageError:
    return BadImageError(
        f"its {own} channel(s) cannot be made into {wanted}; set {spell('data.channels', own)}"
    )
