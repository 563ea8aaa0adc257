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
FEWEST_RUNS = 3  # Of fewer, one is too much to hold out.


def time_of(part: Part) -> xr.DataArray | None:
    """Returns a part's times: dates before numbers, and a dimension's own before any others."""
    array, samples = part.array, part.axes.samples
    names = [*samples, *(n for n, each in array.coords.items() if set(each.dims) <= set(samples))]
    found = [array[name] for name in dict.fromkeys(names) if array[name].ndim < 2]
    with part.file.reading():
        times = [
            xr.DataArray(cf.with_dates(each.variable), name=each.name)
            for each in found
            if cf.role(each) == "T"
        ]
    return min(times, key=lambda each: (not each.ndim, not cf.is_dated(each)), default=None)


def labels_of(parts: Sequence[Part], are_equal: Callable[[Any, Any], bool]) -> pd.DataFrame:
    """Labels the fields of one variable, in the order of its files. A repeated one counts once."""
    tables = [_labels(part).assign(**{PART: number}) for number, part in enumerate(parts)]
    labels = pd.concat(tables, ignore_index=True)
    dimensions = {f"={name}" for part in parts for name in part.axes.samples}
    same = [n for n in labels if n[0] == "=" and n not in dimensions and labels[n].nunique() < 2]
    labels, name = labels.drop(columns=same), parts[0].array.name
    calendars = {type(table[MOMENT].iloc[0]) for table in tables if DATE in table and len(table)}
    if labels.isna().any(axis=None) or len(calendars) > 1:
        raise InputError(
            f"Not every field of {name}, from {parts[0].file} on, has a time in the same calendar "
            "and the same other dimensions. Join or correct them with xarray."
        )
    numbers = _numbers(labels, keys(labels))
    _, firsts = np.unique(numbers, return_index=True)
    if len(firsts) == len(labels):
        return labels
    if DATE in labels or not any(name[0] == "#" for name in labels):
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
                "give each a coordinate, as with xarray's assign_coords(run=1)."
            )
    return labels.assign(**{RUN: _runs(numbers)})


def paired(labels: pd.DataFrame, others: pd.DataFrame, what: str, same_files: bool) -> np.ndarray:
    """Finds the row of `others` for each field. One that lacks a dimension holds all along it."""
    shared = keys(others)
    if same_files and RUN in shared:  # as for simulations that each have their own floor
        by_file = [PART if name == RUN else name for name in shared]
        shared = shared if others.duplicated(by_file).any() else by_file
    lacking = None
    if set(shared) <= set(labels):
        numbers = _numbers(pd.concat([others[shared], labels[shared]], ignore_index=True), shared)
        rows = pd.Index(numbers[: len(others)]).get_indexer(numbers[len(others) :])
        counted = [name for name in shared if name[0] == "#"]
        if (rows >= 0).all() and all(others[name].max() == labels[name].max() for name in counted):
            return rows
        lacking = rows.argmin() if (rows < 0).any() else None
    if len(others) == len(labels) and (_is_unlabelled(labels) or _is_unlabelled(others)):
        return np.arange(len(labels))
    if lacking is not None:
        raise InputError(
            f"{what} has no field for {named(labels, lacking)}. Fields are paired by their dates "
            f"and members, so give it the same ones. To forecast, set {spell('data.history')}."
        )
    raise InputError(
        f"{what} has {len(others):,} field(s), such as that of {named(others, 0)}, which cannot be "
        f"paired with the {len(labels):,} such as that of {named(labels, 0)}. Give both the same "
        "times and members."
    )


def held_out(labels: pd.DataFrame, count: int) -> np.ndarray:
    """Marks at least `count` fields: the last whole runs, or else the last block of time."""
    order = run_numbers(labels)
    # Members and lead times of the same dates have the same weather, so they are not runs apart.
    others = {name[1:].lower() for name in keys(labels) if name not in TIMES}
    are_members = DATE in labels and others & set(cf.NAMES["member"].split())
    if (times := seconds(labels)) is None:
        order = order if len(keys(labels)) < 2 else _numbers(labels, _outermost(labels))
        order = order if order.max() + 1 >= FEWEST_RUNS else np.arange(len(labels))
    elif np.ptp(times) and (are_members or order.max() + 1 < FEWEST_RUNS):
        order = times
    return (
        order >= np.sort(order)[-min(count, len(order))] if count else np.zeros(len(labels), bool)
    )


def keys(labels: pd.DataFrame) -> list[str]:
    return [name for name in labels if name not in STORAGE]


def run_numbers(labels: pd.DataFrame) -> np.ndarray:
    """Numbers the fields that differ in more than their time, in the order in which they come."""
    return _numbers(labels, [name for name in keys(labels) if name not in TIMES])


def seconds(labels: pd.DataFrame) -> np.ndarray | None:
    """Returns the times as numbers, which for dates are seconds from the first field's."""
    return elapsed(labels[MOMENT].to_numpy()) if MOMENT in labels else None


def elapsed(times: np.ndarray) -> np.ndarray:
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
    is_numpy = times.dtype.kind == "M"
    texts = (
        np.datetime_as_string(times, "us")
        if is_numpy
        else [t.isoformat("T", "microseconds") for t in times]
    )
    return {MOMENT: times, DATE: [text.removesuffix(".000000").replace("T", " ") for text in texts]}


def _labels(part: Part) -> pd.DataFrame:
    array, samples = part.array, part.axes.samples
    sizes = dict(zip(samples, part.counts, strict=True))
    columns: dict[str, Any] = {PLACE: np.arange(len(part))}

    def add(name: str, dimensions: Any, values: Any) -> None:
        values = np.reshape(values, [sizes[each] for each in dimensions])
        columns[name] = xr.Variable(dimensions, values).set_dims(sizes).values.ravel()

    if (time := time_of(part)) is not None:
        for name, values in time_labels(time.values.ravel()).items():
            is_counted = name == TIME and time.name not in array.coords
            add(COUNTED_TIME if is_counted else name, time.dims, values)
    along = [name for name in samples if time is None or name not in time.dims]
    members = [
        name
        for name, each in array.coords.items()
        if name not in samples and each.ndim < 2 and set(each.dims) <= set(samples)
        if cf.role(each) in ("member", "run")
    ]
    with part.file.reading():
        for name in [*along, *members]:
            mark = "=" if name in array.coords else "#"
            add(f"{mark}{name}", array[name].dims, _comparable(array[name].values))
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


def _outermost(labels: pd.DataFrame) -> list[str]:
    return [RUN] if RUN in labels else keys(labels)[:1]


def _runs(numbers: np.ndarray) -> list[int]:
    runs, run, seen = [], 0, set[int]()
    for number in numbers.tolist():
        if number in seen:
            run, seen = run + 1, set()
        seen.add(number)
        runs.append(run)
    return runs


def _is_unlabelled(labels: pd.DataFrame) -> bool:
    return all(name[0] == "#" or name == RUN for name in keys(labels))
