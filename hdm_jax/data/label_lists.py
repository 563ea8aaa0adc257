"""Labels and splits that are written down beside the images: in a list, or a file for each."""

import collections
import csv
import dataclasses
import functools
import json
import posixpath
from collections.abc import Iterator, Sequence
from typing import Any

from hdm_jax.data import splits, tables
from hdm_jax.data.faults import unusable
from hdm_jax.data.labels import LABEL_COLUMNS, label_column, usual_column
from hdm_jax.data.request import FOLDERS, NO_LABELS, Request, some
from hdm_jax.data.stores import Listing, Store, portable, read_needed_file
from hdm_jax.errors import InputError
from hdm_jax.spelling import spell

LISTS = ("dataset.json", "metadata.csv", "metadata.tsv", "metadata.jsonl")


@dataclasses.dataclass
class Listed:
    """What is written down, by image name, and the files that say it."""

    labels: dict[str, Any] = dataclasses.field(default_factory=dict)
    splits: dict[str, str] = dataclasses.field(default_factory=dict)
    files: list[str] = dataclasses.field(default_factory=list)


def read_listed(
    store: Store, files: Listing, images: Sequence[str], request: Request, has_records: bool
) -> Listed:
    """`has_records` says that a .json beside an image describes it, as in WebDataset."""
    listed = Listed()
    finder = _Finder(images)
    for name in sorted(name for name in files if posixpath.basename(name).lower() in LISTS):
        _read_list(store, name, files[name], finder, listed, request)
    if not listed.labels and request.labels_from not in (FOLDERS, NO_LABELS):
        _read_sidecars(store, files, images, listed, request, has_records)
    if not listed.labels and request.labels_from not in (None, FOLDERS, NO_LABELS):
        raise InputError(
            f"{spell('data.labels_from')} is {request.labels_from!r}, but {store.path} has no list "
            f"of labels ({', '.join(LISTS)}). Give {FOLDERS!r} or {NO_LABELS!r}, or leave it out."
        )
    return listed


def _read_list(
    store: Store, name: str, size: int, finder: "_Finder", listed: Listed, request: Request
) -> None:
    origin, find = f"{store.path}/{name}", functools.partial(finder.find, posixpath.dirname(name))
    wants_labels = request.labels_from not in (FOLDERS, NO_LABELS)

    def is_file(cell: str) -> bool:
        return find(cell) is not None

    try:
        text = tables.decoded(read_needed_file(store, name, size))
        is_json = "json" in name.rpartition(".")[2].lower()
        rows = tables.json_rows(text) if is_json else tables.csv_rows(text, is_file)
    except (ValueError, csv.Error, RecursionError) as error:
        if not wants_labels:
            return
        raise unusable(
            f"the list {origin} cannot be read ({error}). Mend it, or do without it by "
            f"{spell('data.labels_from', FOLDERS)}."
        ) from None
    if (file_column := tables.file_column(rows, is_file)) is None:
        if rows or not (is_json and text.strip()):
            request.findings.warnings.append(f"{origin} is ignored: it has no column of files.")
        return
    split_column = _split_column(rows)
    columns = [c for c in tables.column_names(rows) if c not in (file_column, split_column)]
    column = label_column(columns, (), origin, request) if wants_labels else None
    if wants_labels and columns and not column:  # They may well expect labels, so say it aloud.
        request.findings.warnings.append("Ignored: " + request.findings.ignored.pop())
    if not (column or split_column):
        return
    listed.files.append(name)
    strays = []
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
            listed.splits[image] = splits.canonical(str(row.get(split_column) or splits.TRAIN))
        if column and str(listed.labels.setdefault(image, row.get(column))) != str(row.get(column)):
            raise unusable(
                f"{origin} gives {image} two labels, {listed.labels[image]!r} and "
                f"{row.get(column)!r}. Keep one."
            )
    found = f"{origin} has {some(strays, 'row')} without an image file"
    if len(strays) == len(rows) and wants_labels:
        raise unusable(
            f"{found}, which is all of them. Give paths from the list's own folder, or do without "
            f"it by {spell('data.labels_from', FOLDERS)}."
        )
    if strays:
        request.findings.warnings.append(f"{found}.")


def _split_column(rows: list[tables.Row]) -> str | None:
    column = usual_column(splits.COLUMNS, tables.column_names(rows))
    return column if splits.of_cells(row.get(column or "") for row in rows) else None


def _read_sidecars(
    store: Store,
    files: Listing,
    images: Sequence[str],
    listed: Listed,
    request: Request,
    has_records: bool,
) -> None:
    def beside(suffix: str) -> Iterator[tuple[str, str]]:
        for image in images if any(name.endswith(suffix) for name in files) else ():
            stems = image.rpartition(".")[0], sample_key(image)
            if name := next((stem + suffix for stem in stems if stem + suffix in files), None):
                listed.files.append(name)
                yield (
                    image,
                    read_needed_file(store, name, files[name]).decode("utf-8-sig", "replace"),
                )

    if request.labels_from in (None, "cls"):
        listed.labels = dict(beside(".cls"))
    if listed.labels or not (has_records or request.labels_from):
        return
    column = None
    for image, text in beside(".json"):
        try:
            record = dict(json.loads(text))
        except (ValueError, TypeError, RecursionError):
            record = {}
        if column is None:
            is_named = request.labels_from or usual_column(LABEL_COLUMNS, record)
            if not is_named:
                return
            column = label_column(list(record), (), f"the .json files of {store.path}", request)
        listed.labels[image] = record.get(column)


def sample_key(name: str) -> str:
    """What the files of one WebDataset sample share: all before the first dot of their name."""
    folder, base = posixpath.split(name)
    return posixpath.join(folder, base.partition(".")[0])


class _Finder:
    """Finds the image that a row means, though it is spelt as another system or script would."""

    def __init__(self, images: Sequence[str]) -> None:
        self._images = images

    def find(self, folder: str, cell: str) -> str | None:
        path = portable(cell).strip().replace("\\", "/")
        name = posixpath.normpath(posixpath.join(portable(folder), path))
        if name in self._exact or not path:
            return self._exact.get(name)
        # A list may have longer paths than ours, or only bare names, even without the suffix.
        parts, below = path.casefold().split("/"), f"{folder}/".lstrip("/")
        fitting = [
            image
            for image in self._by_base.get(parts[-1], ())
            if image.startswith(below) and _folders_agree(image.removeprefix(below), parts)
        ]
        return fitting[0] if len(fitting) == 1 else None

    @functools.cached_property
    def _exact(self) -> dict[str, str]:
        return {portable(image): image for image in self._images}

    @functools.cached_property
    def _by_base(self) -> dict[str, list[str]]:
        by_base = collections.defaultdict(list)
        for image in self._images:
            base = portable(posixpath.basename(image)).casefold()
            for key in {base, base.rpartition(".")[0]}:
                by_base[key].append(image)
        return by_base


def _folders_agree(image: str, parts: list[str]) -> bool:
    ours = portable(image).casefold().split("/")[-2::-1] if "/" in image else []
    return all(a == b for a, b in zip(ours, parts[-2::-1], strict=False))
