"""What the dimensions of a field mean by the CF conventions, and whether two fields agree."""

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from hdm_jax.data.errors import format_library, unusable
from hdm_jax.errors import spell

# The role of a dimension, by what the CF conventions have its coordinate say, or else by its name.
ROLE_OF_ATTRIBUTE = {
    "axis": {"X": "x", "Y": "y", "Z": "channel", "T": "sample"},
    "standard_name": {
        **dict.fromkeys(["longitude", "grid_longitude", "projection_x_coordinate"], "x"),
        **dict.fromkeys(["latitude", "grid_latitude", "projection_y_coordinate"], "y"),
        **dict.fromkeys(["time", "realization", "forecast_period"], "sample"),
    },
    "units": {"degrees_east": "x", "degree_east": "x", "degrees_north": "y", "degree_north": "y"},
    "positive": {"up": "channel", "down": "channel"},
}
NAMES_OF_ROLE = {
    "x": "x lon longitude rlon",
    "y": "y lat latitude rlat",
    "channel": "channel channels band bands variable component z level lev plev depth "
    "pressure_level",
    "sample": "sample time t valid_time step member number ensemble realization run batch",
}
# What ICON, MPAS, FESOM, CAM, FVCOM and cfgrib call the one dimension of an unstructured mesh.
MESH_NAMES = {"cell", "cells", "ncells", "nod2", "ncol", "node", "nodes", "nele", "values"}

Metadata = Mapping[str, Any] | None


def split_dimensions(array: Any, origin: str) -> tuple[tuple[Any, ...], ...]:
    """Sorts a variable's dimensions into its grid, its levels, and those of its samples."""
    found = f"the variable {array.name} of {origin} has the dimensions {dict(array.sizes)}"
    roles = {name: _role(array, name) for name in array.dims}
    grid = [name for axis in "yx" for name in roles if roles[name] == axis]
    if len(grid) != 2:  # CF puts the grid last. In a vertical section, the levels are a side of it.
        spatial = [name for name in roles if roles[name] not in ("sample", "channel")]
        is_section = len(spatial) < 2
        grid = [n for n in roles if n in spatial or (is_section and roles[n] == "channel")][-2:]
    if any(str(name).lower() in MESH_NAMES for name in grid):
        raise unusable(f"{found}, so it lies on an unstructured mesh. Interpolate it to a grid.")
    if len(grid) != 2 or array.dtype.kind not in "buif":
        raise unusable(f"{found}, so it is no field. Choose others with {spell('data.variables')}.")
    rest = [name for name in roles if name not in grid]
    levels = [name for name in rest if roles[name] == "channel" and array.sizes[name] > 1]
    samples = [name for name in rest if roles[name] != "channel"]
    is_clear = all(roles[n] == "sample" or array.sizes[n] == 1 for n in samples)
    if len(levels) > 1 or not (is_clear or sum(array.sizes[n] > 1 for n in samples) == 1):
        raise unusable(
            f"{found}, and it is unclear which of {', '.join(map(str, rest))} number the fields. "
            "With xarray, rename those to sample, time or member, and at most one other to channel."
        )
    return tuple(grid), tuple(levels), tuple(samples)


def levels(array: Any) -> list[list[Any]]:
    """Lists the values of a variable's levels, also where it has just one."""
    names = [name for name in {**array.sizes, **array.coords} if _role(array, name) == "channel"]
    return [np.ravel(array[name]).tolist() for name in names if array[name].ndim < 2]


def comparable(coordinate: Any) -> list[Any]:
    """Lists a coordinate's values. Times become dates, since each file has its own epoch."""
    values, units = coordinate.values, str(coordinate.attrs.get("units"))
    if " since " in units:
        xarray = format_library("xarray", "NetCDF and Zarr")
        values = np.array([f"{value:g} {units}" for value in values.tolist()])
        # Some units, such as months, have no dates.
        with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = xarray.decode_cf(xarray.Dataset({"_": coordinate.variable}))["_"].values
    if values.dtype.kind == "M":
        return [str(value).replace("T", " ") for value in values.astype("datetime64[s]")]
    return list(map(str, values)) if values.dtype.kind == "O" else values.tolist()


def check_directions(found: Metadata, wanted: Metadata, origin: str, other: str) -> None:
    """Refuses a grid that runs the other way than that of `other`, since it would be mirrored."""
    sides = ((each or {}).get("dimensions", ()) for each in (found, wanted))
    for ours, theirs in zip(*sides, strict=False):
        if _spacing(ours) * _spacing(theirs) < 0:
            raise unusable(
                f"{ours['name']} runs the other way in {origin} than in {other}. Reverse it, as "
                f"with xarray's isel({ours['name']}=slice(None, None, -1))."
            )


def check_alike(found: Metadata, wanted: Metadata, origin: str, other: str) -> None:
    """Refuses variables that state other units, levels or directions than those of `other`."""
    check_directions(found, wanted, origin, other)
    variables = ((each or {}).get("variables", ()) for each in (found, wanted))
    for pair in zip(*variables, strict=False):
        for what, (ours, theirs) in {
            "units": [each.get("attributes", {}).get("units") for each in pair],
            "levels": [each.get("levels", {}).get("coordinates") for each in pair],
        }.items():
            if ours and theirs and ours != theirs:
                raise unusable(
                    f"{pair[0]['name']} has the {what} {ours} in {origin}, and {theirs} in "
                    f"{other}. Convert it, or correct what the file states."
                )


def are_near(dimension: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Tells whether two dimensions have the same coordinates, to within half a cell."""
    if dimension["size"] != other["size"] or not (_spacing(dimension) and _spacing(other)):
        return False
    gaps = np.subtract(dimension["coordinates"], other["coordinates"])
    return bool(np.median(np.abs(gaps)) < abs(_spacing(other)) / 2)


def resized(dimension: dict[str, Any], span: tuple[float, float], size: int) -> dict[str, Any]:
    """Gives a dimension the coordinates of the centres of `size` cells that cover `span`."""
    values = dimension["coordinates"]
    if span == (0, size) and size == dimension["size"]:
        return dimension
    if values is None or len(values) < 2 or isinstance(values[0], str):
        return dimension | {"size": size, "coordinates": None}
    centres = span[0] + (np.arange(size) + 0.5) * (span[1] - span[0]) / size
    extended = np.pad(np.array(values, float), 1, "reflect", reflect_type="odd")
    moved = np.interp(centres, np.arange(-0.5, len(values) + 1), extended)
    return dimension | {"size": size, "coordinates": moved.tolist()}


def _spacing(dimension: Mapping[str, Any]) -> float:
    values = dimension["coordinates"] or []
    return 0 if len(values) < 2 or isinstance(values[0], str) else np.median(np.diff(values))


def _role(array: Any, dimension: Any) -> str | None:
    attributes = array[dimension].attrs
    for key, roles in ROLE_OF_ATTRIBUTE.items():
        if role := roles.get(str(attributes.get(key))):
            return role
    if " since " in str(attributes.get("units")) or array[dimension].dtype.kind in "mM":
        return "sample"
    name = str(dimension).lower()
    return next((role for role, names in NAMES_OF_ROLE.items() if name in names.split()), None)
