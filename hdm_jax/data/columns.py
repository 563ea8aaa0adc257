"""Which columns of a table are its images, its labels and its split."""

import dataclasses
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from hdm_jax.data import splits
from hdm_jax.data.errors import unusable
from hdm_jax.data.options import FOLDERS, NO_LABELS, PICTURES, DataOptions
from hdm_jax.data.table import GIVEN, Table
from hdm_jax.errors import InputError, spell, suggestion

# Each in order of preference.
IMAGE_COLUMNS = ("image", "img", "images", "jpg", "png", "webp", "pixel_values", "x")
LABEL_COLUMNS = (
    *("label", "labels", "fine_label", "class", "cls", "class_name", "label_name", "class_id"),
    *("category", "target", "y"),
)
SPLIT_COLUMNS = ("split", "subset", "set", "partition")


def image_column(table: Table, options: DataOptions) -> str:
    """Finds the column that was asked for, or has a usual name, or alone holds images."""
    free = _free(table, options)
    images = [key for key in free if table.columns[key].holds_images]
    if not images:
        raise unusable(
            f"none of the columns {free} of {table.origin} holds images. If one has their paths, "
            "give the folder of those files."
        )
    if options.images_from not in (None, PICTURES):
        return named_column("data.images_from", str(options.images_from), images, table.origin)
    if (found := usual_column(IMAGE_COLUMNS, images) or _sole(images)) is None:
        raise unusable(
            f"cannot tell which column of {table.origin} holds the images; it has {images}. Name "
            f"one with {spell('data.images_from', 'NAME')}."
        )
    return found


def label_column(table: Table, options: DataOptions) -> str | None:
    """Finds the column that was asked for, or has a usual name, or alone declares classes."""
    free = [key for key in _free(table, options) if not table.columns[key].holds_images]
    if options.labels_from == NO_LABELS:
        return None
    if options.labels_from:
        return named_column("data.labels_from", options.labels_from, free, table.origin)
    declared = [key for key in free if table.columns[key].class_names and key != FOLDERS]
    return usual_column(LABEL_COLUMNS, free) or _sole(declared) or usual_column([FOLDERS], free)


def wanted_split(table: Table, wanted: str) -> Table:
    """Keeps the rows of a split, if a column says which they are."""
    key = usual_column(SPLIT_COLUMNS, table.columns)
    whole = table.columns[key].whole if key else None
    cells = splits.of_cells(whole()) if whole else []
    # A shard of any split may consist of rows that were once for testing.
    if not cells or (table.splits and not splits.matching(set(cells), wanted)):
        return table
    chosen, known = splits.choose(cells, table.origin, wanted)
    others = {name: column for name, column in table.columns.items() if name != key}
    known = tuple(dict.fromkeys(table.splits + known))
    table = dataclasses.replace(table, columns=others, splits=known)
    rows = np.flatnonzero(np.isin(cells, chosen))
    if len(rows) == len(table):
        return table
    return table.take(rows).ignoring(f"{len(table) - len(rows):,} image(s) of other splits.")


def named_column(setting: str, name: str, columns: Collection[str], origin: str) -> str:
    if found := name if name in columns else usual_column([name], columns):
        return found
    raise InputError(
        f"{spell(setting)} must be one of {list(columns)[:20]} for {origin}; got {name!r}."
        + suggestion(name, columns)
    )


def usual_column(usual: Iterable[str], columns: Iterable[str]) -> str | None:
    """Finds the first of `usual` among `columns`, whatever their case and spacing."""
    spellings = {_plain(column): column for column in reversed(list(columns))}
    return next((spellings[name] for name in map(_plain, usual) if name in spellings), None)


def usual_label(columns: Iterable[str], options: DataOptions) -> str | None:
    """Finds the column that `labels_from` names, or else one with a usual name for labels."""
    return usual_column(filter(None, [options.label_column, *LABEL_COLUMNS]), columns)


def _free(table: Table, options: DataOptions) -> list[str]:
    asked = (options.images_from, options.labels_from)
    taken = options.given_columns or (() if GIVEN in asked else (GIVEN,))
    return [key for key in table.columns if key not in taken]


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, str(name).casefold()))


def _sole(columns: Sequence[str]) -> str | None:
    return columns[0] if len(columns) == 1 else None
