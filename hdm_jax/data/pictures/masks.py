"""Mask files, as paint programs and labelling tools save them."""

import contextlib
import os

import numpy as np

from hdm_jax.data.pictures.colour import LUMA
from hdm_jax.data.pictures.decoding import opacity
from hdm_jax.data.pictures.fitting import fit_values, kept_spans
from hdm_jax.data.pictures.formats import as_raster, loaded, opened
from hdm_jax.data.pictures.reading import image_file
from hdm_jax.data.pictures.shapes import check_shape
from hdm_jax.errors import InputError, spell

COVERAGE = 0.25  # of an enlarged pixel, which is then filled
FEW_CLASSES = 64
LOSSY_FORMATS = {"JPEG", "MPO", "AVIF", "HEIF"}
JPEG_NOISE = 0.15  # How far a lossy copy of a photo strays from it, on a scale of 0 to 1.


class _Layer:
    """A mask or its photo as stored, since a colour profile would bend the numbers of classes."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        with image_file(path) as file, opened(file) as image:
            self.is_lossy = getattr(image, "format", None) in LOSSY_FORMATS
            raster = as_raster(loaded(image))
        values = np.nan_to_num(raster.values[..., : 3 if raster.values.shape[2] > 2 else 1])
        white = 255 if values.dtype == np.uint8 else max(float(values.max()), 1)
        white = 65535 if values.dtype == np.uint16 and white >= 2**14 else white
        self.pixels = values.astype(np.float32) / np.float32(white)
        self.brightness = self.pixels @ LUMA if values.shape[2] == 3 else self.pixels[..., 0]
        alpha = opacity(raster, (0, white))
        self.opacity = np.ones_like(self.brightness) if alpha is None else alpha[..., 0]
        # The numbers of classes are too small to be seen.
        is_small = self.brightness.min() == 0 and self.brightness.max() * white < FEW_CLASSES
        self.is_numbered = is_small and not self.is_lossy and not (values % 1).any()


def read_mask(
    path: str | os.PathLike[str],
    shape: tuple[int | None, ...] | None,
    *,
    photo: str | os.PathLike[str] | None = None,
    invert: bool = False,
) -> np.ndarray:
    """Reads an image file as a mask for `inpaint`.

    If part of the file is transparent, that part is filled. In a map of classes, every class but 0
    is. Otherwise the bright part is: white on black, or anything above half of the brightest value.
    When the mask shrinks, a pixel is filled if any part of it is marked, so thin lines survive.

    Args:
        path: Any file that `read_image` takes. It is fitted as `read_image` fits.
        shape: (height, width) of the result. Any further entry, such as channels, is ignored.
            None keeps the file's own size.
        photo: The file that the mask is for. If the mask is a copy of it with paint on, the paint
            is what is filled. Without `photo`, such a mask is refused.
        invert: Whether to fill the other part instead.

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
    marked = _marked(path, photo) != invert
    is_own_size = shape is None or tuple(shape[:2]) == (None, None)
    height, width, _ = check_shape(
        (*(marked.shape if shape is None or is_own_size else shape[:2]), 1)
    )
    mask = _fitted(marked, height, width)
    if not mask.any():
        raise InputError(
            f"The mask {path} marks nothing once it is fitted to {height}×{width}. Paint the "
            "part to fill white, on black, with a broad brush."
        )
    return mask


def _marked(path: str | os.PathLike[str], photo: str | os.PathLike[str] | None) -> np.ndarray:
    mask = _Layer(path)
    brightness, is_clear = mask.brightness, mask.opacity < 0.5
    if photo and not mask.is_numbered:
        with contextlib.suppress(InputError):  # An array of bands is no photo to paint on.
            if (paint := _paint(mask, _Layer(photo))) is not None:
                return paint
    if is_clear.any():
        if not is_clear.all() and _is_paint(brightness[mask.opacity == mask.opacity.max()]):
            raise InputError(
                f"The mask {path} is one colour or white on a transparent background, and either "
                'part could mean "fill". Save it as white on black.'
            )
        return is_clear
    if mask.is_numbered or _has_dim_regions(brightness):
        return brightness > 0
    if _is_photograph(brightness):
        way = f"Give the photo under the paint as {spell('photo')}"
        way = f"Paint on a copy of {photo} at its own size" if photo else way
        raise InputError(
            f"The mask {path} looks like a painted photo. {way}, or save the part to fill as white "
            "on black."
        )
    return brightness > brightness.max() / 2


def _fitted(marked: np.ndarray, height: int, width: int) -> np.ndarray:
    shape = height, width, 1
    if height > marked.shape[0] or width > marked.shape[1]:
        return fit_values(marked[..., None].astype(np.float32), shape)[..., 0] > COVERAGE
    for (start, stop), size in zip(kept_spans(marked.shape, shape), shape, strict=False):
        edges = np.linspace(start, stop, size + 1).round(6)
        first, last = np.floor(edges[:-1]).astype(int), np.ceil(edges[1:]).astype(int) - 1
        # A pixel covers the rows up to the next one's first, and may share that row too.
        marked = (np.logical_or.reduceat(marked[: last[-1] + 1], first) | marked[last]).T
    return marked


def _paint(copy: _Layer, photo: _Layer) -> np.ndarray | None:
    """Finds where a copy of a photo was painted or erased. Returns None if it is no such copy."""
    if copy.brightness.shape != photo.brightness.shape:
        return None
    is_clear, was_clear = copy.opacity < 0.5, photo.opacity < 0.5
    if is_clear.any() and not np.array_equal(is_clear, was_clear):
        return is_clear & ~was_clear if was_clear.any() and is_clear[was_clear].all() else None
    change = np.abs(copy.pixels - photo.pixels).max(axis=2) * ~was_clear
    # Black and white prove nothing, since an ordinary mask has them too.
    middling = [(abs(layer.pixels - 0.5) < 0.3).any(axis=2) & ~was_clear for layer in (copy, photo)]
    kept = change[middling[0] & middling[1]]
    if not kept.size or (kept < JPEG_NOISE / 3).sum() < middling[1].sum() / 3:
        return None
    is_exact = np.mean(kept == 0) > 0.5 and not (copy.is_lossy or photo.is_lossy)
    paint = change > (0.5 / 255 if is_exact else JPEG_NOISE)
    return paint if paint.any() or not is_clear.any() else None  # Or its hole is what is marked.


def _is_photograph(brightness: np.ndarray) -> bool:
    """Tells whether much of it is textured mid-tones, unlike a mask with soft edges or noise."""
    inner, top = brightness[1:-1, 1:-1], brightness.max()
    is_middling = (inner > 0.15 * top) & (inner < 0.85 * top)
    if not inner.size or is_middling.mean() < 0.2 or len(np.unique(inner)) <= FEW_CLASSES:
        return False
    around = (
        brightness[:-2, 1:-1] + brightness[2:, 1:-1] + brightness[1:-1, :-2] + brightness[1:-1, 2:]
    )
    return bool(np.abs(around / 4 - inner)[is_middling].mean() > 0.5 / 255)


def _has_dim_regions(brightness: np.ndarray) -> bool:
    """Tells whether the dim pixels form flat regions, unlike soft edges and noise."""
    is_dim = (brightness > 0) & (brightness <= brightness.max() / 2)
    if not is_dim.any() or brightness.min() > 0 or len(np.unique(brightness[is_dim])) > FEW_CLASSES:
        return False
    padded = np.pad(brightness, 1, constant_values=-1)
    along = (padded[1:-1, :-2] == brightness) | (padded[1:-1, 2:] == brightness)
    across = (padded[:-2, 1:-1] == brightness) | (padded[2:, 1:-1] == brightness)
    return bool((along & across)[is_dim].mean() > 0.9)


def _is_paint(brightness: np.ndarray) -> bool:
    """Tells the one tone of a brush from a photograph. Black is a mask's usual "keep"."""
    return bool(brightness.min() > 0.9 or (np.ptp(brightness) < 0.01 and brightness.min() > 0.1))
