"""The codec of fields, which are in their own units for the caller and standardised inside."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image

from hdm_jax.data.codec import as_array, named_files
from hdm_jax.data.fields.files import read_fields, variable_names, write_fields
from hdm_jax.diffusion.arrays import HashedByValue, is_traced
from hdm_jax.errors import InputError
from hdm_jax.pictures import field_grid

# Standardised channels get about the deviation that pictures have in [-1, 1].
DEVIATION = 0.5
# A field whose mean is this many of the data's deviations away is likely in other units.
FAR = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Fields(HashedByValue):
    """A `Codec`. A value is `offset` + `scale` · u to the model, channel by channel.

    It is stored field by field: `metadata` as JSON, and every other as an array or None.
    """

    offset: np.ndarray
    scale: np.ndarray
    missing: np.ndarray | None = None
    metadata: dict[str, Any] | None = None

    noun = "fields"

    def read(self, images: Any, shape: tuple[Any, Any, int]) -> Any:
        like, names = self.metadata, variable_names(self.metadata)
        if files := named_files(images):
            read = [read_fields(f, None if str(f).endswith(".npy") else names, like) for f in files]
            images = [field for fields in read for field in fields]
        elif hasattr(images, "dims"):
            images = read_fields(images, names if hasattr(images, "data_vars") else None, like)
            if names and images.shape[3] != len(self.offset):
                raise InputError(
                    f"This model needs the variables {names}. Give a Dataset of them all."
                )
        elif isinstance(images, np.ma.MaskedArray):
            images = np.ma.filled(images.astype(float), np.nan)
        batch = as_array(images)
        if batch.shape[3:] == self.offset.shape and not is_traced(batch):
            self._warn_if_far(batch)
        return batch

    def encode(self, images: Any) -> Any:
        xp: Any = jnp if is_traced(images) else np
        u = self.to_model(images)
        u = u if self.missing is None else xp.where(self.missing, 0, u)
        if not (is_traced(u) or np.isfinite(u).all()):
            raise InputError(
                "These fields have NaN or infinite cells. Fill them first, with inpaint."
            )
        return u

    def to_model(self, images: Any) -> Any:
        return ((images - self.offset) / self.scale).astype(np.float32)

    def from_model(self, u: Any, exact: bool = False) -> Any:
        images = self.offset + self.scale * u
        if self.missing is not None and not exact:
            images += np.where(self.missing, np.float32("nan"), np.float32(0))
        return images

    def from_batch(self, images: Any) -> Any:
        return self.to_model(images)

    def to_batch(self, images: Any) -> Any:
        return images

    def known(self, u: Any) -> Any:
        return ~jnp.isnan(u)

    def correction(self, clip: bool) -> Callable[[jax.Array], jax.Array] | None:
        missing = self.missing
        return None if missing is None else lambda u0: jnp.where(missing, 0, u0)

    def grid(self, images: Any, columns: int | None = None) -> Image.Image:
        names = []
        for variable in (self.metadata or {}).get("variables", ()):
            unit = variable.get("attributes", {}).get("units")
            depth = variable.get("levels", {}).get("size", 1)
            levels = [f" {level}" for level in range(depth)] if depth > 1 else [""]
            names += [f"{variable['name']}{level}" + f" ({unit})" * bool(unit) for level in levels]
        return field_grid(images, names or None)

    def save(self, images: Iterable[np.ndarray], folder: Path) -> Path:
        write_fields(folder / "samples.nc", (image[None] for image in images), self.metadata)
        return folder / "samples.nc"

    def _warn_if_far(self, fields: np.ndarray) -> None:
        means = np.ma.masked_invalid(fields).mean(axis=(0, 1, 2)).filled(np.nan)
        for channel in np.flatnonzero(abs(means - self.offset) > FAR * DEVIATION * self.scale)[:1]:
            warnings.warn(
                f"Channel {channel} of these fields has the mean {means[channel]:.4g}, far from "
                f"the training data's {self.offset[channel]:.4g}. Check their units and order.",
                stacklevel=5,
            )


def measure_fields(images: np.ndarray, metadata: dict[str, Any] | None = None) -> Fields:
    """Measures each channel's mean and deviation, leaving out the cells that are NaN."""
    known = ~np.isnan(images)
    counts = np.maximum(known.sum(axis=(0, 1, 2)), 1)
    mean = sum(np.nansum(image, axis=(0, 1), dtype=np.float64) for image in images) / counts
    variance = sum(np.nansum((image - mean) ** 2, axis=(0, 1)) for image in images) / counts
    # A constant channel has no scale of its own.
    scale = np.where(variance > 0, np.sqrt(variance), 1) / DEVIATION
    missing = ~known.any(axis=0)
    offset, scale = np.asarray(mean, np.float32), scale.astype(np.float32)
    return Fields(offset, scale, missing if missing.any() else None, metadata)
