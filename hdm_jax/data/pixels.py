"""Brings decoded pixels to a target shape: white background, channels, resize, centre crop."""

from typing import Any

import numpy as np
from PIL import Image

from hdm_jax.errors import InputError, check_integer

Shape = tuple[int, int, int]  # height, width, channels

MAX_PIXELS = 80_000_000  # just under the size at which Pillow itself starts to warn
LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # the weights of Pillow's grey conversion


def check_shape(shape: Any) -> Shape:
    if not isinstance(shape, tuple | list) or len(shape) != 3:
        raise InputError(f"shape must be (height, width, channels); got {shape!r}.")
    check_integer("The height in shape (data.image_size)", shape[0], 1)
    check_integer("The width in shape (data.image_size)", shape[1], 1)
    if not isinstance(shape[2], int | np.integer) or shape[2] not in (1, 3):
        raise InputError(f"The channels in shape (data.channels) must be 1 or 3; got {shape[2]!r}.")
    height, width, channels = map(int, shape)
    if height * width > MAX_PIXELS:
        raise InputError(
            f"shape (data.image_size) of {height}×{width} is past the limit of "
            f"{MAX_PIXELS:,} pixels. Use a smaller size."
        )
    return height, width, channels


def fit_picture(picture: Image.Image, shape: Shape) -> np.ndarray:
    """Returns an 8-bit Pillow image of any mode as float32 in [0, 1], in `shape`."""
    if picture.has_transparency_data:
        white = Image.new("RGBA", picture.size, "white")
        picture = Image.alpha_composite(white, picture.convert("RGBA"))
    elif picture.mode == "LAB":  # Pillow has no direct route from LAB to grey.
        picture = picture.convert("RGB")
    mode = "L" if shape[2] == 1 else "RGB"
    if picture.mode != mode:
        picture = picture.convert(mode)
    return np.asarray(_resize_and_crop(picture, shape), np.float32).reshape(shape) / np.float32(255)


def fit_array(pixels: np.ndarray, shape: Shape) -> np.ndarray:
    """Returns float32 grey, grey-alpha, RGB or RGBA pixels in `shape`, at full precision."""
    if pixels.shape[2] in (2, 4):
        colour, alpha = pixels[..., :-1], pixels[..., -1:]
        pixels = 1 - alpha * (1 - colour)
    if pixels.shape[2] > shape[2]:
        pixels = (pixels @ LUMA).clip(0, 1)[..., None]
    if pixels.shape[:2] != shape[:2]:
        planes = [Image.fromarray(plane) for plane in pixels.transpose(2, 0, 1)]
        resized = [np.asarray(_resize_and_crop(plane, shape)) for plane in planes]
        pixels = np.stack(resized, axis=-1).clip(0, 1)  # Bicubic filters overshoot at edges.
    return pixels if pixels.shape == shape else pixels.repeat(3, axis=2)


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
