"""A picture file under an edit, which changes only what was asked for."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax.data.pictures import colour, ranges
from hdm_jax.data.pictures.decoding import opacity
from hdm_jax.data.pictures.errors import BadImageError
from hdm_jax.data.pictures.fitting import fit_pixels, fit_values
from hdm_jax.data.pictures.frames import Frame, read_frames, write_frames
from hdm_jax.data.pictures.ranges import ValueRange
from hdm_jax.data.pictures.raster import Raster
from hdm_jax.data.pictures.reading import image_file
from hdm_jax.data.pictures.shapes import Wanted, check_wanted
from hdm_jax.data.pictures.tags import is_calibrated, resized
from hdm_jax.errors import InputError
from hdm_jax.files import local_path, replacing


class Photo:
    """Opens a picture for an edit, and saves the result with all else that the file holds.

    That is its depth, transparency, colour profile, metadata and frames. Grey stays grey, and the
    pixels that an edit leaves alone stay the same to the bit.

    Args:
        path: Any file that `read_image` takes.
        shape: (height, width, channels) for the model. Sides of None keep the file's own.
        value_range: The stored values of black and white, if it has more than 8 bits. The default
            is a range that holds its values, such as (0, 4095) for 12 bits.

    Attributes:
        values: `(frames, height, width, channels)` floats in [0, 1], upright and in the file's own
            colour space, so that no colour is clipped.

    Example:
        >>> import tempfile
        >>> from PIL import Image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Image.new("LA", (6, 4), (51, 128)).save(f"{folder}/glass.png")
        ...     photo = Photo(f"{folder}/glass.png")
        ...     saved = photo.save(1 - photo.values, f"{folder}/negative")
        ...     saved.name, np.asarray(Image.open(saved))[0, 0].tolist()
        ('negative.png', [204, 128])
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        shape: Wanted = (None, None, 3),
        value_range: ValueRange | None = None,
    ) -> None:
        shape, value_range = check_wanted(shape), ranges.check_value_range(value_range)
        with image_file(path) as self.path:
            self._frames, self._container = read_frames(self.path, shape)
            if len({(f.raster.bands.shape, f.raster.values.dtype) for f in self._frames}) > 1:
                raise BadImageError("its pages differ in size or kind; save each as its own file")
            stored = np.stack([frame.raster.values for frame in self._frames])
            self._range = range_for_model(stored, value_range, self.path) or _holding(stored)
            low, high = np.reshape(self._range, (-1, 2)).T
            self._is_clipped = bool((stored < low).any() or (stored > high).any())
            self._is_grey = stored.shape[3] in (1, 3) and (stored == stored[..., :1]).all()
            # A model of 2 or 4 channels draws the alpha too.
            is_picture = stored.shape[3] in (1, 3) or self._frames[0].is_cmyk
            self._draws_alpha = is_picture and shape[2] in (2, 4)
            self.values = np.stack([self._pixels(frame, shape) for frame in self._frames])

    def check(self, shape: tuple[int, ...], is_inpainted: bool = False) -> None:
        """Refuses an edit whose result, of (height, width, channels), would lose something."""
        stored = self._frames[0].raster.values.shape
        if shape[2] - self._draws_alpha == 1 and not self._is_grey:
            raise InputError(
                f"{self.path} is in colour, which this model of grey images would lose. Use a "
                "colour model, such as cifar10, or convert the file to grey."
            )
        if shape[:2] != stored[:2] and is_calibrated(self._frames[0].tags):
            raise InputError(
                f"{self.path} states the place or the scale of its pixels, which another size "
                "would make wrong. Export it as a plain TIFF or PNG."
            )
        if self._is_clipped and not is_inpainted:
            raise InputError(
                f"{self.path} has values outside the model's {ranges.described(self._range)}, "
                "which this edit would lose. Clip them to that range first."
            )

    def save(
        self,
        result: Any,
        stem: str | os.PathLike[str],
        like: Any = None,
        *,
        colour: bool = False,
        mask: Any = None,
    ) -> Path:
        """Writes edited `values` to a new PNG or TIFF, or to a .npy file if they came from one.

        Args:
            result: Floats in [0, 1] with as many frames as `values`, of their size or another.
            stem: The new file's path, without a suffix.
            like: The codec of the result, which only fields need.
            colour: Whether a grey picture is to keep the colours that it was given.
            mask: The (height, width) booleans that were inpainted. If they are just the transparent
                part, the picture becomes opaque.

        Returns:
            The path of the file.
        """
        result = np.asarray(result, np.float32)
        if result.ndim != 4 or len(result) != len(self.values) or np.isnan(result).any():
            raise InputError(
                f"Expected a result like the values of {self.path}, which are {self.values.shape}, "
                f"and with no NaN; got {result.shape}."
            )
        self.check(result.shape[1:], mask is not None)
        path = local_path(os.fspath(stem) + self._container.suffix)
        if path.exists():
            raise InputError(f"{path} already exists. Name a new file.")
        stays_grey = self._is_grey and not (colour or result.shape[3] > self.values.shape[3])
        frames = [
            self._edited(*parts, stays_grey, mask)
            for parts in zip(self._frames, self.values, result.clip(0, 1), strict=True)
        ]
        with replacing(path) as file:
            write_frames(file, frames, self._container)
        return path

    def _pixels(self, frame: Frame, shape: Wanted) -> np.ndarray:
        raster, alpha = frame.raster, opacity(frame.raster, self._range)
        pixels = ranges.scaled(raster.values, self._range)
        if frame.is_cmyk:
            pixels = colour.inks_as_pixels(raster.values, raster.profile)
        if self._draws_alpha:
            alpha = np.ones_like(pixels[..., :1]) if alpha is None else alpha
        elif alpha is not None:
            pixels, alpha = _extended(pixels, alpha[..., 0] == 0), None
        if pixels.shape[2] not in (1, 3, shape[2]):
            raise BadImageError(f"it has {pixels.shape[2]} channels, and the model {shape[2]}")
        return fit_pixels(colour.pixels_with_channels(pixels, alpha, shape[2]), shape)

    def _edited(
        self, frame: Frame, before: np.ndarray, after: np.ndarray, stays_grey: bool, mask: Any
    ) -> Frame:
        """Brings one frame of the result back to the values that the file stores."""
        old, profile, alpha = frame.raster, frame.raster.profile, None
        dtype, own = old.values.dtype, old.values.shape[2]
        is_aligned = after.shape == before.shape and after.shape[:2] == old.values.shape[:2]
        is_same = (after == before).all(axis=2, keepdims=True) if is_aligned else None
        if self._draws_alpha:
            opaque = ranges.usual_range(dtype) or self._range
            after, alpha = after[..., :-1], ranges.unscaled(after[..., -1:], opaque, dtype)
        elif old.alpha is not None:
            alpha = _edited_alpha(old.alpha, before.shape, after.shape, mask)
        if stays_grey:
            after = colour.without_tint(after)[..., :1].repeat(own, axis=2)
        elif own == 1:  # A grey profile cannot describe the new colours.
            grey = colour.pixels_in_srgb(after.reshape(len(after), -1, 1), profile)
            after, profile, is_same = grey.reshape(after.shape), None, None
        if frame.is_cmyk:
            values = colour.pixels_as_inks(after, profile)
        else:
            values = ranges.unscaled(after, self._range, dtype)
        values = values if is_same is None else np.where(is_same, old.values, values)
        tags = resized(frame.tags, *values.shape[:2])
        return dataclasses.replace(frame, raster=Raster(values, alpha, profile), tags=tags)


def range_for_model(
    values: np.ndarray, value_range: ValueRange | None, file: Path
) -> ValueRange | None:
    """Returns a model's own range, except for 8-bit pictures and arrays like its samples."""
    if file.suffix != ".npy":
        return None if values.dtype == np.uint8 else value_range
    is_sample = values.dtype.kind == "f" and 0 <= values.min() <= values.max() <= 1
    return None if is_sample else value_range


def _holding(values: np.ndarray) -> ValueRange:
    """Chooses a range that holds the values. The result goes back through it, so any is safe."""
    least, most = ranges.extremes(values)
    if values.dtype == np.uint8:
        return ranges.EIGHT_BITS
    if values.dtype.kind == "u" or -1 <= least <= most <= 1:
        return ranges.likely_range(least, most)
    return min(least, 0), max(most, 1)


def _extended(pixels: np.ndarray, is_clear: np.ndarray) -> np.ndarray:
    """Gives transparent pixels the nearest visible colour, so that theirs makes no halo."""
    if is_clear.all() or not is_clear.any():
        return pixels
    from scipy.ndimage import distance_transform_edt

    rows, columns = distance_transform_edt(is_clear, return_distances=False, return_indices=True)
    return pixels[rows, columns]


def _edited_alpha(alpha: np.ndarray, before: Any, after: Any, mask: Any) -> np.ndarray:
    least, most = ranges.extremes(alpha)
    if mask is not None and np.array_equal(mask, alpha[..., 0] < most / 2):
        return np.full_like(alpha, most)  # The hole was erased to mark it.
    if alpha.shape[:2] == after[:2] == before[:2]:
        return alpha
    fitted = fit_values(fit_values(alpha.astype(np.float32), before), after).clip(least, most)
    return (fitted if alpha.dtype.kind == "f" else fitted.round()).astype(alpha.dtype)
