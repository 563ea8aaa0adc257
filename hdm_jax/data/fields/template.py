"""What a set of fields is, without its values. Every result is built from a template."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdm_jax.data.fields import cf
from hdm_jax.data.fields.grid import Grid, Spans
from hdm_jax.data.fields.libraries import xr
from hdm_jax.errors import InputError

Metadata = Mapping[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Template:
    """The variables and the grid of some fields. As JSON, it is their `metadata`.

    Attributes:
        variables: Each has a "name", its "attributes", and any "levels", which are its channels.
        grid: The cells.
        attributes: Those of the whole source, such as its licence.
    """

    variables: Sequence[Metadata]
    grid: Grid
    attributes: Metadata = dataclasses.field(default_factory=dict)

    @classmethod
    def from_metadata(cls, metadata: Metadata | None, shape: Sequence[int] = (0, 0, 0)) -> Template:
        """Reads `metadata`. What it does not say is named plainly, for fields of `shape`."""
        plain: dict[str, Any] = {
            "variables": [{"name": f"channel_{number}"} for number in range(shape[2])],
            "dimensions": [{"name": "y", "size": shape[0]}, {"name": "x", "size": shape[1]}],
        }
        stated = plain | {key: value for key, value in (metadata or {}).items() if value}
        return cls(
            stated["variables"], Grid.from_metadata(stated), (metadata or {}).get("attributes", {})
        )

    def to_metadata(self) -> dict[str, Any]:
        own = {"variables": list(self.variables), "attributes": dict(self.attributes)}
        return own | self.grid.to_metadata()

    @property
    def channels(self) -> list[tuple[str, Any]]:
        """The variable of each channel, and its level if the variable has several."""
        return [(each["name"], level) for each in self.variables for level in levels_of(each)]

    def labelled(
        self, values: ArrayLike, dimensions: Sequence[Any] = ("sample",), coords: Any = None
    ) -> xr.Dataset:
        """Returns `(..., height, width, channels)` values as xarray.

        Args:
            values: The fields. At another size than the grid's, they have no place, and so get no
                coordinates.
            dimensions: The names of the leading axes.
            coords: Any coordinates along those, as xarray takes them.
        """
        values = np.asarray(values, np.float32)
        if values.shape[-1] != len(self.channels):
            raise InputError(
                f"metadata describes {len(self.channels)} channel(s); got arrays of {values.shape}."
            )
        if taken := {name for name, _ in self.channels} & set(dimensions):
            raise InputError(f"Results have a dimension {taken.pop()}. Rename that variable.")
        is_placed = values.shape[-3:-1] == self.grid.size
        fields = self.grid.coords if is_placed else xr.Dataset()
        fields = fields.assign_coords(coords or {}).assign_attrs(self.attributes)
        projection = self.grid.projection if is_placed else None
        ends = np.cumsum([len(levels_of(variable)) for variable in self.variables])
        for variable, planes in zip(self.variables, np.split(values, ends[:-1], -1), strict=True):
            array = xr.DataArray(planes, dims=(*dimensions, *self.grid.sides, "_level"))
            array = _with_levels(array, variable, fields).transpose(..., *self.grid.sides)
            array.attrs = _attributes(variable)
            if projection is not None:
                array.encoding["grid_mapping"] = projection.name
            fields[variable["name"]] = array
        return fields.assign_attrs(Conventions="CF-1.8")


def describe(array: xr.DataArray, axes: cf.Axes) -> dict[str, Any]:
    """Returns a variable's entry in a template."""
    bounds = zip(("valid_min", "valid_max"), cf.valid_range(array), strict=True)
    attributes = cf.attributes(array.attrs) | {k: float(v) for k, v in bounds if np.isfinite(v)}
    variable: dict[str, Any] = {"name": str(array.name), "attributes": attributes}
    # A data set gives each single level to all its variables, but a file says whose it is.
    own = (*array.dims, *array.encoding.get("coordinates", "").split())
    single = [n for n, each in array.coords.items() if each.size == 1 and cf.role(each) == "Z"]
    single = [name for name in single if name in own or "coordinates" not in array.encoding]
    for name in axes.levels or single[: len(single) == 1]:
        values = np.ravel(array[name])
        values = values if values.dtype.kind in "iuf" else values.astype(str)
        variable["levels"] = {
            "name": str(name),
            "size": len(values),
            "coordinates": values.tolist() if name in array.coords else None,
            "attributes": cf.attributes(array[name].attrs),
        }
    return variable if axes.sides else variable | {"gridded": False}


def levels_of(variable: Metadata) -> list[Any]:
    """Names each channel of a variable: by its level, or as None if it is the only one."""
    levels = variable.get("levels", {"size": 1})
    return [None] if levels["size"] == 1 else levels["coordinates"] or list(range(levels["size"]))


def units_of(entry: Metadata) -> str | None:
    units = entry.get("attributes", {}).get("units")
    return None if units is None else str(units)


def channel_names(metadata: Metadata | None, count: int, with_units: bool = False) -> list[str]:
    """Names `count` channels for a person, by their variables and levels or else by number."""
    names = [
        variable["name"]
        + f" {level}" * (level is not None)
        + f" ({units_of(variable)})" * bool(with_units and units_of(variable))
        for variable in (metadata or {}).get("variables", ())
        for level in levels_of(variable)
    ]
    return names if len(names) == count else [f"channel {number}" for number in range(count)]


def resized_metadata(metadata: Metadata, spans: Spans, size: Sequence[int]) -> dict[str, Any]:
    """Describes fields of which the rows and columns in `spans` were resized to `size`."""
    return {**metadata, **Grid.from_metadata(metadata).resized(spans, size[:2]).to_metadata()}


def _with_levels(array: xr.DataArray, variable: Metadata, others: xr.Dataset) -> xr.DataArray:
    if not (levels := variable.get("levels")):
        return array.squeeze("_level")
    name, values = levels["name"], levels["coordinates"]
    if name in others.coords and np.ravel(others[name]).tolist() != values:
        name = f"{name}_{variable['name']}"  # as for a temperature at 2 m beside a wind at 10 m
    array = array.rename(_level=name)
    if values is not None:
        array = array.assign_coords({name: (name, values, levels.get("attributes"))})
    return array.squeeze(name) if levels["size"] == 1 else array


def _attributes(variable: Metadata) -> dict[str, Any]:
    """CF wants bounds in the type of their variable."""
    stated = variable.get("attributes", {})
    return stated | {
        key: np.float32(stated[key]) for key in stated.keys() & {"valid_min", "valid_max"}
    }
