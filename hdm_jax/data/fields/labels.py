"""Which field is which: its date, member and run. Fields are paired and held out by these.

Labels are a pandas table with a row for each field. Beside the columns below, it has one for each
other dimension that numbers the fields: "=name" with its coordinates, or "#name" if it has none.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hdm_jax.data.fields import cf
from hdm_jax.data.fields.libraries import pd, xr
from hdm_jax.data.fields.unpacking import Part
from hdm_jax.errors import InputError, spell

# Where a field is stored, and its time as it was decoded.
PART, PLACE, MOMENT = STORAGE = "part", "place", "moment"
# Its time in a form that compares between files and calendars: one of these, if it has any.
DATE, TIME, COUNTED_TIME = TIMES = "date", "time", "#"
RUN = "run"  # counts up whenever the other labels start again
LEADS = {"=step", "=forecast_period"}
FEWEST_RUNS = 3  # Of fewer, one is too much to hold out.


def labels_of(parts: Sequence[Part], are_equal: Callable[[Any, Any], bool] | None) -> pd.DataFrame:
    """Labels the fields of one variable, in the order of its files.

    A repeated one counts once. Without `are_equal` to tell that, it starts another run.
    """
    tables = [_labels(part).assign(**{PART: number}) for number, part in enumerate(parts)]
    labels = pd.concat(tables, ignore_index=True)
    dimensions = {f"={name}" for part in parts for name in part.axes.samples}
    same = [n for n in labels if n[0] == "=" and n not in dimensions and labels[n].nunique() < 2]
    labels, name = labels.drop(columns=same), parts[0].array.name
    calendars = {type(table[MOMENT].iloc[0]) for table in tables if DATE in table}
    if labels.isna().any(axis=None) or len(calendars) > 1:
        raise InputError(
            f"Not every field of {name}, from {parts[0].file} on, has a time in the same calendar "
            "and the same other dimensions. Join or correct them with xarray."
        )
    numbers = _numbers(labels, keys(labels))
    _, firsts = np.unique(numbers, return_index=True)
    if len(firsts) == len(labels):
        return labels
    if are_equal and (DATE in labels or not _counted(labels)):
        places = labels[[PART, PLACE]].to_numpy()
        repeats = np.flatnonzero(firsts[numbers] != np.arange(len(labels)))
        other = next(
            (r for r in repeats if not are_equal(places[r], places[firsts[numbers[r]]])), None
        )
        if other is None:
            return labels.drop(index=repeats).reset_index(drop=True)
        if DATE in labels:
            files = {str(parts[places[row][0]].file) for row in (other, firsts[numbers[other]])}
            raise InputError(
                f"{name} has {named(labels, other)} more than once, with different values, in "
                f"{' and '.join(sorted(files))}. Remove the overlap. If they are separate runs, "
                "give each a coordinate, as with xarray's assign_coords(run=1), or set "
                f"{spell('data.match', 'place')}."
            )
    return labels.assign(**{RUN: _runs(numbers)})


def paired(labels: pd.DataFrame, others: pd.DataFrame, what: str, same_files: bool) -> np.ndarray:
    """Finds the row of `others` for each field. One that lacks a dimension holds all along it."""
    shared = keys(others)
    if (LEADS & set(labels)) - set(others) and DATE in others and others[DATE].nunique() > 1:
        raise InputError(
            f"{what} has only dates, but the other fields have starts and lead times, so they "
            "could pair by either. With xarray, give both the same dimensions of time."
        )
    if same_files and RUN in shared:  # as for simulations that each have their own floor
        by_file = [PART if name == RUN else name for name in shared]
        shared = shared if others.duplicated(by_file).any() else by_file
    rows = np.full(len(labels), -1)
    if set(shared) <= set(labels) and all(
        others[n].max() == labels[n].max() for n in _counted(others)
    ):
        numbers = _numbers(pd.concat([others[shared], labels[shared]], ignore_index=True), shared)
        rows = pd.Index(numbers[: len(others)]).get_indexer(numbers[len(others) :])
    if (rows >= 0).all():
        return rows
    has_none = any(set(keys(each)) <= {RUN, *_counted(each)} for each in (labels, others))
    if has_none and len(others) == len(labels):
        return np.arange(len(labels))
    raise InputError(
        f"{what} has no field for {named(labels, rows.argmin())}, among {len(others):,} such as "
        f"that of {named(others, 0)}. Fields are paired by their times and members, so give it the "
        f"same {len(labels):,}. To forecast, set {spell('data.history')}, and to pair them in "
        f"order, {spell('data.match', 'place')}."
    )


def held_out(labels: pd.DataFrame, count: int) -> np.ndarray:
    """Marks at least `count` fields: the last whole runs, or else the last block of time."""
    order = run_numbers(labels)
    # Members and lead times of the same dates have the same weather, so they are not runs apart.
    others = {name[1:].lower() for name in keys(labels) if name not in TIMES}
    are_members = DATE in labels and others & set(cf.NAMES["member"].split())
    if MOMENT not in labels:  # The first dimension is the outermost, unless the files are.
        order = _numbers(labels, [RUN] if RUN in labels else keys(labels)[:1])
    if are_members or order.max() + 1 < FEWEST_RUNS:
        has_times = MOMENT in labels and labels[MOMENT].nunique() > 1
        order = elapsed(labels) if has_times else np.arange(len(labels))
    return order >= np.sort(order)[-count:][0]


def keys(labels: pd.DataFrame) -> list[str]:
    return [name for name in labels if name not in STORAGE]


def run_numbers(labels: pd.DataFrame) -> np.ndarray:
    """Numbers the fields that differ in more than their time, in the order in which they come."""
    return _numbers(labels, [name for name in keys(labels) if name not in TIMES])


def elapsed(labels: pd.DataFrame) -> np.ndarray:
    """Returns the times as numbers, which for dates are seconds from the first field's."""
    times = labels[MOMENT].to_numpy()
    if times.dtype.kind in "iuf":
        return times.astype(float)
    return pd.to_timedelta(times - times[0]).total_seconds().to_numpy()


def named(labels: pd.DataFrame, row: Any) -> str:
    words = [f"{name.lstrip('=#') or TIME} {labels[name].iloc[row]}" for name in keys(labels)]
    return ", ".join(words) or "no time"


def time_labels(times: np.ndarray) -> dict[str, Any]:
    """Returns the columns for these times."""
    if not cf.is_dated(times):
        return {MOMENT: times, TIME: _comparable(times)}
    # Dates that were stored as floats are a little off.
    rounded = xr.DataArray(times).dt.round("s").values
    if len(np.unique(rounded)) == len(np.unique(times)):
        times = rounded
    dates = xr.DataArray(times).dt.strftime("%Y-%m-%d %H:%M:%S.%f").values
    return {MOMENT: times, DATE: pd.Series(dates).str.removesuffix(".000000").to_numpy()}


def _labels(part: Part) -> pd.DataFrame:
    sizes, time = dict(zip(part.axes.samples, part.counts, strict=True)), part.time
    columns: dict[str, Any] = {PLACE: np.arange(len(part))}

    def add(name: str, dimensions: Any, values: Any) -> None:
        values = np.reshape(values, [sizes[each] for each in dimensions])
        columns[name] = xr.Variable(dimensions, values).set_dims(sizes).values.ravel()

    if time is not None:
        for column, values in time_labels(time.values.ravel()).items():
            is_counted = column == TIME and time.name not in part.numbering
            add(COUNTED_TIME if is_counted else column, time.dims, values)
    others = [name for name in sizes if time is None or name not in time.dims]
    for name, each in part.numbering.coords.items():
        if name in others or (
            name not in sizes and each.ndim < 2 and cf.role(each) in ("member", "run")
        ):
            add(f"={name}", each.dims, _comparable(each.values))
    for name in others:
        if name not in part.numbering:
            add(f"#{name}", [name], np.arange(sizes[name]))
    return pd.DataFrame(columns)


def _comparable(values: np.ndarray) -> np.ndarray:
    """Rounds floats, so that 0.1 is the same in single and in double precision."""
    if values.dtype.kind != "f":
        return values
    digits = "{!s}" if values.dtype == np.float32 else "{:.13g}"
    return np.array([float(digits.format(value)) for value in values.flat])


def _numbers(labels: pd.DataFrame, columns: list[str]) -> np.ndarray:
    if not columns:
        return np.zeros(len(labels), int)
    return labels.groupby(columns, sort=False).ngroup().to_numpy()


def _runs(numbers: np.ndarray) -> list[int]:
    runs, run, seen = [], 0, set[int]()
    for number in numbers.tolist():
        if number in seen:
            run, seen = run + 1, set()
        seen.add(number)
        runs.append(run)
    return runs


def _counted(labels: pd.DataFrame) -> list[str]:
    return [name for name in labels if name[0] == "#"]
