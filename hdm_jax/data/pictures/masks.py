"""Mask files, as paint programs save them."""

import os

import numpy as np
from PIL import Image

from hdm_jax.data.pictures import colour, ranges
from hdm_jax.data.pictures.fitting import fit_picture
from hdm_jax.data.pictures.formats import loaded, opened
from hdm_jax.data.pictures.raster import as_raster
from hdm_jax.data.pictures.reading import image_file
from hdm_jax.data.pictures.shapes import check_wanted
from hdm_jax.errors import InputError, spell

LOSSY_FORMATS = {"JPEG", "MPO", "AVIF", "HEIF", "WEBP"}
NOISE = 0.15  # How far black and white stray in such a file, on a scale of 0 to 1.
EDGE = 4  # A soft edge is grey for at most this many pixels.


def read_mask(
    path: str | os.PathLike[str],
    shape: tuple[int | None, ...] | None,
    *,
    photo: str | os.PathLike[str] | None = None,
    invert: bool = False,
) -> np.ndarray:
    """Reads an image file as a mask for `inpaint`.

    If part of the file is transparent, that part is filled. Otherwise it must be bright on black,
    with no grey areas, and the bright part is filled. When the mask shrinks, a pixel is filled if
    any of those that it replaces is marked, so thin lines survive.

    Args:
        path: Any file that `read_image` takes. It is fitted as `read_image` fits.
        shape: (height, width) of the result. Any further entry, such as channels, is ignored.
            None keeps the file's own size.
        photo: The file that the mask is for. If the mask is a lossless copy of it with paint on,
            the paint is what is filled. Without `photo`, such a mask is refused.
        invert: Whether to fill the other part instead.

    Returns:
        Booleans of (height, width), true where a pixel is to be filled.

    Example:
        >>> import tempfile
        >>> from PIL import Image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Image.fromarray(np.uint8([[0, 255, 255]])).save(f"{folder}/mask.png")
        ...     read_mask(f"{folder}/mask.png", (1, 3)).tolist()
        [[False, True, True]]
    """
    wanted = check_wanted((*(shape or (None, None))[:2], 1))
    marked = Image.fromarray((_marked(path, photo) != invert).astype(np.float32))
    mask = np.asarray(fit_picture(marked, wanted, resample=Image.Resampling.BOX)) > 0
    if not mask.any():
        raise InputError(
            f"The mask {path} marks nothing once it is fitted to {len(mask)}×{mask.shape[1]}. "
            "Paint the part to fill white, on black, with a broad brush."
        )
    return mask


def _marked(path: str | os.PathLike[str], photo: str | os.PathLike[str] | None) -> np.ndarray:
    from scipy.ndimage import maximum_filter, minimum_filter

    rgba, is_lossy = _rgba(path)
    brightness, is_clear = rgba[..., :3] @ colour.LUMA, rgba[..., 3] < 0.5
    white = brightness.max()
    is_grey = (brightness > NOISE * white * is_lossy) & (brightness < (1 - NOISE) * white)
    if photo and is_grey.any() and not is_lossy and (under := _rgba(photo)[0]).shape == rgba.shape:
        # Decoders of JPEG differ by a level or two. A plain mask shares black and white at most.
        is_paint = np.abs(rgba - under).max(axis=2) > 2.5 / 255
        if is_paint.any() and is_paint[is_grey].mean() < 0.75:
            return is_paint
    if is_clear.any():
        seen = rgba[rgba[..., 3] == rgba[..., 3].max(), :3]
        is_stroke = seen.max() > NOISE and np.ptp(seen, axis=0).max() < NOISE / 10  # not a photo
        if is_clear.all() or not is_stroke:
            return is_clear
    else:
        is_bright = brightness > white / 2
        is_edge = maximum_filter(is_bright, 2 * EDGE + 1) & ~minimum_filter(is_grey, EDGE + 1)
        if is_edge[is_grey].all():
            return is_bright
    raise InputError(
        f"It is unclear which part the mask {path} marks. Save it as white on black, with no grey "
        f"or transparent areas, or paint on a PNG copy of {photo or spell('photo')}."
    )


def _rgba(path: str | os.PathLike[str]) -> tuple[np.ndarray, bool]:
    """Reads a file as RGBA in [0, 1], with no regard to profiles, and tells if it may be lossy."""
    with image_file(path) as file, opened(file) as image:
        raster, kind = as_raster(loaded(image)), getattr(image, "format", None)
    values = np.nan_to_num(raster.values[..., : 3 if raster.values.shape[2] > 2 else 1])
    rgba, value_range = np.ones((*values.shape[:2], 4), np.float32), ranges.holding(values)
    rgba[..., :3] = ranges.scaled(values, value_range)
    if raster.has_alpha:
        rgba[..., 3:] = ranges.opacity(raster.bands[..., -1:], value_range)
    return rgba, kind in LOSSY_FORMATS
