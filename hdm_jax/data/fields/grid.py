"""The cells of a field: their coordinates, and where another grid has the same cells."""

from __future__ import annotations

import base64
import dataclasses
import itertools
import math
import zlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from hdm_jax.data.fields import cf
from hdm_jax.data.fields.libraries import xr

TOLERANCE = 0.1  # of a cell
COMPARED_CELLS = 64  # along each side, of two-dimensional coordinates

Order = tuple[np.ndarray, np.ndarray]  # the rows and the columns to take, in turn
Spans = Sequence[tuple[float, float]]


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """Rows and columns, with whatever places them.

    Attributes:
        sides: The dimensions of the rows and of the columns.
        size: How many there are of each.
        coords: The coordinates over one side or both, and the projection.
    """

    sides: tuple[Any, ...]
    size: tuple[int, ...]
    coords: xr.Dataset

    @classmethod
    def of(cls, array: xr.DataArray, sides: tuple[Hashable, ...]) -> Grid:
        coords, named = {}, array.encoding.get("grid_mapping")
        for name, coordinate in array.coords.items():
            is_projection = {"grid_mapping_name", "crs_wkt"} & set(coordinate.attrs)
            if is_projection and str(name) in (named or str(name)):
                coords[name] = xr.Variable((), 0, cf.attributes(coordinate.attrs))
            elif set(coordinate.dims) & set(sides):
                # WRF repeats its coordinates for each time. A grid that moves has no one place.
                others = [each for each in coordinate.dims if each not in sides]
                own, last = (coordinate.variable.isel(dict.fromkeys(others, i)) for i in (0, -1))
                if others and not own.equals(last):
                    continue
                own = own.compute().transpose(*sides, missing_dims="ignore")
                values = own.values if own.dtype.kind in "iuf" else own.values.astype(str)
                coords[name] = xr.Variable(own.dims, values, cf.attributes(own.attrs))
        return cls(sides, tuple(array.sizes[side] for side in sides), xr.Dataset(coords=coords))

    @classmethod
    def of_a_number(cls) -> Grid:
        return cls(("y", "x"), (1, 1), xr.Dataset())

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, Any]) -> Grid:
        sides, coords = metadata["dimensions"], {}
        for side in sides:
            if side.get("coordinates") is not None:
                coords[side["name"]] = side["name"], side["coordinates"], side.get("attributes")
        size = {side["name"]: side["size"] for side in sides}
        for each in metadata.get("coordinates", ()):
            values = np.frombuffer(zlib.decompress(base64.b64decode(each["values"])), each["dtype"])
            values = values.reshape([size[name] for name in each["dimensions"]])
            coords[each["name"]] = each["dimensions"], values, each["attributes"]
        return cls(tuple(size), tuple(size.values()), xr.Dataset(coords=coords))

    def to_metadata(self) -> dict[str, Any]:
        dimensions = [
            {
                "name": str(side),
                "size": size,
                "coordinates": self.coords[side].values.tolist() if side in self.coords else None,
                "attributes": dict(self.coords[side].attrs) if side in self.coords else {},
            }
            for side, size in zip(self.sides, self.size, strict=True)
        ]
        others = [
            {
                "name": str(name),
                "dimensions": list(map(str, each.dims)),
                "attributes": dict(each.attrs),
                "dtype": each.dtype.str,
                "values": base64.b64encode(zlib.compress(each.values.tobytes(), 1)).decode(),
            }
            for name, each in self.coords.variables.items()
            if name not in self.sides
        ]
        return {"dimensions": dimensions, "coordinates": others}

    @property
    def projection(self) -> xr.DataArray | None:
        return next((each for each in self.coords.coords.values() if not each.ndim), None)

    @property
    def is_placed(self) -> bool:
        return bool(self.coords.variables)

    @property
    def is_on_earth(self) -> bool:
        names = (str(each.attrs.get("standard_name")) for each in self.coords.variables.values())
        is_projected = any(name.startswith(("projection_", "grid_l")) for name in names)
        return is_projected or self.projection is not None or len(self._degrees()) == 2

    def __str__(self) -> str:
        extents = [
            f"{name} {np.nanmin(each):g} to {np.nanmax(each):g}"
            for name, each in self.coords.variables.items()
            if each.ndim and each.dtype.kind in "iuf"
        ]
        if self.projection is not None:
            extents.append(f"the projection {self.projection.attrs!s:.300}")
        return f"{self.size[0]}×{self.size[1]} cells" + f" ({', '.join(extents)})" * bool(extents)

    def taken(self, order: Order) -> Grid:
        picks = dict(zip(self.sides, order, strict=True))
        return dataclasses.replace(self, coords=self.coords.isel(picks, missing_dims="ignore"))

    def resized(self, spans: Spans, size: Sequence[int]) -> Grid:
        """Returns the grid of `size` equal parts of `spans`, which are measured in our cells."""
        if tuple(size) == self.size and all(s == (0, n) for s, n in zip(spans, size, strict=True)):
            return self
        centres = {
            side: start + (np.arange(count) + 0.5) * (stop - start) / count - 0.5
            for side, (start, stop), count in zip(self.sides, spans, size, strict=True)
        }
        coords = {
            name: (each.dims, _interpolated(each, centres), each.attrs)
            for name, each in self.coords.coords.items()
            if each.dtype.kind in "iuf" and 1 not in each.shape
        }
        return Grid(self.sides, tuple(size), xr.Dataset(coords=coords))

    def order_of(self, other: Grid) -> Order | None:
        """Finds our cells in `other`, or our blocks of cells if it is coarser by a whole factor.

        Returns:
            The order that makes `other` run as we do, or None if it lies elsewhere.
        """
        if not _same_projection(self.projection, other.projection):
            return None
        for factor in range(1, max(self.size) + 1):
            counts = zip(self.size, other.size, strict=True)
            if all(n in (ours // factor, math.ceil(ours / factor)) for ours, n in counts):
                blocks = self.resized([(0, n * factor) for n in other.size], other.size)
                # A block may be placed at any of its cells.
                tolerance = TOLERANCE + (factor - 1) / (2 * factor)
                if order := blocks._order_of_equal(other, tolerance, factor > 1):
                    return order
        return None

    def direction_of(self, other: Grid) -> Order:
        """Returns the order in which a grid that lies elsewhere runs the same way as we do."""
        rows, columns = (
            np.arange(size)[:: -1 if self._spacing(axis) * other._spacing(axis) < 0 else 1]
            for axis, size in enumerate(other.size)
        )
        return rows, columns

    def _order_of_equal(self, other: Grid, tolerance: float, is_coarse: bool) -> Order | None:
        choices = []
        for axis, size in enumerate(self.size):
            ours, theirs, cells = self._side(axis), other._side(axis), np.arange(size)
            if ours is None or theirs is None or (is_coarse and _counts_cells(theirs)):
                choices.append([cells, cells[::-1]])
            else:
                choices.append(_matches(ours, theirs, tolerance))
        orders: Any = itertools.product(*choices)
        return next((order for order in orders if self._is_near(other, order, tolerance)), None)

    def _is_near(self, other: Grid, order: Order, tolerance: float) -> bool:
        """Compares latitudes and longitudes, which may be two-dimensional, on the sphere."""
        if len(self._degrees()) < 2 or len(other._degrees()) < 2 or 1 in self.size:
            return True
        rows, columns = (np.arange(0, n - 1, max(n // COMPARED_CELLS, 1)) for n in self.size)
        ours = self._points(rows, columns)
        others = [other._points(order[0][rows], order[1][columns])]
        others += [self._points(rows + 1, columns), self._points(rows, columns + 1)]
        error, down, across = (np.linalg.norm(points - ours, axis=0) for points in others)
        # Ocean models leave some cells without a place.
        return bool(np.mean(error > tolerance * np.hypot(down, across)) < 0.1)

    def _points(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        sizes, degrees = dict(zip(self.sides, self.size, strict=True)), self._degrees()
        north, east = (
            np.radians(degrees[name].set_dims(sizes).values[np.ix_(rows, columns)], dtype=float)
            for name in ("latitude", "longitude")
        )
        return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])

    def _degrees(self) -> dict[str | None, xr.Variable]:
        roles = {cf.role(each): each.variable for each in self.coords.coords.values()}
        return {name: each for name, each in roles.items() if name in ("latitude", "longitude")}

    def _side(self, axis: int) -> xr.DataArray | None:
        side = self.coords.coords[self.sides[axis]] if self.sides[axis] in self.coords else None
        return side if side is not None and side.size > 1 and side.dtype.kind in "iuf" else None

    def _spacing(self, axis: int) -> float:
        if (side := self._side(axis)) is None:
            degrees = self._degrees().get(("latitude", "longitude")[axis])
            return 0 if degrees is None or degrees.ndim < 2 else _step(degrees.values, axis)
        return _step(side.values, 0)


def _step(values: np.ndarray, axis: int) -> float:
    return float(np.nanmedian(np.diff(values.astype(float), axis=axis)))


def _matches(ours: xr.DataArray, theirs: xr.DataArray, tolerance: float) -> list[np.ndarray]:
    """Lists the one order in which `theirs` has our values, or none."""
    from scipy.spatial import KDTree

    factor, _ = cf.conversion(theirs.attrs.get("units"), ours.attrs.get("units")) or (1, 0)
    wanted, found = ours.values.astype(float), factor * theirs.values.astype(float)
    wraps = _is_longitude(ours) or _is_longitude(theirs)
    wanted = np.unwrap(wanted, period=360) if wraps else wanted
    allowed = tolerance * abs(np.gradient(wanted))
    if (abs(found - wanted) <= allowed).all():
        return [np.arange(len(found))]
    if wraps:  # The second remainder is for a tiny negative value, whose first rounds to 360.
        wanted, found = wanted % 360 % 360, found % 360 % 360
    errors, order = KDTree(found[:, None], boxsize=360 if wraps else None).query(wanted[:, None])
    return [order] if (errors <= allowed).all() and len(set(order)) == len(order) else []


def _interpolated(coordinate: xr.DataArray, centres: Mapping[Any, np.ndarray]) -> np.ndarray:
    values: Any = coordinate.values.astype(float) if coordinate.ndim else coordinate.values
    wraps = _is_longitude(coordinate)
    if wraps:  # A grid may cross the date line, and one of two dimensions may hold a pole.
        values = (
            np.unwrap(values, period=360) if values.ndim == 1 else np.exp(1j * np.radians(values))
        )
    for axis, side in enumerate(coordinate.dims):
        before = np.floor(centres[side]).astype(int).clip(0, values.shape[axis] - 2)
        weight = np.expand_dims(centres[side] - before, tuple(range(1, values.ndim - axis)))
        values = (1 - weight) * values.take(before, axis) + weight * values.take(before + 1, axis)
    if wraps and values.ndim == 2:
        values = np.degrees(np.angle(values))
        return values % 360 if coordinate.max() > 180 else values
    return values


def _is_longitude(coordinate: xr.DataArray) -> bool:
    is_rotated = coordinate.attrs.get("standard_name") == "grid_longitude"
    return is_rotated or cf.role(coordinate) == "longitude"


def _counts_cells(side: xr.DataArray) -> bool:
    return not side.attrs and np.array_equal(side, np.arange(side.size))


def _same_projection(ours: xr.DataArray | None, theirs: xr.DataArray | None) -> bool:
    """Compares the kind and the numbers that both state. Their texts differ between programs."""
    if ours is None or theirs is None:
        return True
    for key in ours.attrs.keys() & theirs.attrs.keys():
        one, other = np.ravel(ours.attrs[key]), np.ravel(theirs.attrs[key])
        are_numbers = one.dtype.kind in "if" and other.dtype.kind in "if"
        if are_numbers and not (one.shape == other.shape and np.allclose(one, other)):
            return False
    kinds = {each.attrs.get("grid_mapping_name") for each in (ours, theirs)}
    return len(kinds - {None}) < 2
