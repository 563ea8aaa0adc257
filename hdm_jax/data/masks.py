"""Mask files, as paint programs and labelling tools save them."""

import os

import numpy as np
from PIL import Image

from hdm_jax.data.decoding import Decoding, decode
from hdm_jax.data.depth import is_deep_grey
from hdm_jax.data.formats import open_record
from hdm_jax.data.images import displayed_size, image_file, read_opacity
from hdm_jax.data.pixels import check_shape, fit_array
from hdm_jax.errors import InputError

# A resized pixel is filled once this much of it is marked, since the rest is spoilt as well.
COVERAGE = 0.25
FEW_CLASSES = 64


def read_mask(path: str | os.PathLike[str], shape: tuple[int, ...]) -> np.ndarray:
    """Reads an image file as a mask for `inpaint`.

    If part of the file is transparent, that part is filled. In a map of classes, every class but 0
    is. Otherwise the bright part is: white on black, or anything above half of the brightest value.

    Args:
        path: Any file that `read_image` takes. It is fitted as `read_image` fits.
        shape: (height, width) of the result. Any further entry, such as channels, is ignored.

    Returns:
        Booleans of (height, width), true where a pixel is to be filled.

    Example:
        >>> import tempfile
        >>> from PIL import Image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Image.fromarray(np.uint8([[0, 1, 2]])).save(f"{folder}/classes.png")
        ...     read_mask(f"{folder}/classes.png", (1, 3)).tolist()
        [[False, True, True]]
    """
    height, width, _ = check_shape((*shape[:2], 1))
    brightness, is_numbered = _levels(path)
    opacity = read_opacity(path)
    marked = opacity < 128
    if not marked.any():
        has_classes = is_numbered or _has_dim_regions(brightness)
        marked = brightness > (0 if has_classes else brightness.max() / 2)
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


def _levels(path: str | os.PathLike[str]) -> tuple[np.ndarray, bool]:
    """The brightness, and whether it is plainly class numbers, too small to be meant for eyes."""
    with image_file(path) as file:
        with open_record(file) as opened:
            is_shallow = isinstance(opened, Image.Image) and not is_deep_grey(opened)
            is_lossy = getattr(opened, "format", None) in ("JPEG", "MPO")
            stored = np.asarray(255 if is_shallow else opened)
        # Class numbers may be stored in any type, and a colour profile would bend them.
        white = max(float(stored.max()), 1)
        decoding = Decoding(deep_range=(0, white), colour_profiles=False)
        brightness = decode(file, (*displayed_size(file), 1), decoding)[..., 0]
    most = brightness.max() * (255 if stored.dtype == np.uint8 else white)
    is_numbered = most < FEW_CLASSES and (stored % 1 == 0).all() and brightness.min() == 0
    return brightness, bool(is_numbered and not is_lossy)


def _has_dim_regions(brightness: np.ndarray) -> bool:
    """Whether what is neither black nor bright is flat regions, unlike soft edges and noise."""
    is_dim = (brightness > 0) & (brightness <= brightness.max() / 2)
    if not is_dim.any() or brightness.min() > 0 or len(np.unique(brightness[is_dim])) > FEW_CLASSES:
        return False
    padded = np.pad(brightness, 1, constant_values=-1)
    along = (padded[1:-1, :-2] == brightness) | (padded[1:-1, 2:] == brightness)
    across = (padded[:-2, 1:-1] == brightness) | (padded[2:, 1:-1] == brightness)
    return bool((along & across)[is_dim].mean() > 0.9)


def _is_paint(brightness: np.ndarray) -> bool:
    """A brush leaves one tone, where a photograph has many. Black is a mask's usual "keep"."""
    return bool(brightness.min() > 0.9 or (np.ptp(brightness) < 0.01 and brightness.min() > 0.1))
