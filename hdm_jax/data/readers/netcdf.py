"""Physical fields in NetCDF, Zarr and xarray objects, read lazily by their named dimensions.

Two dimensions of a variable are its grid. A vertical one, or one of bands, becomes channels. The
others, such as time and ensemble member, number the fields.
"""

import collections
import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax.data.discover import coordinates
from hdm_jax.data.discover.containers import Found
from hdm_jax.data.errors import bad_image, damaged, format_library, may_be_temporary, some, unusable
from hdm_jax.data.options import DataOptions
from hdm_jax.data.readers.arrays import Joined, Stacked, array_source
from hdm_jax.data.source import Notes, Source, ignored
from hdm_jax.errors import InputError, spell, suggestion

KEPT_ATTRIBUTES = ("units", "long_name", "standard_name", "axis", "positive", "calendar")
DEFAULT_FILL = 9.9e36  # NetCDF leaves 9.97e36 in cells that were never written.


def read_netcdf(found: Found, options: DataOptions) -> Source:
    """Reads the chosen variables as channels. A variable in several files is laid end to end."""
    origin, parts = found.origin, collections.defaultdict[str, list[Any]](list)
    datasets = [_open(path) for path in found.paths] or [_as_dataset(found.data)]
    for dataset in datasets:
        for name in dataset.variables:
            parts[str(name)].append(dataset[name])
    data_names = list(dict.fromkeys(str(name) for d in datasets for name in d.data_vars))
    if found.paths and found.paths[0].is_dir():  # Zarr keeps no order, and lists as the disk does.
        data_names.sort()
    names, notes = options.variables, Notes()
    if not names:
        names = (options.images_from,) if options.images_from else ()
    if not names:
        free = [name for name in data_names if name not in options.given_columns]
        names, notes = _default_variables({name: parts[name][0] for name in free}, origin)
    if unknown := [name for name in names if name not in parts]:
        raise InputError(
            f"{spell('data.variables')} must be among {', '.join(data_names)} for {origin}; got "
            f"{unknown[0]!r}.{suggestion(unknown[0], data_names)}"
        )
    fields = {name: [_Field(part, origin) for part in parts[name]] for name in names}
    lead = max(fields.values(), key=lambda pieces: len(pieces[0].sample_dims))
    _check_alike(list(fields.values()), lead, origin)

    def over_samples(pieces: Sequence[_Field]) -> Any:
        if pieces[0].sample_dims or (len(pieces) == len(lead) and not lead[0].sample_dims):
            return Joined(pieces, origin)
        count = sum(piece.shape[0] for piece in lead)  # A static field stands in every sample.
        return np.broadcast_to(pieces[0][:1], (count, *pieces[0].shape[1:]))

    def column(name: str) -> Any:
        if set(parts[name][0].dims) <= set(lead[0].sample_dims) or parts[name][0].ndim < 2:
            numbers = zip(parts[name] * (len(lead) // len(parts[name])), lead, strict=False)
            return np.concatenate([field.for_each_sample(part) for part, field in numbers])
        return Stacked([over_samples([_Field(part, origin) for part in parts[name]])], origin)

    images = Stacked([over_samples(pieces) for pieces in fields.values()], origin)
    metadata = {
        "variables": [pieces[0].description() for pieces in fields.values()],
        "dimensions": [_dimension(lead[0].array, name) for name in lead[0].grid],
    }
    columns = {name: functools.partial(column, name) for name in parts}
    source = array_source(origin, images, None, options)
    dated = [name for name in lead[0].sample_dims if name in lead[0].array.coords]
    times = tuple(value for piece in lead for _, values in piece.along(dated) for value in values)
    is_one_axis = len(lead) == len(lead[0].sample_dims) == 1
    samples = _dimension(lead[0].array, *lead[0].sample_dims) if is_one_axis else None
    return dataclasses.replace(
        source, notes=notes, columns=columns, metadata=metadata, times=times, samples=samples
    )


class _Field:
    """One variable of one file, sliced as float32 (count, height, width, channels)."""

    dtype = np.dtype(np.float32)

    def __init__(self, array: Any, origin: str) -> None:
        self.grid, self.level_dims, self.sample_dims = coordinates.split_dimensions(array, origin)
        used = (*self.sample_dims, *self.grid, *self.level_dims)
        self.array = array.squeeze([name for name in array.dims if name not in used])
        self._order, sizes = used[len(self.sample_dims) :], array.sizes
        self.sample_shape = tuple(sizes[name] for name in self.sample_dims)
        levels = math.prod(sizes[name] for name in self.level_dims)
        self.shape = (math.prod(self.sample_shape), *(sizes[name] for name in self.grid), levels)
        self._valid, packing = _valid_range(array), array.encoding
        # xarray overlooks a missing value that is stated more precisely than the data are stored.
        is_plain = packing.keys().isdisjoint(["scale_factor", "add_offset"])
        self._missing = np.array(packing.get("missing_value", ()) if is_plain else (), np.float32)

    def __getitem__(self, rows: slice) -> np.ndarray:
        wanted = range(self.shape[0])[rows]
        try:
            if len(self.sample_dims) == 1:
                values = self._load({self.sample_dims[0]: rows}, *self.sample_dims)
            else:
                places = (np.unravel_index(row, self.sample_shape) for row in wanted)
                picks = (dict(zip(self.sample_dims, map(int, p), strict=True)) for p in places)
                values = np.stack([self._load(pick) for pick in picks])
        except Exception as error:
            raise bad_image("cannot be read", error) from None
        values = values.reshape(len(wanted), *self.shape[1:])
        is_missing = (values < self._valid[0]) | (values > self._valid[1])
        values = values.astype(np.float32)
        values[is_missing | np.isin(values, self._missing)] = np.nan
        return values

    def along(self, dimensions: Sequence[Any]) -> list[tuple[Any, list[Any]]]:
        """Lists the coordinates of some dimensions, in a form that compares between files."""
        return [(name, coordinates.comparable(self.array[name])) for name in dimensions]

    def for_each_sample(self, numbers: Any) -> np.ndarray:
        """Spreads a variable that has no grid, such as a Reynolds number, over the samples."""
        sizes = dict(zip(self.sample_dims, self.sample_shape, strict=True))
        if not set(numbers.dims) <= sizes.keys():
            return np.ravel(numbers.values)
        return np.ravel(numbers.variable.set_dims(sizes).values)

    def description(self) -> dict[str, Any]:
        levels = {"levels": _dimension(self.array, *self.level_dims)} if self.level_dims else {}
        return {"name": str(self.array.name), "attributes": _attributes(self.array), **levels}

    def _load(self, pick: dict[Any, Any], *leading: Any) -> np.ndarray:
        # Transposing before loading would make xarray build an index for every cell.
        return self.array.variable.isel(pick).compute().transpose(*leading, *self._order).values


def _open(path: Path) -> Any:
    xarray = format_library("xarray", "NetCDF and Zarr")
    library = "zarr" if path.is_dir() else "netCDF4"
    format_library(library, "Zarr" if path.is_dir() else "NetCDF")
    plain = {"decode_times": False, "decode_timedelta": False, "cache": False, "chunks": None}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            return xarray.open_dataset(path, engine=library.lower(), decode_coords="all", **plain)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        is_ours = isinstance(error, OSError) and (error.errno or 0) < 0  # NetCDF's own codes
        if isinstance(error, PermissionError) or (may_be_temporary(error) and not is_ours):
            raise
        raise damaged(path, error) from None


def _as_dataset(data: Any) -> Any:
    """Returns an xarray object as a data set, unpacked even if it was opened undecoded."""
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name="field" if data.name is None else data.name)
    xarray = format_library("xarray", "NetCDF and Zarr")
    return xarray.decode_cf(data, decode_times=False, decode_timedelta=False, decode_coords=False)


def _default_variables(arrays: dict[str, Any], origin: str) -> tuple[tuple[str, ...], Notes]:
    """Chooses every variable that varies over a grid and from one sample to the next."""
    gridded = {n: a for n, a in arrays.items() if a.ndim >= 2 and a.dtype.kind in "buif"}
    names = [name for name, array in gridded.items() if array.ndim > 2] or list(gridded)
    if not names:
        raise unusable(f"{origin} has no variable with two dimensions. Give a file of fields.")
    if others := [name for name in arrays if name not in names]:
        advice = f"To read one, list it in {spell('data.variables')}."
        return tuple(names), ignored(f"{some(others, 'variable')}. {advice}")
    return tuple(names), Notes()


def _check_alike(fields: list[list[_Field]], lead: list[_Field], origin: str) -> None:
    """Refuses variables on other grids or times, and files of one with other units or levels."""
    grid, times = lead[0].along(lead[0].grid), [piece.along(piece.sample_dims) for piece in lead]
    for pieces in fields:
        agreements = {
            "grids": all(piece.along(piece.grid) == grid for piece in pieces),
            "times or members": not pieces[0].sample_dims
            or [piece.along(piece.sample_dims) for piece in pieces] == times,
            "units": len({piece.array.attrs.get("units") for piece in pieces} - {None}) < 2,
            "levels": len({str(coordinates.levels(piece.array)) for piece in pieces}) < 2,
        }
        if faults := [what for what, agrees in agreements.items() if not agrees]:
            names = " and ".join(dict.fromkeys(str(p[0].array.name) for p in (lead, pieces)))
            raise unusable(
                f"the fields of {names} in {origin} differ in their {faults[0]}. Give files that "
                "agree, join them with xarray, or choose variables that agree with "
                f"{spell('data.variables', 'NAMES')}."
            )


def _valid_range(array: Any) -> tuple[float, float]:
    """Finds the limits past which CF counts a cell as missing, which xarray does not apply."""
    attributes, packing = array.attrs, array.encoding
    stored = np.dtype(packing.get("dtype", array.dtype))
    is_unsigned = str(packing.get("_Unsigned")).lower() == "true"
    limits, is_packed = np.array([-np.inf, np.inf]), False
    is_stated = {*packing, *attributes} & {"_FillValue", "valid_min", "valid_max", "valid_range"}
    if stored.kind == "i" and stored.itemsize in (2, 4) and not (is_stated or is_unsigned):
        limits[0], is_packed = np.iinfo(stored).min + 2, True  # just above the default fill
    for key, place in {"valid_min": [0], "valid_max": [1], "valid_range": [0, 1]}.items():
        if key in attributes:
            stated = np.asarray(attributes[key])
            is_packed = stated.dtype.kind in "iu"
            wraps = is_packed and is_unsigned
            limits[place] = stated.astype(f"u{stored.itemsize}") if wraps else stated
    if is_packed:
        scale = float(packing.get("scale_factor", 1))
        limits = np.sort((limits + np.array([-0.5, 0.5])) * scale + packing.get("add_offset", 0))
    return float(limits[0]), min(float(limits[1]), DEFAULT_FILL)


def _dimension(array: Any, name: Any) -> dict[str, Any]:
    values = array[name].values if name in array.coords else None
    if values is not None:
        values = values.tolist() if values.dtype.kind in "iuf" else list(map(str, values))
    size, attributes = array.sizes[name], _attributes(array[name])
    return {"name": str(name), "size": size, "coordinates": values, "attributes": attributes}


def _attributes(array: Any) -> dict[str, str]:
    return {key: str(array.attrs[key]) for key in KEPT_ATTRIBUTES if key in array.attrs}
