"""Image files in a folder or an archive, in the order of their names. A TIFF may hold several."""

import collections
import dataclasses
import posixpath
import re
from collections.abc import Sequence

import numpy as np

from hdm_jax.data import splits
from hdm_jax.data.columns import LABEL_COLUMNS, SPLIT_COLUMNS, named_column, usual_column
from hdm_jax.data.errors import some, unusable
from hdm_jax.data.options import ALL_SPLITS, FOLDERS, NO_LABELS, PICTURES, DataOptions
from hdm_jax.data.pictures import BadImageError, Stored, tiff_pages
from hdm_jax.data.sources.class_folders import class_folders
from hdm_jax.data.sources.label_lists import FileName, Row, listed_rows, sidecar_rows
from hdm_jax.data.sources.listing import Listing, inner_names, portable, sample_key
from hdm_jax.data.table import IMAGE, SPLIT, Column, Table
from hdm_jax.errors import spell

# The pictures that our commands put beside their results, and the names of those results.
OWN_GRIDS = {
    "grid.png": re.compile(r"\d{6,}\.(png|npy)"),
    "before_and_after.png": re.compile(r"\d{4,}_.*", re.DOTALL),
}


def read_files(listing: Listing, pictures: list[str], options: DataOptions) -> Table:
    """Reads image files, with a column for each thing that lists and folders say about them."""
    pictures = sorted(pictures, key=lambda name: (portable(name), name))
    listed, strays = listed_rows(listing, pictures, options)
    names, members = _one_of_each_sample(pictures, listing, options)
    if options.images_from != PICTURES:  # Otherwise those that a row names, as masks, are images.
        companions = {
            cell for row in listed.values() for cell in row.values() if isinstance(cell, FileName)
        }
        names = [name for name in names if name in listed or name not in companions]
    rows = _joined(members, listed)
    keys = _keys(rows)
    if options.labels_from not in (FOLDERS, NO_LABELS) and not usual_column(
        [options.labels_from] if options.labels_from else LABEL_COLUMNS, keys
    ):
        rows = _joined(rows, sidecar_rows(listing, names, options))

    columns = {}
    for key in _keys(rows):
        cells = [rows.get(name, {}).get(key) for name in names]
        is_file = any(isinstance(cell, FileName) for cell in cells)
        columns[key] = (
            _file_column(listing, cells)
            if is_file
            else Column.of(cells, listing.class_names.get(key, ()))
        )
    split_of = _splits(listing, names, rows, options)
    if split_of:
        columns.pop(usual_column([SPLIT], columns) or "", None)
        columns[SPLIT] = Column.of([split_of[name] for name in names])
    within = {} if options.split == ALL_SPLITS and options.labels_from == FOLDERS else split_of
    columns[FOLDERS] = Column.of(
        class_folders(listing, names, within, options.labels_from == FOLDERS)
    )
    key = IMAGE if options.images_from in (None, PICTURES) else str(options.images_from)
    table = Table(
        listing.origin,
        len(names),
        columns | {key: _file_column(listing, names)},
        lambda index: f"{listing.origin}/{names[index]}",
        lambda: (
            f"{inner}:{listing.files[name].size}"
            for name, inner in zip(names, inner_names(names), strict=True)
        ),
        ignored=(f"{some(strays, 'listed name')} without an image file.",) if strays else (),
    )
    return _with_pages(table, key, listing, options)


def without_own_grids(names: Sequence[str]) -> list[str]:
    """Leaves out our own grids, which are known by their name and by those of all beside them."""
    grids = {
        posixpath.dirname(name): name for name in names if name.rpartition("/")[2] in OWN_GRIDS
    }
    verdicts = collections.defaultdict(set)
    for name in names if grids else ():
        folder, base = posixpath.split(name)
        if (grid := grids.get(folder, name)) != name:
            verdicts[grid].add(OWN_GRIDS[posixpath.basename(grid)].fullmatch(base) is not None)
    return [name for name in names if verdicts.get(name) != {True}]


def _file_column(listing: Listing, names: Sequence[str | None]) -> Column:
    def read(index: int) -> bytes:
        if (name := names[index]) is None or name not in listing.files:
            raise BadImageError("its file is missing")
        return listing.read(name)

    nbytes = sum(listing.files[name].size for name in names if name and name in listing.files)
    return Column(read, holds_images=True, nbytes=nbytes, files=[name or "" for name in names])


def _with_pages(table: Table, key: str, listing: Listing, options: DataOptions) -> Table:
    """Makes each image of a TIFF stack a row of its own."""
    files = table.columns[key]
    pages = (tiff_pages(name, listing.files[name].open, options.axes) for name in files.files)
    stacks = {file: found for file, found in enumerate(pages) if found}
    if not stacks:
        return table
    counts = np.ones(len(table), int)
    counts[list(stacks)] = [len(stack) for stack in stacks.values()]
    file_of, starts = np.arange(len(table)).repeat(counts), counts.cumsum() - counts

    def read(index: int) -> Stored:
        file = file_of[index]
        return stacks[file][index - starts[file]] if file in stacks else files.read(file)

    def name(index: int) -> str:
        file = file_of[index]
        return table.name(file) + f"[{index - starts[file]}]" * (file in stacks)

    images = dataclasses.replace(files, read=read, files=() if counts.max() > 1 else files.files)
    return dataclasses.replace(table.take(file_of), name=name).with_columns(**{key: images})


def _one_of_each_sample(
    pictures: list[str], listing: Listing, options: DataOptions
) -> tuple[list[str], dict[str, Row]]:
    """Picks the image of samples that have several, such as 7.jpg and 7.depth.png.

    It also returns each image's fellow members that `data.given` names by their ending.
    """
    wanted = options.images_from
    if wanted == PICTURES or not (listing.has_records or wanted or options.given_columns):
        return pictures, {}
    endings = {name: name[len(sample_key(name)) + 1 :] for name in pictures}
    given = collections.defaultdict[str, Row](dict)
    for name in pictures:
        if endings[name] in options.given_columns:
            given[sample_key(name)][endings.pop(name)] = FileName(name)
    names, kinds = list(endings), list(dict.fromkeys(endings.values()))
    samples = len(set(map(sample_key, names)))
    if wanted:
        wanted = named_column("data.images_from", wanted, kinds, listing.origin)
        names = [name for name in names if endings[name] == wanted]
    elif listing.has_records and len(kinds) <= samples and len(names) > 1.5 * samples:
        raise unusable(
            f"each sample of {listing.origin} has several pictures: {', '.join(kinds)}. Choose one "
            f"with {spell('data.images_from', 'NAME')}, where {PICTURES!r} takes them all."
        )
    return names, {name: given[sample_key(name)] for name in names} if given else {}


def _splits(
    listing: Listing, names: list[str], rows: dict[str, Row], options: DataOptions
) -> dict[str, str]:
    """Gives each file the split that a list states, or else that of its folders."""
    key = usual_column(SPLIT_COLUMNS, _keys(rows)) or ""
    cells = {name: rows[name][key] for name in names if key in rows.get(name, ())}
    stated = dict(zip(cells, splits.of_cells(cells.values()), strict=False))
    if (listing.is_declared and listing.splits) or len(stated) == len(names):
        return {name: stated.get(name, options.split) for name in names if stated}
    is_open = options.split != ALL_SPLITS and not stated
    found = splits.of_folders(names, listing.origin, must_be_clear=is_open) | stated
    if stated and options.split != ALL_SPLITS and (unlisted := set(names) - found.keys()):
        raise unusable(
            f"the list in {listing.origin} gives no split for {some(unlisted, 'image')}. Add them "
            f"to it, or set {spell('data.split', ALL_SPLITS)}."
        )
    return {name: found.get(name, splits.TRAIN) for name in names if found}


def _joined(rows: dict[str, Row], more: dict[str, Row]) -> dict[str, Row]:
    return rows | {name: rows.get(name, {}) | row for name, row in more.items()}


def _keys(rows: dict[str, Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows.values() for key in row))
