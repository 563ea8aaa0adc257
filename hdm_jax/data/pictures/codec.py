"""The codec of pictures, whose values are in [0, 1] for the caller and [-1, 1] for the model."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image

from hdm_jax.data.codec import File, Original, as_array, named_files
from hdm_jax.data.pictures.colour import without_tint
from hdm_jax.data.pictures.decoding import stored_values
from hdm_jax.data.pictures.photo import Photo
from hdm_jax.data.pictures.ranges import AmbiguousRangeError, for_model
from hdm_jax.data.pictures.reading import as_pixels, image_file, stored_images
from hdm_jax.data.pictures.shapes import Wanted, check_wanted
from hdm_jax.diffusion.arrays import is_traced
from hdm_jax.diffusion.generation import clip_pixels
from hdm_jax.errors import InputError
from hdm_jax.pictures import image_grid, save_image

# Resizing and other float arithmetic can overshoot [0, 1] by a hair.
ROUNDING = 1e-3


@dataclasses.dataclass(frozen=True)
class Pictures:
    """A `Codec`. Its two settings are those with which the model's own images were read."""

    value_range: tuple[Any, ...] | None = None
    colour_profiles: bool = True

    noun = "images"
    offset = scale = np.array(0.5, np.float32)
    missing = metadata = None

    def read(self, images: Any, shape: Wanted) -> Any:
        frames = [frame for file in named_files(images) for frame in self._frames(file, shape)]
        batch = as_array(frames or images)
        if not jnp.issubdtype(batch.dtype, jnp.floating):
            raise InputError(
                f"Expected float images in [0, 1]; got {batch.dtype}. Divide 8-bit images by 255."
            )
        return batch if batch.dtype == np.float32 else batch.astype(np.float32)

    def open(self, file: File, shape: Wanted) -> Photo:
        return Photo(file, shape, self.value_range)

    def mask_for(self, images: Any, mask: Any) -> Any:
        return mask

    def encode(self, images: Any) -> Any:
        check_range(images)
        return self.to_model(images)

    def to_model(self, images: Any) -> Any:
        return ((images - self.offset) / self.scale).astype(np.float32)

    def from_model(self, u: Any, exact: bool = False) -> Any:
        images = self.offset + self.scale * u
        return images if exact else images.clip(0, 1)

    def from_batch(self, images: Any) -> Any:
        return images

    def to_batch(self, images: Any) -> Any:
        return 2 * images - 1

    def known(self, u: Any) -> None:
        return None

    def correction(self, clip: bool) -> Callable[[jax.Array], jax.Array] | None:
        return clip_pixels if clip else None

    def grid(self, images: Any, columns: int | None = None) -> Image.Image:
        return image_grid(images, columns)

    def save(
        self,
        images: Iterable[np.ndarray],
        folder: Path,
        given: Sequence[Original] = (),
        repeats: int = 1,
    ) -> Path:
        for index, image in enumerate(images):
            save_image(image, folder / f"{index:06d}")
        return folder

    def _frames(self, path: File, shape: Wanted) -> list[np.ndarray]:
        """Reads every image of a file as the model's own images were read."""
        with image_file(path) as file:
            images, shape = stored_images(file), check_wanted(shape)
            values = stored_values(images[0], shape) if self.value_range else None
            asked = None if values is None else for_model(values, self.value_range, file)
            try:
                return as_pixels(images, file, shape, asked, self.colour_profiles)
            except AmbiguousRangeError:  # The caller has no setting for it.
                raise InputError(
                    f"Black and white are ambiguous in {file}. Save it with all the bits of its "
                    "type, or in Python pass the values of Photo(path, value_range=...)."
                ) from None


def grey_like_files(results: Any, images: Any, batch: Any) -> Any:
    """Takes the tint off the `results` of any grey files among `images`, which gave `batch`."""
    if not named_files(images):
        return results
    is_grey = (batch == batch[..., :1]).all(axis=(1, 2, 3), keepdims=True)
    return jnp.where(is_grey, without_tint(results), results) if is_grey.any() else results


def check_range(images: Any, advice: str = "") -> None:
    if is_traced(images):
        return
    low, high = np.min(images), np.max(images)
    if np.isnan(low):
        raise InputError("Expected images in [0, 1]; got NaN. Replace it, as with np.nan_to_num.")
    if not (low >= -ROUNDING and high <= 1 + ROUNDING):
        raise InputError(
            f"Expected images in [0, 1]; got values from {low:.4g} to {high:.4g}. Use "
            f"(images + 1) / 2 for images in [-1, 1], and images / 255 for 8-bit ones.{advice}"
        )
