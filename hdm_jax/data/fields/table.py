"""A source of fields as a table, with its given fields and its own held-out part."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hdm_jax.data.fields import cf, labels
from hdm_jax.data.fields.history import History, spread
from hdm_jax.data.fields.opening import File, open_files, opens_as_fields
from hdm_jax.data.fields.series import Series, default_variables, listed, open_series
from hdm_jax.data.fields.template import Template, units_of
from hdm_jax.data.table import GIVEN, IMAGE, Column, Parts, Table
from hdm_jax.errors import InputError, check_integer, known_as, spell

MAX_HISTORY = 64


def field_table(
    source: Any,
    variables: Sequence[str] | str | None = None,
    given: Any = None,
    history: int = 0,
    by_place: bool = False,
) -> Table:
    """Opens fields as the column `IMAGE`, in their own units.

    Args:
        source: An xarray object, a file or Zarr store, a folder of those, or a list of them.
        variables: The names of the channels. By default, all that vary and are not given.
        given: Names of other variables, or a second such source. It becomes the column `GIVEN`,
            of numbers or of fields. Anything else has no labels, and is left for the caller.
        history: How many earlier states each field is given.
        by_place: Whether dates are left out of the matching of fields.
    """
    check_integer("data.history", history, 0, MAX_HISTORY)
    files = open_files(source)
    known = {str(name) for file in files for name in file.dataset.variables}
    given_names = listed(given) if known.issuperset(listed(given)) else []
    names = listed(variables) or default_variables(files, but=given_names)
    series = open_series(files, names, by_place=by_place)
    template = series.template
    first = template.labelled(np.broadcast_to(np.float32(0), (0, *series.shape)))
    cf.check_names([*first.variables, *first.dims])  # now, and not after the training
    others = open_files(given) if not given_names and opens_as_fields(given) else []
    with known_as({"data.variables": "data.given"}):
        names = given_names or (default_variables(others, least=1) if others else [])
        forcing = open_series(others or files, names, template, series, by_place) if names else None
    if history and given is not None and forcing is None:
        raise InputError(
            f"With {spell('data.history')}, {spell('data.given')} must be variables of {files[0]} "
            "or a file of fields, which are paired by their times."
        )

    def check_unchanged() -> None:
        for file in [*files, *others]:
            file.check_unchanged()

    table = Table(
        origin=os.fspath(source) if isinstance(source, str | os.PathLike) else str(files[0]),
        count=len(series),
        columns={IMAGE: _column(series.read, series.shape, len(series))},
        name=lambda row: f"the field of {labels.named(series.labels, row)}",
        listing=lambda: _listing(series, forcing),
        ignored=() if variables else _ignored(files, series, given_names),
        check_unchanged=check_unchanged,
        hold_out=lambda count: _parts(series, np.arange(len(series))[:, None], count),
        metadata=template.to_metadata(),
    )
    if history:
        return _with_history(table, series, History.measure(series, history, forcing), forcing)
    if forcing is None:
        return table
    column = _column(forcing.read, forcing.shape, len(series))
    if forcing.shape[:2] == (1, 1):
        column = Column.of(np.stack([forcing.read(row).ravel() for row in range(len(series))]))
    columns, metadata = {**table.columns, GIVEN: column}, forcing.template.to_metadata()
    return dataclasses.replace(table, columns=columns, given_metadata=metadata)


def _with_history(table: Table, series: Series, history: History, forcing: Series | None) -> Table:
    """Keeps the fields that have enough states before them, and gives them those."""
    windows, metadata = history.windows(series), history.metadata(series.template)
    clock = history.clock_at(times := series.labels[labels.MOMENT].to_numpy())
    shape = (*series.shape[:2], len(Template.from_metadata(metadata).channels))

    def read(index: int) -> np.ndarray:
        *before, row = windows[index]
        parts = [*map(series.read, before), *([forcing.read(row)] if forcing else []), clock[row]]
        return np.concatenate([spread(part, shape) for part in parts], axis=2)

    kept, given = table.take(windows[:, -1]), _column(read, shape, len(windows))
    # By these a hindcast chains one row to the next.
    places = {"window": Column.of(windows), "time": Column.of(times[windows[:, -1]])}
    return dataclasses.replace(
        kept,
        columns={**kept.columns, GIVEN: given, **places},
        hold_out=lambda count: _parts(series, windows, count),
        given_metadata=metadata,
    )


def _parts(series: Series, windows: np.ndarray, count: int) -> Parts:
    """Holds out enough fields for `count` windows. One that has fields of both parts is dropped."""
    fields = count
    while True:
        is_held = labels.held_out(series.labels, fields)[windows]
        train, held = np.flatnonzero(~is_held.any(axis=1)), np.flatnonzero(is_held.all(axis=1))
        if not len(train):
            raise InputError(
                "Whole runs or a last block of time are held out, and that leaves nothing to train "
                f"on. Lower {spell('data.held_out')}."
            )
        if len(held) >= count:
            return train, held
        fields += count - len(held)


def _column(read: Callable[[int], np.ndarray], shape: tuple[int, ...], count: int) -> Column:
    return Column(read, holds_images=True, shape=shape, nbytes=4 * count * math.prod(shape))


def _listing(*series: Series | None) -> list[str]:
    """What the values alone do not tell: the variables, their units and the fields' labels."""
    return [
        json.dumps([each.template.channels, list(map(units_of, each.template.variables))])
        + each.labels[labels.keys(each.labels)].to_csv(lineterminator="\n")
        for each in series
        if each is not None
    ]


def _ignored(files: Sequence[File], series: Series, given: Sequence[str]) -> tuple[str, ...]:
    used = {*given, *(name for name, _ in series.template.channels)}
    names = sorted({str(name) for file in files for name in file.dataset.data_vars} - used)
    advice = f"To read one, list it in {spell('data.variables')}."
    return (f"The variable(s) {', '.join(names):.200}. {advice}",) if names else ()
