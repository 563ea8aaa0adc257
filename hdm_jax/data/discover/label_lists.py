"""Labels and splits that are written down beside the images: in a list, or a file for each."""

import bisect
import collections
import csv
import dataclasses
import functools
import json
import posixpath
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from hdm_jax.data.discover import splits, tables
from hdm_jax.data.discover.labels import LABEL_COLUMNS, NUMBER, label_column, usual_column
from hdm_jax.data.discover.stores import (
    LISTS,
    Listing,
    Store,
    extension,
    is_list,
    portable,
    read_needed_file,
    sample_key,
)
from hdm_jax.data.errors import some, unusable
from hdm_jax.data.options import FOLDERS, NO_LABELS, PICTURES, DataOptions
from hdm_jax.data.source import Notes, misreading, warning
from hdm_jax.errors import InputError, spell

PROBED_ROWS = 100


@dataclasses.dataclass(frozen=True)
class Listed:
    """What is written down about images, by their names, and the `files` that say it.

    `cells` holds an image's row, cut down to the columns that `data.given` names. `companions` are
    the pictures that a row names beside its image, such as a mask.
    """

    labels: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    splits: Mapping[str, str] = dataclasses.field(default_factory=dict)
    cells: Mapping[str, tables.Row] = dataclasses.field(default_factory=dict)
    files: tuple[str, ...] = ()
    notes: Notes = Notes()  # noqa: RUF009
    companions: frozenset[str] = frozenset()


NOTHING_LISTED = Listed()


def read_listed(
    store: Store, files: Listing, images: Sequence[str], options: DataOptions, has_records: bool
) -> Listed:
    """Reads the lists in a store. With `has_records`, a .json describes the image beside it."""
    labels: dict[str, Any] = {}
    split_of: dict[str, str] = {}
    cells: dict[str, tables.Row] = {}
    used, notes, finder, companions = list[str](), Notes(), _Finder(images), frozenset[str]()
    for name in sorted(name for name in files if is_list(name)):
        one = _read_list(store, name, files[name], finder, options)
        for image, label in one.labels.items():
            _add_label(labels, image, label, f"{store.path}/{name}")
        split_of |= one.splits
        cells |= one.cells
        used += one.files
        notes += one.notes
        companions |= one.companions
    if not labels and options.labels_from not in (FOLDERS, NO_LABELS):
        labels, sidecars = _read_sidecars(store, files, images, options, has_records)
        used += sidecars
    if not labels and options.labels_from not in (None, FOLDERS, NO_LABELS):
        raise InputError(
            f"{spell('data.labels_from')} is {options.labels_from!r}, but {store.path} has no list "
            f"of labels ({', '.join(LISTS)}). Give {FOLDERS!r} or {NO_LABELS!r}, or leave it out."
        )
    return Listed(labels, split_of, cells, tuple(used), notes, companions)


def _read_list(
    store: Store, name: str, size: int, finder: "_Finder", options: DataOptions
) -> Listed:
    origin, find = f"{store.path}/{name}", functools.partial(finder.find, posixpath.dirname(name))
    wants_labels = options.labels_from not in (FOLDERS, NO_LABELS)

    def is_file(cell: str) -> bool:
        return find(cell) is not None

    is_json, text, is_guessed = "json" in extension(name), "", False
    try:
        data = read_needed_file(store, name, size)
        if extension(name) == "parquet":
            rows = tables.parquet_rows(data)
        else:
            text, is_guessed = tables.decoded(data)
            rows = tables.json_rows(text) if is_json else tables.csv_rows(text, is_file)
    except (ValueError, OSError, csv.Error, RecursionError) as error:
        if not wants_labels:
            return NOTHING_LISTED
        raise unusable(
            f"the list {origin} cannot be read ({error}). Mend it, or do without it by "
            f"{spell('data.labels_from', FOLDERS)}."
        ) from None
    if (file_column := tables.file_column(rows, is_file)) is None:
        if rows or not (is_json and text.strip()):
            return Listed(notes=warning(f"{origin} is ignored: it has no column of files."))
        return NOTHING_LISTED
    split_column = _split_column(rows)
    columns = [c for c in tables.column_names(rows) if c not in (file_column, split_column)]
    given = [column for column in options.given_columns if column in columns]
    column, unused = label_column(columns, (), origin, options) if wants_labels else (None, Notes())
    # They may well expect labels, so say it aloud.
    notes = Notes(warnings=tuple(f"Ignored: {text}" for text in unused.ignored))
    companions: frozenset[str] = frozenset()
    if options.images_from != PICTURES:
        others = [other for other in columns if other not in (column, *given)]
        companions, unread = _companions(rows, file_column, others, find, origin)
        notes += unread
    if not (column or split_column or given):
        return Listed(notes=notes, companions=companions)
    if is_guessed:
        notes += warning(
            f"{origin} is not in UTF-8, so Windows-1252 is assumed. If its names come out garbled, "
            "save it as UTF-8."
        )
    if extension(name) == "parquet":
        notes += misreading(f"did not read {name}", "data.labels_from", FOLDERS, "0.2")
    labels: dict[str, Any] = {}
    split_of, cells, strays = {}, {}, []
    for row in rows:
        if tables.SURPLUS in row:
            raise unusable(
                f"the row {row[tables.SURPLUS][:6]} of {origin} is longer than the header. Put "
                "quotes around any text that holds the separator."
            )
        if (image := find(str(row.get(file_column) or ""))) is None:
            strays.append(str(row.get(file_column)))
            continue
        if split_column:
            split_of[image] = splits.canonical(str(row.get(split_column) or splits.TRAIN))
        if column:
            _add_label(labels, image, row.get(column), origin)
        if given:  # A cell that names an image file stands for that file.
            cells[image] = {key: _file_or_value(row.get(key), find) for key in given}
    found = f"{origin} has {some(strays, 'row')} without an image file"
    if len(strays) == len(rows) and wants_labels:
        raise unusable(
            f"{found}, which is all of them. Give paths from the list's own folder, or do without "
            f"it by {spell('data.labels_from', FOLDERS)}."
        )
    if strays:
        notes += warning(f"{found}.")
    return Listed(labels, split_of, cells, (name,), notes, companions)


def _companions(
    rows: list[tables.Row],
    file_column: str,
    columns: Sequence[str],
    find: Callable[[str], str | None],
    origin: str,
) -> tuple[frozenset[str], Notes]:
    """Finds the pictures that only the other `columns` of a list name."""

    def pictures(column: str, some_rows: list[tables.Row]) -> set[str]:
        cells = (str(row.get(column) or "") for row in some_rows)
        # The suffix tells a file from a word that happens to be a file's stem.
        return {f for cell in cells if (f := find(cell)) and extension(f) == extension(cell)}

    columns = [column for column in columns if pictures(column, rows[:PROBED_ROWS])]
    named = {name for column in columns for name in pictures(column, rows)}
    if not (named and (named := named - {find(str(row.get(file_column))) for row in rows})):
        return frozenset(), Notes()
    notes = warning(
        f"The images of {origin} are read from {file_column!r}, and those of {columns} left "
        f"unread. Show one to the model with {spell('data.given', 'NAME')}."
    )
    how = f"also read the pictures of {columns}"
    return frozenset(named), notes + misreading(how, "data.images_from", PICTURES, "0.2")


def _file_or_value(cell: Any, find: Callable[[str], str | None]) -> Any:
    """Finds the file that a cell names. The number 7 stays a number, even beside 7.png."""
    is_name = isinstance(cell, str) and not NUMBER.fullmatch(cell)
    return (is_name and find(cell)) or cell


def _add_label(labels: dict[str, Any], image: str, label: Any, origin: str) -> None:
    if str(labels.setdefault(image, label)) != str(label):
        raise unusable(
            f"{origin} gives {image} two labels, {labels[image]!r} and {label!r}. Keep one."
        )


def _split_column(rows: list[tables.Row]) -> str | None:
    column = usual_column(splits.COLUMNS, tables.column_names(rows))
    return column if splits.of_cells(row.get(column or "") for row in rows) else None


def _read_sidecars(
    store: Store, files: Listing, images: Sequence[str], options: DataOptions, has_records: bool
) -> tuple[dict[str, Any], list[str]]:
    """Reads labels from a .cls or .json file beside each image, and lists those files."""
    used = []

    def beside(suffix: str) -> Iterator[tuple[str, str]]:
        for image in images if any(name.endswith(suffix) for name in files) else ():
            stems = image.rpartition(".")[0], sample_key(image)
            if name := next((stem + suffix for stem in stems if stem + suffix in files), None):
                used.append(name)
                data = read_needed_file(store, name, files[name])
                yield image, data.decode("utf-8-sig", "replace")

    labels: dict[str, Any] = dict(beside(".cls")) if options.labels_from in (None, "cls") else {}
    if labels or not (has_records or options.labels_from):
        return labels, used
    column = None
    for image, text in beside(".json"):
        try:
            record = dict(json.loads(text))
        except (ValueError, TypeError, RecursionError):
            record = {}
        if column is None:
            is_named = options.labels_from or usual_column(LABEL_COLUMNS, record)
            if not is_named:
                break
            column, _ = label_column(list(record), (), f"the .json files of {store.path}", options)
        labels[image] = record.get(column)
    return labels, used


class _Finder:
    """Finds the image that a row means, though it is spelt as another system or script would."""

    def __init__(self, images: Sequence[str]) -> None:
        self._exact, self._sorted = {portable(image): image for image in images}, sorted(images)
        self._endings = functools.lru_cache(1)(self._index)

    def find(self, folder: str, cell: str) -> str | None:
        path = portable(cell).strip().replace("\\", "/")
        name = posixpath.normpath(posixpath.join(portable(folder), path))
        if name in self._exact or not path:
            return self._exact.get(name)
        # A list may have longer paths than ours, or only bare names, even without the suffix.
        endings, (own, *shorter) = self._endings(folder), _endings(path.casefold())
        matches = endings.get(own, [])[:2]
        for ending in shorter:
            matches += endings.get(f"\0{ending}", [])[:2]
        return matches[0] if len(set(matches)) == 1 else None

    def _index(self, folder: str) -> dict[str, list[str]]:
        """Lists the images below a folder by each ending of their path. NUL marks a whole one."""
        below, endings = f"{folder}/".lstrip("/"), collections.defaultdict(list)
        start, stop = (bisect.bisect(self._sorted, below + end) for end in ("", "\U0010ffff"))
        for image in self._sorted[start:stop]:
            path = portable(image.removeprefix(below)).casefold()
            for spelling in {path, posixpath.splitext(path)[0]}:
                for ending in (f"\0{spelling}", *_endings(spelling)):
                    endings[ending].append(image)
        return endings


def _endings(path: str) -> list[str]:
    parts = path.split("/")
    return ["/".join(parts[start:]) for start in range(len(parts))]
