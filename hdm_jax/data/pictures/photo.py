"""A picture file under an edit, which changes only what was asked for."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hdm_jax.data.pictures import colour, formats, ranges, writing
from hdm_jax.data.pictures.errors import BadImageError
from hdm_jax.data.pictures.fitting import fit_values
from hdm_jax.data.pictures.ranges import ValueRange
from hdm_jax.data.pictures.raster import Raster, as_raster
from hdm_jax.data.pictures.reading import image_file, stored_images
from hdm_jax.data.pictures.shapes import CHANNELS_LAST, Wanted, check_wanted
from hdm_jax.data.pictures.tiff import TiffImage
from hdm_jax.errors import InputError
from hdm_jax.files import local_path, replacing

# Of other formats Pillow may read only a part, such as 8 of the bits.
STILLS, ANIMATIONS = ("JPEG", "MPO", "HEIF", "BMP"), ("PNG", "WEBP", "GIF")


class Photo:
    """Opens a picture for an edit, and saves the result with all else that the file holds.

    That is its depth, transparency, colour profile, metadata and frames. Grey stays grey, and the
    pixels that an edit leaves alone stay the same to the bit.

    Args:
        path: A JPEG, PNG, WebP, TIFF, GIF, HEIC or BMP file, or an .npy file with channels last.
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
            self._read()
            first = self._frames[0]
            # A model of 2 or 4 channels draws the alpha too.
            self._own = shape[2] if first.bands.shape[2] == shape[2] else first.values.shape[2]
            if self._own != shape[2] and {self._own, shape[2]} != {1, 3}:
                raise BadImageError(f"its last axis has {self._own} channel(s), not {shape[2]}")
            stored = np.stack([frame.bands[..., : self._own] for frame in self._frames])
            self._range = ranges.for_model(stored, value_range, self.path) or ranges.holding(stored)
            low, high = np.reshape(self._range, (-1, 2)).T
            if (stored < low).any() or (stored > high).any():
                span = ranges.described(self._range)
                raise BadImageError(
                    f"an edit would lose its values outside {span}; clip them first"
                )
            self._is_grey = self._own in (1, 3) and (stored == stored[..., :1]).all()
            self.values = np.stack([self._pixels(frame, shape) for frame in self._frames])

    def check(self, shape: tuple[int, ...]) -> None:
        """Refuses an edit whose result, of (height, width, channels), would lose something."""
        if shape[2] == 1 and not self._is_grey:
            raise InputError(
                f"{self.path} is in colour, which this model of grey images would lose. Use a "
                "colour model, such as cifar10, or convert the file to grey."
            )
        if shape[:2] != self._frames[0].bands.shape[:2] and writing.is_calibrated(self._tags[0]):
            raise InputError(
                f"{self.path} states the place or the scale of its pixels, which another size "
                "would make wrong. Export it as a plain TIFF or PNG."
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
        """Writes edited `values` to a new PNG, or to a TIFF or .npy file if they came from one.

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
        self.check(result.shape[1:])
        if (path := local_path(os.fspath(stem) + self._suffix)).exists():
            raise InputError(f"{path} already exists. Name a new file.")
        stays_grey = self._is_grey and not (colour or result.shape[3] > self.values.shape[3])
        frames = [
            self._edited(*parts, stays_grey, mask)
            for parts in zip(self._frames, self.values, result.clip(0, 1), strict=True)
        ]
        with replacing(path) as file:
            if self._suffix == ".npy":
                np.save(file, frames[0].bands.squeeze(2) if self._is_plane else frames[0].bands)
            elif self._suffix == ".tif":
                file.write(writing.as_tiff(frames, self._tags))
            else:
                file.write(writing.as_png(frames, duration=self._durations, **self._png))
        return path

    def on_white(self, frame: np.ndarray, mask: Any = None) -> np.ndarray:
        """Shows the first frame of `values`, or of a result, as a viewer would show its file."""
        alpha = self._frames[0].bands[..., self._own :]
        if not alpha.size:
            return frame
        opacity = self._fitted_alpha(alpha, frame.shape, mask) / ranges.extremes(alpha)[1]
        return 1 + opacity * (frame - 1)

    def _read(self) -> None:
        """Reads all that the file holds, or refuses it if that could not be written again."""
        self._frames, self._tags, self._durations = list[Raster](), [], []
        for stored in stored_images(self.path):
            with formats.opened(stored, axes=CHANNELS_LAST) as image:
                if isinstance(image, TiffImage) and len(image.planes) > 1:
                    raise BadImageError("its pages are channels; save each as its own file")
                if getattr(decoded := formats.loaded(image), "mode", "") in ("CMYK", "LAB"):
                    raise BadImageError("an edit cannot write CMYK or Lab; convert it to RGB")
                self._frames.append(as_raster(decoded))
                self._tags.append(writing.tags_of(image) if isinstance(image, TiffImage) else {})
                self._durations.append(getattr(image, "info", {}).get("duration") or 0)
        if len({(frame.bands.shape, frame.bands.dtype) for frame in self._frames}) > 1:
            raise BadImageError("its pages differ in size or kind; save each as its own file")
        with formats.opened(self.path, axes=CHANNELS_LAST) as image:
            self._suffix = ".tif" if isinstance(image, TiffImage) else ".npy"
            self._is_plane = isinstance(image, np.ndarray) and np.load(self.path, "r").ndim == 2
            if isinstance(image, Image.Image):
                is_still = len(self._frames) == 1
                is_known = image.format in ANIMATIONS + STILLS * is_still
                is_deep = image.info.get("bit_depth", 8) > 8 or formats.is_beyond_pillow(image)
                if not is_known or (is_deep and not (is_still and image.format == "PNG")):
                    raise BadImageError(
                        f"an edit might lose bits or frames of this {image.format} file; export "
                        "it as a TIFF"
                    )
                self._suffix, self._png = ".png", writing.png_options(image, self.path.read_bytes())

    def _pixels(self, frame: Raster, shape: Wanted) -> np.ndarray:
        pixels = ranges.scaled(frame.bands[..., : self._own], self._range)
        is_clear = (frame.bands[..., self._own :] == 0).any(axis=2)
        if is_clear.any() and not is_clear.all():
            from scipy.ndimage import distance_transform_edt

            # Transparent pixels take the nearest visible colour, so that theirs makes no halo.
            pixels = pixels[tuple(distance_transform_edt(is_clear, None, False, True))]
        return fit_values(colour.pixels_with_channels(pixels, None, shape[2]), shape).clip(0, 1)

    def _edited(
        self, frame: Raster, before: np.ndarray, after: np.ndarray, stays_grey: bool, mask: Any
    ) -> Raster:
        """Brings one frame of the result back to the values that the file stores."""
        (old, alpha), profile = np.dsplit(frame.bands, [self._own]), frame.profile
        is_aligned = after.shape == before.shape and after.shape[:2] == old.shape[:2]
        is_same = is_aligned and (after == before).all(axis=2, keepdims=True)
        if stays_grey:
            after = colour.without_tint(after)[..., :1].repeat(self._own, axis=2)
        elif self._own == 1:  # A grey profile cannot describe the new colours.
            grey = colour.pixels_in_srgb(after.reshape(len(after), -1, 1), profile)
            after, profile, is_same = grey.reshape(after.shape), None, False
        bands = ranges.unscaled(after, self._range, old.dtype)
        if is_aligned:
            np.copyto(bands, old, where=is_same)
        if alpha.size:
            alpha = self._fitted_alpha(alpha, after.shape, mask)
            bands = np.dstack([bands, ranges.unscaled(alpha, ranges.UNIT, old.dtype)])
        return Raster(bands, frame.has_alpha, profile)

    def _fitted_alpha(self, alpha: np.ndarray, shape: tuple[int, ...], mask: Any) -> np.ndarray:
        ends = ranges.extremes(alpha)
        is_hole = np.array_equal(mask, alpha[..., 0] < ends[1] / 2)  # It was erased to mark it.
        alpha = (np.full_like(alpha, ends[1]) if is_hole else alpha).astype(np.float32)
        return fit_values(fit_values(alpha, self.values.shape[1:]), shape).clip(*ends)
