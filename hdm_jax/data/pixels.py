"""Brings decoded pixels to a target shape: white background, channels, resize, centre crop."""

from typing import Any

import numpy as np
from PIL import Image

from hdm_jax.config.images import MAX_CHANNELS
from hdm_jax.data.faults import BadImageError
from hdm_jax.errors import InputError, check_integer
from hdm_jax.spelling import spell

Shape = tuple[int, int, int]  # height, width, channels

MAX_PIXELS = 80_000_000  # just under the size at which Pillow itself starts to warn
LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # the weights of Pillow's grey conversion


def check_shape(shape: Any) -> Shape:
    if not isinstance(shape, tuple | list) or len(shape) != 3:
        raise InputError(f"shape must be (height, width, channels); got {shape!r}.")
    size, depth = f"shape ({spell('data.image_size')})", f"shape ({spell('data.channels')})"
    check_integer(f"The height in {size}", shape[0], 1)
    check_integer(f"The width in {size}", shape[1], 1)
    check_integer(f"The channels in {depth}", shape[2], 1, MAX_CHANNELS)
    height, width, channels = map(int, shape)
    if height * width > MAX_PIXELS:
        raise InputError(
            f"{size} of {height}×{width} is past the limit of {MAX_PIXELS:,} pixels. "
            "Use a smaller size."
        )
    return height, width, channels


def fit_picture(picture: Image.Image, shape: Shape) -> np.ndarray:
    """Returns an 8-bit Pillow image of any mode as float32 in [0, 1], in `shape`."""
    if picture.mode == "LAB":  # Pillow has no direct route from LAB to grey.
        picture = picture.convert("RGB")
    if shape[2] not in (1, 3):
        mode = {2: "LA", 4: "RGBA"}.get(shape[2], "RGB")
        bands = picture.convert("RGBA").convert(mode)
        return fit_array(np.asarray(bands, np.float32) / np.float32(255), shape)
    if picture.has_transparency_data:
        white = Image.new("RGBA", picture.size, "white")
        picture = Image.alpha_composite(white, picture.convert("RGBA"))
    mode = "L" if shape[2] == 1 else "RGB"
    if picture.mode != mode:
        picture = picture.convert(mode)
    return np.asarray(_resize_and_crop(picture, shape), np.float32).reshape(shape) / np.float32(255)


def fit_array(pixels: np.ndarray, shape: Shape) -> np.ndarray:
    """Returns float32 (height, width, channels) pixels in `shape`, at full precision."""
    if misfit := channel_misfit(pixels.shape[2], shape[2]):
        raise BadImageError(misfit)
    if _ends_in_alpha(pixels.shape[2], shape[2]):
        colour, alpha = pixels[..., :-1], pixels[..., -1:]
        pixels = 1 - alpha * (1 - colour)
    if pixels.shape[2] > shape[2]:
        pixels = (pixels @ LUMA).clip(0, 1)[..., None]
    if pixels.shape[:2] != shape[:2]:
        planes = [Image.fromarray(plane) for plane in pixels.transpose(2, 0, 1)]
        resized = [np.asarray(_resize_and_crop(plane, shape)) for plane in planes]
        pixels = np.stack(resized, axis=-1).clip(0, 1)  # Bicubic filters overshoot at edges.
    return pixels if pixels.shape == shape else pixels.repeat(3, axis=2)


def channel_misfit(own: int, wanted: int | None) -> str | None:
    """Why `own` channels cannot be made into `wanted`, if they cannot."""
    if wanted in (None, own) or _ends_in_alpha(own, wanted) or {own, wanted} == {1, 3}:
        return None
    return f"{own} channel(s) cannot be made into {wanted}; set {spell('data.channels', own)}"


def alpha_warning(origin: str, own: int, wanted: int | None) -> str | None:
    if not _ends_in_alpha(own, wanted):
        return None
    return (
        f"The last of the {own} channels of {origin} is taken for alpha, over white. If it is a "
        f"band like the others, set {spell('data.channels', own)}."
    )


def _ends_in_alpha(own: int, wanted: int | None) -> bool:
    return (own, wanted) in ((2, 1), (4, 1), (4, 3))


def _resize_and_crop(picture: Image.Image, shape: Shape) -> Image.Image:
    """Scales `picture` to cover `shape` and keeps the centre, computing only the pixels kept."""
    height, width, _ = shape
    scale = max(height / picture.height, width / picture.width)

    def kept_span(side: int, target: int) -> tuple[float, float]:
        scaled = round(side * scale)
        margin = (scaled - target) // 2
        return margin * side / scaled, (margin + target) * side / scaled

    left, right = kept_span(picture.width, width)
    top, bottom = kept_span(picture.height, height)
    return picture.resize((width, height), Image.Resampling.BICUBIC, box=(left, top, right, bottom))
