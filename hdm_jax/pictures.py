"""Images in [0, 1] as pictures to look at."""

import math
import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from hdm_jax.errors import InputError, check_integer, check_number
from hdm_jax.files import local_path, replacing

# Smaller images are enlarged in a grid, by a whole factor.
SMALLEST_TILE = 48
GAP = 2


def to_bytes(images: ArrayLike) -> np.ndarray:
    return np.round(np.clip(np.asarray(images), 0, 1) * 255).astype(np.uint8)


def to_picture(image: ArrayLike) -> Image.Image:
    """One `(height, width, channels)` image in [0, 1] as an 8-bit Pillow image."""
    pixels = to_bytes(image)
    return Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)


def image_grid(images: ArrayLike, columns: int | None = None) -> Image.Image:
    """Tiles `(count, height, width, channels)` images in [0, 1]. A notebook displays the result.

    `uint8` images run from 0 to 255.

    >>> image_grid(np.zeros((6, 64, 64, 3)), columns=3).size
    (200, 134)
    """
    images = np.asarray(images)
    if images.ndim != 4 or images.shape[-1] not in (1, 3) or not images.size:
        raise InputError(
            f"Expected images of shape (count, height, width, 1 or 3); got {images.shape}."
        )
    images = images / 255 if images.dtype == np.uint8 else images
    # Half a grey level either way changes nothing.
    if images.min() < -1 / 510 or images.max() > 1 + 1 / 510:
        raise InputError(
            f"Expected images in [0, 1]; got values from {images.min():.4g} to {images.max():.4g}. "
            "Rescale them, or use images.clip(0, 1)."
        )
    columns = math.ceil(math.sqrt(len(images))) if columns is None else columns
    check_integer("columns", columns, 1)
    zoom = math.ceil(SMALLEST_TILE / max(images.shape[1:3]))
    height, width = (side * zoom + GAP for side in images.shape[1:3])
    rows = math.ceil(len(images) / columns)
    grid = np.ones((rows * height + GAP, columns * width + GAP, images.shape[-1]), np.float32)
    for index, image in enumerate(images):
        row, column = divmod(index, columns)
        tile = grid[row * height : (row + 1) * height, column * width : (column + 1) * width]
        tile[GAP:, GAP:] = image.repeat(zoom, axis=0).repeat(zoom, axis=1)
    return to_picture(grid)


def image_strip(frames: ArrayLike, columns: int = 11) -> Image.Image:
    """A trajectory `(frames, count, height, width, channels)` as a row for each image.

    At most `columns` frames are shown, evenly spaced from the first to the last.
    """
    frames = _checked_frames(frames)
    check_integer("columns", columns, 2)
    shown = np.linspace(0, len(frames) - 1, min(columns, len(frames))).round().astype(int)
    return image_grid(np.concatenate(frames[shown].swapaxes(0, 1)), len(shown))


def save_gif(frames: ArrayLike, path: str | os.PathLike[str], seconds: float = 3.0) -> None:
    """Animates a trajectory as a grid. It plays for `seconds`, and rests on its last frame."""
    frames = _checked_frames(frames)
    check_number("seconds", seconds, 0, 60, "(]")
    # Browsers slow down any frame that is shorter than 20 ms, so long trajectories skip frames.
    count = max(min(len(frames), int(seconds / 0.02)), 1)
    shown = np.linspace(len(frames) - 1, 0, count).round().astype(int)[::-1]
    first, *rest = (image_grid(frames[index]) for index in shown)
    durations = [1000 * seconds / count] * (count - 1) + [1000]
    with replacing(local_path(path)) as file:
        first.save(file, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)


def save_png(picture: Image.Image, path: str | os.PathLike[str]) -> None:
    with replacing(Path(path)) as file:
        picture.save(file, format="PNG")


def _checked_frames(frames: ArrayLike) -> np.ndarray:
    frames = np.asarray(frames)
    if frames.ndim != 5 or not frames.size:
        raise InputError(
            f"Expected a trajectory of shape (frames, count, height, width, channels); got "
            f"{frames.shape}."
        )
    return frames
