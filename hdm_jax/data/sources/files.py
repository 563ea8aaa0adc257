"""Image files in a folder or an archive, in the order of their names. A TIFF may hold several."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from hdm_jax.data import splits
from hdm_jax.data.columns import SPLIT_COLUMNS, named_column, usual_column, usual_label
from hdm_jax.data.errors import some, unusable
from hdm_jax.data.options import ALL_SPLITS, FOLDERS, PICTURES, DataOptions
from hdm_jax.data.pictures import BadImageError, Stored, tiff_pages
from hdm_jax.data.sources.class_folders import class_folders
from hdm_jax.data.sources.label_lists import FileName, Row, listed_rows, sidecar_rows
from hdm_jax.data.sources.listing import Listing, inner_names, portable, sample_key
from hdm_jax.data.table import IMAGE, SPLIT, Column, Table
from hdm_jax.errors import spell

OWN_GRIDS = ("grid.png", "before_and_after.png")
OWN_RESULT = re.compile(r"\d{6,}\.(png|npy)$|\d{4,}_")


def read_files(listing: Listing, pictures: list[str], options: DataOptions) -> Table:
    """Reads image files, with a column for each thing that lists and folders say about them."""
    pictures = sorted(pictures, key=lambda name: (portable(name), name))
    rows, strays = listed_rows(listing, pictures, options)
    names = pictures
    if options.images_from != PICTURES:  # The pictures that a row names, as masks, are no images.
        masks = {cell for row in rows.values() for cell in row.values() if type(cell) is FileName}
        names = _one_of_each_sample(pictures, listing, options.images_from)
        names = [name for name in names if name in rows or name not in masks]
    if not usual_label(_keys(rows), options):
        for name, row in sidecar_rows(listing, names, options).items():
            rows[name] = rows.get(name, {}) | row

    columns = {}
    for key in _keys(rows):
        cells = [rows.get(name, {}).get(key) for name in names]
        columns[key] = Column.of(cells, listing.class_names.get(key, ()))
        if any(type(cell) is FileName for cell in cells):
            columns[key] = _file_column(listing, cells)
    if split_of := _splits(listing, names, rows, options):
        columns.pop(usual_column([SPLIT], columns) or "", None)
        columns[SPLIT] = Column.of([split_of[name] for name in names])
    columns[FOLDERS] = Column.of(class_folders(listing, names, split_of, options))
    key = IMAGE if options.images_from in (None, PICTURES) else str(options.images_from)
    columns[key] = _file_column(listing, names)

    def identity() -> list[str]:
        return [*inner_names(names), *(str(listing.files[name].size) for name in names)]

    table = Table(
        listing.origin, len(names), columns, lambda i: f"{listing.origin}/{names[i]}", identity
    )
    table = table.ignoring(f"{some(strays, 'listed name')} without a file.") if strays else table
    return _with_pages(table, key, listing, options)


def without_own_grids(names: Sequence[str]) -> list[str]:
    """Leaves out the grids that our commands put beside their numbered results."""
    places = {name: name.rpartition("/")[::2] for name in names}
    ours, theirs = set[str](), set[str]()
    for folder, base in places.values():
        if base not in OWN_GRIDS:
            (ours if OWN_RESULT.match(base) else theirs).add(folder)
    ours -= theirs
    return [name for name, (at, base) in places.items() if not (base in OWN_GRIDS and at in ours)]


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


def _one_of_each_sample(pictures: list[str], listing: Listing, wanted: str | None) -> list[str]:
    """Picks the image of samples that have several, such as 7.jpg and 7.depth.png."""
    if not (listing.has_records or wanted):
        return pictures
    endings = {name: name[len(sample_key(name)) + 1 :] for name in pictures}
    kinds, samples = list(dict.fromkeys(endings.values())), len(set(map(sample_key, pictures)))
    if wanted:
        wanted = named_column("data.images_from", wanted, kinds, listing.origin)
    elif len(kinds) <= samples and len(pictures) > 1.5 * samples:
        raise unusable(
            f"each sample of {listing.origin} has several pictures: {', '.join(kinds)}. Choose one "
            f"with {spell('data.images_from', 'NAME')}, where {PICTURES!r} takes them all."
        )
    return [name for name in pictures if wanted in (None, endings[name])]


def _splits(
    listing: Listing, names: list[str], rows: dict[str, Row], options: DataOptions
) -> dict[str, str]:
    """Gives each file the split that a list states, or else that of its folders."""
    key = usual_column(SPLIT_COLUMNS, _keys(rows)) or ""
    cells = {name: rows[name][key] for name in names if key in rows.get(name, ())}
    stated = dict(zip(cells, splits.of_cells(cells.values()), strict=False))
    if listing.is_declared or len(stated) == len(names):
        return {name: stated.get(name, options.split) for name in names if stated}
    is_open = options.split != ALL_SPLITS and not stated
    found = splits.of_folders(names, listing.origin, must_be_clear=is_open) | stated
    if stated and options.split != ALL_SPLITS and (unlisted := set(names) - found.keys()):
        raise unusable(
            f"the list in {listing.origin} gives no split for {some(unlisted, 'image')}. Add them "
            f"to it, or set {spell('data.split', ALL_SPLITS)}."
        )
    return {name: found.get(name, splits.TRAIN) for name in names if found}


def _keys(rows: dict[str, Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows.values() for key in row))
