"""A table of measurements at stations, read and placed between the cells of a grid."""

from __future__ import annotations

import csv
import os
import re
from typing import Any

import numpy as np

from hdm_jax.data.fields import Fields, Template, cf, channel_names
from hdm_jax.data.fields.libraries import pd, xr
from hdm_jax.errors import InputError
from hdm_jax.files import local_path

# A value this far out in the model's units, where the data's deviation is ½, is no measurement.
FAR = 5.0
NAMING, TIMING = ("station", "name", "id"), ("time", "date", "datetime", "valid_time")
# Where commas are decimal, a point becomes a comma, so that 1.013 is refused and not misread.
NUMBER, DECIMAL_COMMAS = re.compile(r"[-+\d.,eE]+"), str.maketrans(",.", ".,")


def read_stations(source: Any, units: Fields, template: Template) -> tuple[np.ndarray, ...]:
    """Reads a CSV file, or whatever makes a pandas `DataFrame`.

    Returns:
      The values, as `(stations, channels)` in the data's units with NaN where there are none. Then
      the rows and the columns of the four cells around each station, and their weights by channel.
    """
    table, grid = _Table(source), template.grid
    values = _values(table, units, template)
    has_values = ~np.isnan(values).all(axis=1)
    table.rows, values = table.rows[has_values], values[has_values]
    places = _places(table, grid)[:, None]
    corners = np.floor(places).astype(int) + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    rows, columns = (
        corners[..., axis] % size if _circles(grid, axis) else corners[..., axis].clip(0, size - 1)
        for axis, size in enumerate(grid.size)
    )
    weights = (1 - abs(places - corners)).prod(axis=-1, keepdims=True, dtype=np.float32)
    if units.missing is not None:
        weights = weights * ~units.missing[rows, columns]
    total = weights.sum(axis=1, keepdims=True)
    table.refuse(
        ((total[:, 0] < 1e-6) & ~np.isnan(values)).any(axis=1),
        "lies among cells that the model's data never had, such as land. Remove it.",
    )
    return values, rows, columns, weights / np.maximum(total, 1e-6)


class _Table:
    """Columns by their names, in any case and with any unit in brackets, as numbers."""

    def __init__(self, source: Any) -> None:
        is_file = isinstance(source, str | os.PathLike)
        self.origin = str(source) if is_file else "the table"
        self.rows = (_read_csv(source) if is_file else _frame(source)).dropna(how="all")
        if self.rows.empty:
            raise InputError(f"{self.origin} has no stations. Give a row for each.")
        self.row_word = "line" if is_file else "row"
        headers = [re.split(r"[()\[\]]", str(header)) for header in self.rows]
        self.names = [parts[0].strip() for parts in headers]
        self.units = ["".join(parts[1:]).strip() for parts in headers]

    def find(self, *names: str) -> int | None:
        """Returns the place of the column with the first of `names` that there is."""
        for name in names:
            for spelling in (str, str.casefold):
                found = [i for i, own in enumerate(self.names) if spelling(own) == spelling(name)]
                if len(found) > 1:
                    raise InputError(f"{self.origin} has several columns {name}. Keep one.")
                if found:
                    return found[0]
        return None

    def numbers(self, column: int) -> np.ndarray:
        cells = self.rows.iloc[:, column]
        numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        is_bad = ~np.isfinite(numbers) & cells.notna().to_numpy()
        self.refuse(
            is_bad,
            f"has {cells.to_numpy()[is_bad.argmax()]!r:.40} as its {self.names[column]}. Write a "
            "plain number such as 1013.25, or leave the cell empty.",
        )
        return numbers

    def refuse(self, is_wrong: np.ndarray, fault: str) -> None:
        """Names the first station that `is_wrong`."""
        if is_wrong.any():
            row, naming = is_wrong.argmax(), self.find(*NAMING)
            name = None if naming is None else self.rows.iloc[row, naming]
            name = "" if pd.isna(name) else f" {name!s:.80}"
            where = f"{self.row_word} {self.rows.index[row]} of {self.origin}"
            raise InputError(f"The station{name} in {where} {fault}")

    def lacks(self, wanted: str) -> InputError:
        return InputError(
            f"{self.origin} needs {wanted}, named in its first row. Its columns are "
            f"{', '.join(self.names):.300}."
        )


def _frame(source: Any) -> pd.DataFrame:
    try:
        rows = pd.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise InputError(f"Expected a table of stations, or its CSV file. {error}") from error
    return rows.reset_index() if any(rows.index.names) else rows


def _read_csv(path: Any) -> pd.DataFrame:
    """Returns the cells as text, under their header and by their line."""
    try:
        cells = pd.read_csv(
            local_path(path),
            sep=None,
            engine="python",
            encoding="utf-8-sig",
            header=None,
            dtype=str,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (UnicodeError, csv.Error, pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise InputError(
            f"{path} cannot be read ({error!s:.200}). Save it as CSV in UTF-8, with the names of "
            "the columns in its first row and a row for each station."
        ) from error
    cells = cells.replace(r"^\s+|\s+$", "", regex=True).replace("", None)
    # Only a number such as 51,25 shows that commas are decimal: 1,013 may be a thousand.
    if cells.stack().str.fullmatch(r"[-+]?(\d+,(\d\d?|\d{4,})|0,\d+)").any():
        cells = cells.map(
            lambda text: text.translate(DECIMAL_COMMAS) if NUMBER.fullmatch(text) else text,
            na_action="ignore",
        )
    cells.index += 1
    return cells.iloc[1:].set_axis(cells.iloc[0].fillna(""), axis=1)


def _values(table: _Table, units: Fields, template: Template) -> np.ndarray:
    """Returns each station's value of each channel, in the data's units."""
    names = channel_names(template.to_metadata(), len(units.offset))
    stated = {each["name"]: each.get("attributes", {}).get("units") for each in template.variables}
    usual = units.from_model(np.array([[-FAR], [FAR]]) + 0 * units.scale, exact=True)
    low = np.minimum(usual[0], units.offset - FAR * units.scale)
    high = np.maximum(usual[1], units.offset + FAR * units.scale)
    values = np.full((len(table.rows), len(names)), np.nan, np.float32)
    for channel, (name, (variable, _)) in enumerate(zip(names, template.channels, strict=True)):
        if (column := table.find(name)) is None:
            continue
        if not (conversion := cf.conversion(table.units[column], stated[variable])):
            raise InputError(
                f"{table.origin} has {name} in {table.units[column]}, which cannot be converted to "
                f"the model's {stated[variable]}."
            )
        numbers = conversion[0] * table.numbers(column) + conversion[1]
        is_far = (numbers < low[channel]) | (numbers > high[channel])
        table.refuse(
            is_far,
            f"has {name} = {numbers[is_far.argmax()]:g}, far from the training data's mean of "
            f"{units.offset[channel]:.4g} {stated[variable] or ''}. Name other units in the "
            f"header, as in '{name} (degC)', and leave a missing value empty.",
        )
        values[:, channel] = numbers
    if np.isnan(values).all():
        raise table.lacks(f"values in a column for {' or '.join(names):.200}")
    if (timing := table.find(*TIMING)) is not None and table.rows.iloc[:, timing].nunique() > 1:
        raise InputError(
            f"{table.origin} has several times, and one field is drawn. Keep the rows of one, or "
            f"remove the column {table.names[timing]} to take them all as one."
        )
    return values


def _places(table: _Table, grid: Any) -> np.ndarray:
    """Returns each station's row and column, as fractions."""
    sizes = dict(zip(grid.sides, grid.size, strict=True))
    counted = {side: xr.DataArray(np.arange(size), name=side) for side, size in sizes.items()}
    sides = [grid.coords.get(side, counted[side]) for side in sizes]
    roles = {cf.role(each): each for each in grid.coords.coords.values()}
    degrees = [roles[name] for name in ("latitude", "longitude") if name in roles]
    choices = [sides] if len(degrees) < 2 else [sides, degrees]
    for axes in choices:
        names = ([str(each.name), *cf.NAMES.get(cf.role(each) or "", "").split()] for each in axes)
        columns: Any = [table.find(*each) for each in names]
        if None not in columns:
            break
    else:
        pairs = dict.fromkeys(" and ".join(str(each.name) for each in axes) for axes in choices)
        raise table.lacks(f"the columns {', or '.join(pairs)}")
    at = np.stack(list(map(table.numbers, columns)), axis=1)
    table.refuse(np.isnan(at).any(axis=1), "has no place. Give both of its coordinates.")
    if axes is sides:
        places = np.stack(list(map(_along, axes, at.T)), axis=1)
    else:
        places = _on_sphere([each.variable.set_dims(sizes).values for each in axes], at)
    # A cell reaches half-way to the next.
    is_outside = ((places < -0.5) | (places + 0.5 > grid.size)).any(axis=1)
    where = ", ".join(f"{a.name} {x:g}" for a, x in zip(axes, at[is_outside.argmax()], strict=True))
    table.refuse(is_outside, f"is at {where}, outside the model's grid of {grid}. Remove it.")
    return places


def _along(side: xr.DataArray, at: np.ndarray) -> np.ndarray:
    """Places values of a side's coordinate among its cells, also beyond its ends."""
    from scipy.interpolate import make_interp_spline

    centres = side.values.astype(float)
    if cf.role(side) == "longitude":
        centres = np.unwrap(centres, period=360)
        west = (centres[0] + centres[-1]) / 2 - 180
        at = (at - west) % 360 + west
    order = np.argsort(centres)
    return make_interp_spline(centres[order], order, k=1)(at)


def _on_sphere(degrees: list[np.ndarray], at: np.ndarray) -> np.ndarray:
    """Places latitudes and longitudes on a curved grid, which is flat near each of its cells."""
    from scipy.spatial import KDTree

    def points(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        north, east = np.radians([latitude, longitude], dtype=float)
        return np.stack([*np.cos(north) * [np.cos(east), np.sin(east)], np.sin(north)], axis=-1)

    cells, stations = np.nan_to_num(points(*degrees)), points(*at.T)
    distances, nearest = KDTree(cells.reshape(-1, 3)).query(stations)
    cell = np.unravel_index(nearest, cells.shape[:2])
    steps = np.stack([slope[cell] for slope in np.gradient(cells, axis=(0, 1))], axis=-1)
    offsets = (np.linalg.pinv(steps) @ (stations - cells[cell])[..., None])[..., 0]
    # The plane also passes over the far side of the globe.
    is_near = distances <= np.linalg.norm(steps, axis=(1, 2))
    return np.where(is_near[:, None], np.stack(cell, axis=1) + offsets, np.inf)


def _circles(grid: Any, axis: int) -> bool:
    """Whether a side goes all the way round the globe."""
    side = grid.coords.coords.get(grid.sides[axis])
    if side is None or cf.role(side) != "longitude":
        return False
    return bool(np.ptp(np.unwrap(side.values, period=360)) * (1 + 1 / (side.size - 1)) > 359.9)
