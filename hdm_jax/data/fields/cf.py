"""What the CF conventions say of a variable: its axes, dates, units and valid values."""

from __future__ import annotations

import contextlib
import json
import math
import re
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hdm_jax.data.fields.libraries import cf_units, criteria, xr
from hdm_jax.errors import InputError, spell

# The role of a coordinate whose attributes do not state one, by its name or its standard name.
NAMES = {
    "latitude": "lat latitude",
    "longitude": "lon longitude",
    "Y": "y rlat",
    "X": "x rlon",
    "Z": "channel channels band bands variable component z level lev plev depth pressure_level",
    "T": "time t valid_time",
    "member": "member number ensemble realization step forecast_period",
    "run": "sample run batch",
}
SAMPLE_ROLES = ("T", "member", "run")
# What ICON, MPAS, FESOM, CAM, FVCOM and cfgrib call the one dimension of an unstructured mesh.
MESH_NAMES = {"cell", "cells", "ncells", "nod2", "ncol", "node", "nodes", "nele", "values"}
# These describe one file's values, or point to variables that a result does not have.
DROPPED_ATTRIBUTES = {
    *("actual_range", "valid_range", "valid_min", "valid_max", "missing_value", "grid_mapping"),
    *("bounds", "coordinates", "cell_measures", "ancillary_variables", "formula_terms"),
}
NETCDF_NAME = re.compile(r"(?=[\w\x80-\U0010ffff])[^/\0-\x1f\x7f\ud800-\udfff]+(?<! )")
MAX_NAME_BYTES = 255
DEFAULT_FILL = 9.9e36  # NetCDF leaves 9.97e36 in cells that were never written.


class Axes(NamedTuple):
    """A variable's dimensions: the grid's rows and columns, its levels, and those of its fields."""

    sides: tuple[Hashable, ...]
    levels: tuple[Hashable, ...]
    samples: tuple[Hashable, ...]


def role(coordinate: xr.DataArray) -> str | None:
    """Returns a key of `NAMES`, or None for a coordinate that nothing explains."""
    stated = {key: str(value) for key, value in coordinate.attrs.items()}
    for name, rules in criteria.coordinate_criteria.items():
        if any(stated.get(key) in values for key, values in rules.items()):
            return {"vertical": "Z", "time": "T"}.get(name, name)
    if " since " in stated.get("units", "") or is_dated(coordinate.variable):
        return "T"
    if "units" in stated and conversion(stated["units"], "Pa"):
        return "Z"
    words = {str(coordinate.name).lower(), stated.get("standard_name")}
    found = next((role for role, names in NAMES.items() if words & set(names.split())), None)
    return found or ("member" if coordinate.dtype.kind == "m" else None)


def axes(array: xr.DataArray, origin: str) -> Axes:
    """Sorts the dimensions of a variable of fields, or refuses it."""
    found = f"The variable {array.name} of {origin} has the dimensions {dict(array.sizes)}"
    roles = {name: role(array[name]) for name in array.dims}
    sides = [
        n for side in (("latitude", "Y"), ("longitude", "X")) for n in roles if roles[n] in side
    ]
    if len(sides) != 2:  # CF puts the grid last. In a vertical section, the levels are a side.
        spatial = [name for name in roles if roles[name] not in (*SAMPLE_ROLES, "Z")]
        sides = [n for n in roles if n in spatial or (len(spatial) < 2 and roles[n] == "Z")][-2:]
    if any(str(name).lower() in MESH_NAMES for name in sides):
        raise InputError(f"{found}, so it lies on an unstructured mesh. Interpolate it to a grid.")
    if len(sides) != 2 or array.dtype.kind not in "buif":
        raise InputError(f"{found}, so it is no field. Name others as {spell('data.variables')}.")
    if array.sizes.get("expver", 1) > 1:
        raise InputError(
            f"{found}. Along expver, ERA5 has its final dates apart from ERA5T's recent ones. "
            "Merge them with xarray: data.sel(expver=1).combine_first(data.sel(expver=5))."
        )
    rest = [name for name in roles if name not in sides]
    levels = [name for name in rest if roles[name] == "Z" and array.sizes[name] > 1]
    samples = [name for name in rest if roles[name] != "Z"]
    # Last of all, a dimension that nothing explains may be channels, or a side of an unnamed grid.
    many = [name for name in samples if array.sizes[name] > 1]
    is_last = len(many) > 1 and (many[-1] == array.dims[-1] or not all(map(roles.get, sides)))
    if len(levels) > 1 or (is_last and not roles[many[-1]]):
        raise InputError(
            f"{found}, and it is unclear which of {', '.join(map(str, rest))} number the fields. "
            "With xarray, rename those to time, run or member, and at most one other to level."
        )
    return Axes(tuple(sides), tuple(levels), tuple(samples))


def is_dated(times: Any) -> bool:
    """Tells whether values are dates, of NumPy or of any calendar of cftime."""
    if times.dtype.kind == "O" and times.size:
        return hasattr(np.asarray(times).flat[0], "calendar")
    return bool(times.dtype.kind == "M")


def with_dates(coordinate: xr.Variable) -> xr.Variable:
    """Decodes times that count from an epoch. Some units, such as months, have no dates."""
    with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        alone = xr.Dataset({"_": coordinate.to_base_variable()})
        return xr.decode_cf(alone, decode_timedelta=False)["_"].variable.load()
    return coordinate.compute()


def conversion(units: str | None, wanted: str | None) -> tuple[float, float] | None:
    """Returns the factor and the shift from one unit to another, or None if there are none.

    >>> conversion("degC", "K"), conversion("m s**-1", "m/s"), conversion("m", "K")
    ((1.0, 273.15), (1.0, 0.0), None)
    """
    if not (units and wanted) or units == wanted:
        return 1.0, 0.0
    with contextlib.suppress(ValueError), cf_units.suppress_errors():
        values = cf_units.Unit(units).convert(np.arange(3.0), cf_units.Unit(wanted))
        if np.isclose(values[2] - values[1], values[1] - values[0], atol=0):  # unlike decibels
            return float(f"{values[1] - values[0]:.12g}"), float(values[0])
    return None


def valid_range(array: xr.DataArray) -> np.ndarray:
    """Returns the declared bounds in the unpacked units. One that is not declared is infinite."""
    packing, bounds = array.encoding, np.array([-np.inf, np.inf])
    is_packed = False
    for key, place in {"valid_min": [0], "valid_max": [1], "valid_range": [0, 1]}.items():
        stated = np.ravel(array.attrs.get(key, ""))
        if stated.dtype.kind in "iuf" and len(stated) == len(place):
            is_packed = stated.dtype.kind != "f"
            wraps = is_packed and _is_unsigned(array)
            bounds[place] = stated.astype(f"u{_stored(array).itemsize}") if wraps else stated
    if is_packed:
        return np.sort(bounds * packing.get("scale_factor", 1) + packing.get("add_offset", 0))
    return bounds


def masked(values: np.ndarray, array: xr.DataArray) -> np.ndarray:
    """Returns some of a variable's `values` as floats, with NaN where xarray overlooks a gap."""
    packing, stored = array.encoding, _stored(array)
    scale, offset = packing.get("scale_factor", 1), packing.get("add_offset", 0)
    values = values.astype(np.result_type(values, np.float32))
    half_step = abs(scale) / 2 if stored.kind in "iu" else 0  # Unpacking rounds.
    low, high = valid_range(array).astype(values.dtype)
    is_missing = (values < low - half_step) | (values > high + half_step)
    is_missing |= (values > DEFAULT_FILL) & (values <= np.finfo(np.float32).max)
    if stored.kind == "f" and "missing_value" in packing:  # It may be more precise than the data.
        is_missing |= np.isin(values, np.array(packing["missing_value"], stored))
    is_stated = "_FillValue" in packing or _is_unsigned(array)
    if stored.kind == "i" and stored.itemsize in (2, 4) and not is_stated:
        is_missing |= abs(values - ((np.iinfo(stored).min + 1.0) * scale + offset)) <= half_step
    values[is_missing] = np.nan
    return values


def attributes(stated: Mapping[Any, Any]) -> dict[str, Any]:
    """Returns the attributes that hold for a result too, as values of both JSON and NetCDF."""
    return {
        str(key): _plain(value)
        for key, value in stated.items()
        if _is_storable(str(key)) and str(key)[0] != "_" and key not in DROPPED_ATTRIBUTES
    }


def check_names(names: Iterable[Any]) -> None:
    for name in map(str, names):
        if not _is_storable(name):
            raise InputError(
                f"NetCDF cannot store the name {name!r:.80}. Rename it, with a letter first, no / "
                f"in it, no space last, and at most {MAX_NAME_BYTES} bytes."
            )


def _is_storable(name: str) -> bool:
    return bool(NETCDF_NAME.fullmatch(name)) and len(name.encode()) <= MAX_NAME_BYTES


def _plain(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    items = value if isinstance(value, list) else [value]
    largest: dict[type, float] = {int: 2**63, float: math.inf}
    are_numbers = all(type(x) in largest and abs(x) < largest[type(x)] for x in items)
    return value if are_numbers or isinstance(value, str) else json.dumps(value, default=str)


def _stored(array: xr.DataArray) -> np.dtype:
    return np.dtype(array.encoding.get("dtype", array.dtype))


def _is_unsigned(array: xr.DataArray) -> bool:
    return str(array.encoding.get("_Unsigned")).lower() == "true"
