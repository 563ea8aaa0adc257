"""Mask files, as paint programs and labelling tools save them."""

import os

import numpy as np

from hdm_jax.data.images import image_size, read_image, read_opacity
from hdm_jax.data.pixels import check_shape, fit_array
from hdm_jax.errors import InputError

# A resized pixel is filled once this much of it is marked, since the rest is spoilt as well.
COVERAGE = 0.25


def read_mask(path: str | os.PathLike[str], shape: tuple[int, ...]) -> np.ndarray:
    """Reads an image file as booleans of `shape[:2]`, true where a pixel is to be filled.

    If part of the file is transparent, that part is filled. Otherwise the bright part is: white on
    black, or anything above half of the brightest value. It is fitted as `read_image` fits.
    """
    height, width, _ = check_shape((*shape[:2], 1))
    brightness = read_image(path, (*image_size(path), 1))[..., 0]
    opacity = read_opacity(path)
    marked = opacity < 128
    if not marked.any():
        marked = brightness > brightness.max() / 2
    elif not marked.all() and _is_paint(brightness[opacity == opacity.max()]):
        raise InputError(
            f"The mask {path} is one colour or white on a transparent background, and either part "
            'could mean "fill". Save it as white on black.'
        )
    mask = fit_array(marked[..., None].astype(np.float32), (height, width, 1))[..., 0] > COVERAGE
    if not mask.any():
        raise InputError(
            f"The mask {path} marks nothing once it is fitted to {height}×{width}. Paint the "
            "part to fill white, on black, with a broad brush."
        )
    return mask


def _is_paint(brightness: np.ndarray) -> bool:
    """A brush leaves one tone, where a photograph has many. Black is a mask's usual "keep"."""
    return bool(brightness.min() > 0.9 or (np.ptp(brightness) < 0.01 and brightness.min() > 0.1))
