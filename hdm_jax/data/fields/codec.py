"""The codec of fields, which are in their own units for the caller and standardised inside."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image

from hdm_jax.data.codec import as_array, named_files
from hdm_jax.data.fields.alignment import Alignment, align
from hdm_jax.data.fields.bounds import from_scores, measure_bounds, to_scores
from hdm_jax.data.fields.files import open_aligned, read_all, read_fields, write_fields
from hdm_jax.data.fields.opening import is_xarray, opens_as_fields
from hdm_jax.data.fields.originals import OriginalFields
from hdm_jax.data.fields.series import Series
from hdm_jax.data.fields.template import Metadata, Template, channel_names, levels_of, units_of
from hdm_jax.diffusion.arrays import HashedByValue, is_traced
from hdm_jax.errors import InputError, spell
from hdm_jax.pictures import field_grid

# Standardised channels get about the deviation that pictures have in [-1, 1].
DEVIATION = 0.5
# A field whose mean is this many of the data's deviations away is plainly in other units.
FAR = 10
ARRAY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".tif", ".tiff")


@dataclasses.dataclass(frozen=True, eq=False)
class Fields(HashedByValue):
    """A `Codec`. A value is `offset` + `scale` · u to the model, unless its channel has `knots`.

    It is stored field by field: `metadata` as JSON, and every other as an array or None.

    Attributes:
        offset: The mean of each channel.
        scale: Its deviation, over the one that it has for the model.
        missing: True for the cells that no field has, such as land, or None if there are none.
        metadata: The template of the training data, or None if they were a bare array.
        bounds: The lowest and the highest value of each channel, or None if none has either.
        knots: (channels, 2, knots) of the transform in `bounds.py`, or None if none needs it.
    """

    offset: np.ndarray
    scale: np.ndarray
    missing: np.ndarray | None = None
    metadata: dict[str, Any] | None = None
    bounds: np.ndarray | None = None
    knots: np.ndarray | None = None

    noun = "fields"

    @property
    def is_linear(self) -> bool:
        return self.knots is None

    @functools.cached_property
    def template(self) -> Template:
        return Template.from_metadata(self.metadata, (0, 0, len(self.offset)))

    def read(self, images: Any, shape: tuple[Any, Any, int]) -> Any:
        if sources := named_files(images) or [images] * is_xarray(images):
            return as_array([field for each in sources for field in self.open(each).values])
        if isinstance(images, np.ma.MaskedArray):
            images = np.ma.filled(images.astype(float), np.nan)
        return self.checked(as_array(images))

    def open(self, file: Any, shape: Any = None) -> OriginalFields:
        """Reads a file or an xarray object, and keeps what makes a result like it."""
        if not opens_as_fields(file):
            if Path(file).is_file() and Path(file).suffix.lower() not in ARRAY_SUFFIXES:
                raise InputError(f"{file} holds no fields. Give NetCDF, Zarr or a .npy array.")
            has_names = self.metadata and not str(file).endswith(".npy")
            names = [each["name"] for each in self.template.variables] if has_names else None
            return OriginalFields(self.checked(read_fields(file, names)), self.metadata)
        series, alignment = self.aligned(file)
        values = read_all(series, alignment)
        is_stated = self.metadata and all(
            map(units_of, [*series.template.variables, *self.template.variables])
        )
        return OriginalFields(
            values if is_stated else self.checked(values), self.metadata, series, alignment
        )

    def mask_for(self, images: Any, mask: Any) -> Any:
        """Gives the cells of a mask over `images` the order in which `read` gives theirs."""
        sources = named_files(images) or [images] * is_xarray(images)
        if not (sources and all(map(opens_as_fields, sources))):
            return mask
        masks, start = [], 0
        for series, alignment in map(self.aligned, sources):
            rows, columns = alignment.order
            masks.append(mask[start : (start := start + len(series)), rows][:, :, columns])
        return np.concatenate(masks)

    def aligned(self, source: Any) -> tuple[Series, Alignment]:
        return open_aligned(source, self.metadata, has_gaps=self.missing is not None)

    def checked(self, fields: Any) -> Any:
        """Refuses values that state no units, if they are plainly in others."""
        if is_traced(fields) or fields.shape[3:] != self.offset.shape:
            return fields
        values = np.ma.masked_invalid(fields)
        # Zeros may only stand in for cells that a mask hides.
        every, nonzero = (
            each.mean(axis=(0, 1, 2)) for each in (values, np.ma.masked_equal(values, 0))
        )
        distance = np.ma.minimum(abs(every - self.offset), abs(nonzero - self.offset)).filled(0)
        for channel in np.flatnonzero(distance > FAR * DEVIATION * self.scale):
            name = channel_names(self.metadata, len(every), with_units=True)[channel]
            raise InputError(
                f"In these fields {name} has the mean {every[channel]:.4g}, far from the training "
                f"data's {self.offset[channel]:.4g}. Convert their units, check the order of their "
                "channels, and mark unknown cells as NaN."
            )
        return fields

    def check_same(self, metadata: Metadata | None) -> None:
        """Refuses data to train on that have other variables, levels, units or cells than ours."""
        if not (metadata and self.metadata and "dimensions" in self.metadata):
            return
        found = Template.from_metadata(metadata)
        if found.grid.size != self.template.grid.size:  # A coarse one may state the fine grid.
            found = Template(found.variables, self.template.grid)
        alignment = align(found, self.template, "the source", "the run's data")
        places = (*alignment.order, alignment.channels)
        is_in_order = all(np.array_equal(each, np.arange(len(each))) for each in places)
        if not is_in_order or alignment.converts:
            raise InputError(
                "The source states other units than the run learned, or has its channels or cells "
                f"in another order. Put it back as it was, or choose another {spell('workdir')}."
            )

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
        u = (images - self.offset) / self.scale
        return self._transformed(to_scores, images, u).astype(np.float32)

    def from_model(self, u: Any, exact: bool = False) -> Any:
        images = self._transformed(from_scores, u, self.offset + self.scale * u)
        if self.bounds is not None and not exact:
            images = images.clip(*self.bounds.T)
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
        return field_grid(images, channel_names(self.metadata, len(self.offset), with_units=True))

    def save(
        self,
        images: Iterable[np.ndarray],
        folder: Path,
        given: Sequence[Any] = (),
        repeats: int = 1,
    ) -> Path:
        if not given:
            metadata = self.metadata
            if metadata and metadata.get("cropped"):  # Even at the grid's size, they lie nowhere.
                metadata = metadata | {"dimensions": None, "coordinates": None}
            write_fields(folder / "samples.nc", (image[None] for image in images), metadata)
        rest = iter(images)
        for number, original in enumerate(given):
            own = itertools.islice(rest, repeats * len(original.values))
            original.save(own, folder / f"samples{f'_{number}' * (len(given) > 1)}", self, repeats)
        return folder if len(given) > 1 else folder / "samples.nc"

    def _transformed(self, transform: Callable[..., Any], values: Any, linear: Any) -> Any:
        """Replaces those channels of the `linear` conversion of `values` that have knots."""
        if self.knots is None:
            return linear
        xp: Any = jnp if isinstance(values, jax.Array) else np
        channels = [
            linear[..., c] if np.isnan(knots).any() else transform(values[..., c], knots, xp)
            for c, knots in enumerate(self.knots)
        ]
        return xp.where(xp.isnan(values), np.nan, xp.stack(channels, axis=-1)).astype(np.float32)


def measure_fields(images: np.ndarray, metadata: dict[str, Any] | None = None) -> Fields:
    """Measures each channel's mean, deviation and bounds, leaving out the cells that are NaN."""
    known = ~np.isnan(images)
    counts = np.maximum(known.sum(axis=(0, 1, 2)), 1)
    mean = sum(np.nansum(image, axis=(0, 1), dtype=np.float64) for image in images) / counts
    variance = sum(np.nansum((image - mean) ** 2, axis=(0, 1)) for image in images) / counts
    # A constant channel has no scale of its own.
    scale = np.where(variance > 0, np.sqrt(variance), 1) / DEVIATION
    missing = ~known.any(axis=0)
    sides = tuple(side["size"] for side in (metadata or {}).get("dimensions", ()))
    if metadata and sides and sides != images.shape[1:3]:  # A crop's cells are anywhere.
        metadata, missing = metadata | {"cropped": True}, np.zeros((), bool)
    declared = _declared_bounds(metadata, images.shape[3])
    measured = (measure_bounds(images[..., c], each) for c, each in enumerate(declared))
    bounds, knots = map(np.array, zip(*measured, strict=True))
    knots[:, 1] *= DEVIATION
    return Fields(
        np.asarray(mean, np.float32),
        scale.astype(np.float32),
        missing if missing.any() else None,
        metadata,
        bounds.astype(np.float32) if np.isfinite(bounds).any() else None,
        knots.astype(np.float32) if np.isfinite(knots).any() else None,
    )


def _declared_bounds(metadata: Metadata | None, channels: int) -> np.ndarray:
    bounds = [
        (stated.get("valid_min", -np.inf), stated.get("valid_max", np.inf))
        for variable in (metadata or {}).get("variables", ())
        for stated in [variable.get("attributes", {})] * len(levels_of(variable))
    ]
    return np.array(bounds if len(bounds) == channels else [(-np.inf, np.inf)] * channels)
