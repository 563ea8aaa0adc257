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

ORIGIN = "the given array"


def with_given(table: Table, images: Column, size: Sequence[int], options: DataOptions) -> Table:
    """Makes the column `GIVEN`, of images or of vectors, for `images` of about that `size`."""
    names, columns = options.given_columns, table.columns
    if table.given_metadata:  # Fields have paired their own.
        return table
    if options.given is None or (names and columns.keys() >= set(names)):
        parts = [columns[name] for name in names or [GIVEN]]
        if not any(part.holds_images for part in parts):
            return table.with_columns(given=_vectors(parts))
        return table.with_columns(given=stacked(parts, table.origin) if parts[1:] else parts[0])
    other = _open_given(table, size, options)
    given = other.columns[IMAGE]
    if images.files and given.files:
        # A folder without splits may hold the given images of every split.
        may_be_more = len(table.splits) > len(other.splits)
        given = given.take(_places_by_name(images.files, given.files, other.origin, may_be_more))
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
    table = table.with_columns(given=given if given.holds_images else _vectors([given]))
    return dataclasses.replace(table.watching(other.check_unchanged), given_metadata=other.metadata)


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
    # Hugging Face's and xarray's objects name their own axes.
    is_array = getattr(given, "shape", ()) and not {"features", "dims"} & set(dir(given))
    if is_array:
        column = given_column(array := lazy_array(given, options), size, ORIGIN)
        return Table(ORIGIN, array.shape[0], {IMAGE: column}, str, check_unchanged=check_unchanged)
    if isinstance(given, list | tuple) and given and not is_image(given[0]):
        return Table(ORIGIN, len(given), {IMAGE: Column.of(given)}, str)
    own = DataOptions(
        split=options.split,
        labels_from=NO_LABELS,
        standardise=options.standardise,
        axes=options.axes,
    )
    other = open_table(given, own)
    return dataclasses.replace(other, columns={IMAGE: other.columns[image_column(other, own)]})


def _vectors(parts: Sequence[Column]) -> Column:
    """Joins columns of numbers as continuous labels, each of shape (1, 1, k)."""

    def vector(index: int) -> np.ndarray:
        with contextlib.suppress(ValueError, TypeError):
            return np.hstack([np.asarray(part.read(index), np.float32).ravel() for part in parts])
        return np.empty(0)

    def read(index: int) -> np.ndarray:
        if not (0 < (values := vector(index)).size == length and np.isfinite(values).all()):
            raise BadImageError("its given values are not a full row of finite numbers")
        return values.reshape(1, 1, length)

    if not ((length := vector(0).size) and np.isfinite(vector(0)).all()):
        raise unusable("the first values are neither an image nor finite numbers. Fill them in.")
    return Column(read, shape=(1, 1, length))


def _places_by_name(
    files: Sequence[str], given_files: Sequence[str], origin: str, may_be_more: bool
) -> np.ndarray:
    """Finds the given file of each file, which has its name but for the suffix."""
    sides = files, given_files
    ours, theirs = ([posixpath.splitext(name)[0] for name in inner_names(side)] for side in sides)
    counts, given_counts = collections.Counter(ours), collections.Counter(theirs)
    keys = set(ours if may_be_more else ours + theirs)
    if lone := [f"{key}.*" for key in keys if not counts[key] == given_counts[key] == 1]:
        raise unusable(
            f"{some(lone, 'file')} cannot be paired. Each image needs exactly one file in {origin} "
            "with the same subfolder and name, whatever its suffix."
        )
    folders = [posixpath.dirname(posixpath.commonprefix(list(side))) for side in sides]
    if len(set(map(splits.mentioned, folders)) - {None}) > 1:
        raise unusable(
            f"the images in {folders[0]} would be paired with those in {folders[1]}, of another "
            f"split. Add their own given images to {origin}."
        )
    place_of = {key: place for place, key in enumerate(theirs)}
    return np.array([place_of[key] for key in ours])
