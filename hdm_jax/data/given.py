"""Given images: what a model is shown beside each image, as a column in the order of the images."""

import collections
import contextlib
import dataclasses
import os
import posixpath
from collections.abc import Sequence

import numpy as np

from hdm_jax.data import splits
from hdm_jax.data.columns import image_column
from hdm_jax.data.errors import some, unusable
from hdm_jax.data.open import open_table
from hdm_jax.data.options import NO_LABELS, DataOptions, as_path
from hdm_jax.data.pictures import BadImageError
from hdm_jax.data.sources.arrays import given_column
from hdm_jax.data.sources.listing import by_number, inner_names
from hdm_jax.data.sources.memory import is_image, lazy_array
from hdm_jax.data.sources.numpy_files import load_npy
from hdm_jax.data.table import GIVEN, IMAGE, Column, Table, stacked, watch
from hdm_jax.errors import suggestion


def with_given(table: Table, images: Column, size: Sequence[int], options: DataOptions) -> Table:
    """Makes the column `GIVEN`, of images or of vectors, for `images` of about that `size`."""
    names, columns = options.given_columns, table.columns
    if table.given_metadata:  # Fields have paired their own.
        return table
    if options.given is None or (names and columns.keys() >= set(names)):
        parts = [columns[name] for name in names or [GIVEN]]
        if not any(part.holds_images for part in parts):
            return table.with_columns(given=_vectors(parts, table))
        return table.with_columns(given=stacked(parts, table.origin) if parts[1:] else parts[0])
    other = _open_given(table, size, options)
    given = other.columns[IMAGE]
    if images.files and given.files:
        given = given.take(_places_by_name(table, images.files, other, given.files))
    elif len(other) != len(table):
        raise unusable(
            f"there are {len(other):,} given images for the {len(table):,} images. Give one "
            "for each."
        )
    elif (files := list(images.files or given.files)) != (numbered := sorted(files, key=by_number)):
        at = np.flatnonzero(np.not_equal(files, numbered))[0]
        raise unusable(
            f"files are paired with rows by their place, and it is unclear whether {files[at]} or "
            f"{numbered[at]} comes first. Pad their numbers with zeros, or give both as files."
        )

    def check_unchanged() -> None:
        table.check_unchanged()
        other.check_unchanged()

    paired = table.with_columns(given=given if given.holds_images else _vectors([given], table))
    return dataclasses.replace(
        paired, check_unchanged=check_unchanged, given_metadata=other.metadata
    )


def _open_given(table: Table, size: Sequence[int], options: DataOptions) -> Table:
    """Opens given values from outside the source, as the column `IMAGE`."""
    given = options.given
    path = as_path("data.given", given) if isinstance(given, str | os.PathLike) else None
    if (path or options.given_columns) and not (path and path.exists()):
        raise unusable(
            f"{given} is neither a path that exists, nor a column, array or variable of "
            f"{table.origin}.{suggestion(given, table.columns)}"
        )
    check_unchanged = watch([path] if path else [])
    if path and path.suffix == ".npy":
        given = load_npy(path)
    is_list = isinstance(given, list | tuple) and len(given) > 0 and not is_image(given[0])
    # Hugging Face's and xarray's objects name their own axes.
    is_array = len(getattr(given, "shape", ())) > 0 and not (
        hasattr(given, "features") or hasattr(given, "dims")
    )
    if is_list or is_array:
        cells = given if is_list else lazy_array(given, options)
        column = Column.of(cells) if is_list else given_column(cells, size, "the given array")
        return Table(
            "the given array", len(cells), {IMAGE: column}, str, check_unchanged=check_unchanged
        )
    own = DataOptions(
        split=options.split,
        labels_from=NO_LABELS,
        standardise=options.standardise,
        axes=options.axes,
    )
    other = open_table(given, own)
    return dataclasses.replace(other, columns={IMAGE: other.columns[image_column(other, own)]})


def _vectors(parts: Sequence[Column], table: Table) -> Column:
    """Joins columns of numbers as continuous labels, each of shape (1, 1, k)."""

    def vector(index: int) -> np.ndarray | None:
        with contextlib.suppress(ValueError, TypeError):
            values = np.concatenate(
                [np.asarray(part.read(index), np.float32).ravel() for part in parts]
            )
            return values.reshape(1, 1, -1) if values.size and np.isfinite(values).all() else None
        return None

    # Values that come with their images are checked as those are read.
    checked = [vector(row) for row in range(len(table) if parts[0].whole else 1)]
    if bad := [table.name(row) for row, values in enumerate(checked) if values is None]:
        raise unusable(
            f"the given values of {some(bad, 'image')} are neither an image nor finite numbers. "
            "Fill them in."
        )
    shape = np.shape(checked[0])  # type: ignore[arg-type]

    def read(index: int) -> np.ndarray:
        if (values := vector(index)) is None or values.shape != shape:
            raise BadImageError("its given values are not a full row of finite numbers")
        return values

    return Column(read, shape=shape)


def _places_by_name(
    table: Table, files: Sequence[str], other: Table, given_files: Sequence[str]
) -> np.ndarray:
    """Finds the given file of each file, which has its name but for the suffix."""
    sides = [
        [posixpath.splitext(name)[0] for name in inner_names(side)] for side in (files, given_files)
    ]
    bases = [list(map(posixpath.basename, side)) for side in sides]
    if set(sides[0]) != set(sides[1]) and all(len(set(side)) == len(side) for side in bases):
        sides = bases  # Only one of them may be sorted into folders.
    ours, theirs = map(collections.Counter, sides)
    # A folder without splits may hold the given images of every split.
    may_have_more = len(table.splits) > len(other.splits)
    lone = [f"{key}.*" for key in ours if not ours[key] == theirs[key] == 1]
    spare = [f"{key}.*" for key in theirs if not (ours[key] or may_have_more)]
    odd = [(table.origin, lone), (other.origin, spare)]
    if faults := [f"{some(names, 'file')} of {origin}" for origin, names in odd if names]:
        raise unusable(
            f"{' and '.join(faults)} cannot be paired. Each image needs exactly one given file of "
            "the same name, whatever its suffix."
        )
    place_of = {key: place for place, key in enumerate(sides[1])}
    places = np.array([place_of[key] for key in sides[0]])
    pairs = zip(files, (given_files[place] for place in places), strict=True)
    for folders in {tuple(map(posixpath.dirname, pair)) for pair in pairs}:
        if len(set(map(splits.mentioned, folders)) - {None}) > 1:
            raise unusable(
                f"the images in {folders[0]} would be paired with those in {folders[1]}, of "
                f"another split. Add their own given images to {other.origin}."
            )
    return places
