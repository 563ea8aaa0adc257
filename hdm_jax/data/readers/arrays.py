"""Images held as the rows of one array, or of several laid end to end."""

import bisect
import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hdm_jax.data.decode.axes import find_layout, past_limits
from hdm_jax.data.discover.containers import Found
from hdm_jax.data.discover.labels import as_in_training, numbered
from hdm_jax.data.discover.named_arrays import find_roles, label_keys
from hdm_jax.data.discover.splits import TRAIN, canonical
from hdm_jax.data.errors import BadImageError, unusable
from hdm_jax.data.options import ALL_SPLITS, NO_LABELS, DataOptions
from hdm_jax.data.readers.storage import CHUNK_BYTES, SMALL_ARRAY_BYTES
from hdm_jax.data.source import (
    Array,
    Identity,
    Notes,
    Record,
    Source,
    misreading,
    sample_indices,
    warning,
)
from hdm_jax.errors import InputError, spell

Arrays = Mapping[str, Sequence[Callable[[], Any]]]  # by name, a loader from each file that has it


def array_source(
    origin: str, images: Any, labels: Any, options: DataOptions, class_names: Sequence[str] = ()
) -> Source:
    """Reads the rows of an array, which need only have `shape`, `dtype` and slicing."""
    found = f"{origin} holds a {images.dtype} array of shape {images.shape}"
    if not (images.shape and math.prod(images.shape)):
        raise unusable(f"{found}, which is empty. Save at least one image.")
    count, row_bytes = images.shape[0], math.prod(images.shape[1:]) * images.dtype.itemsize
    block_rows = max(1, CHUNK_BYTES // max(row_bytes, 1))
    first = images[:block_rows]
    known = dataclasses.replace(options, shape=images.shape[1:], axes=None)
    laid_out = known if isinstance(images, Stacked) else options
    layout, notes = find_layout(first, laid_out, labels is not None, found)
    shape = layout(first).shape[1:]
    if excess := past_limits(shape):
        raise unusable(f"{found}, {excess}. Shrink it.")
    labels = None if options.labels_from == NO_LABELS else labels
    numbers, classes = numbered(labels, count, origin, class_names)

    def blocks() -> Iterator[np.ndarray]:
        if count * row_bytes > SMALL_ARRAY_BYTES:
            return (layout(images[i : i + 1]) for i in sample_indices(count, count * row_bytes))
        return (layout(images[i : i + block_rows]) for i in range(0, count, block_rows))

    return Source(
        origin,
        count,
        lambda index: Record(layout(images[index : index + 1])[0], int(numbers[index])),
        lambda index: f"{origin}[{index}]",
        Identity(lambda: [numbers.astype("<i4").tobytes(), *classes]),
        numbers,
        classes,
        notes,
        array=Array((count, *shape), images.dtype, blocks),
    )


def named_source(
    arrays: Arrays, origin: str, options: DataOptions, other_splits: Callable[[], Any] = dict
) -> Source:
    """Reads the images and labels among named arrays. Only those that are needed are loaded.

    `other_splits` gives the arrays in the files of each other split, whose labels count too.
    """
    roles = find_roles(arrays, origin, options)

    def joined(keys: list[str]) -> Any:
        parts = [load() for key in keys for load in arrays[key]]
        return parts[0] if len(parts) == 1 else Joined(parts, origin)

    own = "" if roles.notes.splits else options.split  # Otherwise the names tell the splits.

    def labels_by_split() -> Iterator[tuple[str, np.ndarray]]:
        with contextlib.suppress(InputError):  # A fault in another split must not stop this one.
            for of_file, group in [(own, arrays), *other_splits().items()]:
                for of_key, key in label_keys(group, options).items():
                    for load in group[key]:
                        yield of_file or of_key, np.asarray(load()[:]).ravel()

    def training_classes() -> tuple[str, ...]:
        every = [label for split, part in labels_by_split() if split == TRAIN for label in part]
        return numbered(every, len(every), origin)[1] if len(every) else ()

    variables = [joined(roles.columns[name]) for name in options.variables]
    images = Stacked(variables, origin) if variables else joined(roles.images)
    labels: Any = None
    try:  # Labels that are not wanted still vouch for the layout.
        labels = np.asarray(joined(roles.labels)[:]) if roles.labels else None
    except InputError:
        if options.labels_from != NO_LABELS:
            raise
    notes, names = roles.notes, tuple[str, ...]()
    kind = (
        ""
        if labels is None or not labels.size or options.labels_from == NO_LABELS
        else labels.dtype.kind
    )
    if roles.images == ["data"] and len(images.shape) == 2 and kind in ("i", "u"):
        # Downsampled ImageNet counts from 1. Its training batches are known by their mean.
        least = min(
            int(part.min(initial=labels.min()))
            for _, part in labels_by_split()
            if part.dtype.kind in "iu"
        )
        has_mean = "mean" in arrays or any("mean" in group for group in other_splits().values())
        from_one = least == 1 or (least > 1 and has_mean)
        if from_one != (labels.min() == 1 or (labels.min() > 1 and "mean" in arrays)):
            notes += misreading("chose for each split whether labels start at 1", version="0.2")
        if from_one and not has_mean:
            notes += warning(f"The labels of {origin} start at 1, so 1 is taken from each.")
        labels = labels - int(from_one)
    elif kind in ("U", "S", "O") and canonical(options.split) not in (TRAIN, ALL_SPLITS):
        labels, names = numbered(labels, images.shape[0], origin)
        labels, names, shared = as_in_training(labels, names, training_classes)
        notes += shared
    source = array_source(origin, images, labels, options, names)
    classes = source.class_names
    if roles.class_names and kind in tuple("buif"):
        classes, doubts = _named(classes, arrays[roles.class_names], origin)
        notes += doubts
    columns = {name: functools.partial(joined, keys) for name, keys in roles.columns.items()}
    if variables and len(variables) == images.shape[3]:
        described = [{"name": name, "attributes": {}} for name in options.variables]
        source = dataclasses.replace(source, metadata={"variables": described})
    return dataclasses.replace(
        source, class_names=classes, columns=columns, notes=notes + source.notes
    )


def read_digits(found: Found, options: DataOptions) -> Source:
    """Reads scikit-learn's 1,797 handwritten digits, of 8×8 pixels with 17 levels."""
    from sklearn.datasets import load_digits

    digits = load_digits()
    source = array_source(found.origin, digits.images.astype(np.uint8), digits.target, options)
    return dataclasses.replace(source, stated_range=(0.0, 16.0))


def joined_cells(cells: Sequence[Any]) -> Any:
    """Makes a record's given image from its cells: one image as it is, or numbers as a vector."""
    if not cells:
        return None
    if len(cells) == 1 and not (
        isinstance(cells[0], np.ndarray | np.generic) and cells[0].ndim < 2
    ):
        return cells[0]
    if not all(isinstance(c, np.ndarray | np.generic) and c.ndim < 2 for c in cells):
        raise BadImageError("its given entries are neither one image nor all numbers")
    return np.concatenate([np.ravel(cell) for cell in cells])


def file_source(found: Found, options: DataOptions, list_arrays: Callable[[Any], Arrays]) -> Source:
    """Reads the named arrays that `list_arrays` finds in some files."""

    @functools.cache
    def other_splits() -> dict[str, Arrays]:
        with contextlib.suppress(InputError):
            return {split: list_arrays(paths) for split, paths in found.other_splits.items()}
        return {}

    return named_source(list_arrays(found.paths), found.origin, options, other_splits)


class Joined:
    """Arrays of like rows, sliced as if they were concatenated."""

    def __init__(self, parts: Sequence[Any], origin: str) -> None:
        kinds = {(part.shape[1:], str(part.dtype)) for part in parts}
        if len(kinds) > 1 or not parts[0].shape:
            raise unusable(
                f"the arrays of {origin} differ in shape or type ({sorted(kinds)[:3]}). "
                "Give just one of them."
            )
        self._parts = parts
        self._starts = [0, *itertools.accumulate(part.shape[0] for part in parts)]
        self.shape, self.dtype = (self._starts[-1], *parts[0].shape[1:]), parts[0].dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        first = bisect.bisect_right(self._starts, start) - 1
        pieces = [
            self._parts[part][max(start - self._starts[part], 0) : stop - self._starts[part]]
            for part in range(first, bisect.bisect_left(self._starts, stop))
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


class Stacked:
    """Arrays of (count, height, width), or with channels last, sliced as the channels of one."""

    def __init__(self, parts: Sequence[Any], origin: str) -> None:
        shapes = [tuple(part.shape) for part in parts]
        if len({shape[:3] for shape in shapes}) > 1 or any(len(s) not in (3, 4) for s in shapes):
            raise unusable(
                f"the arrays of {origin} cannot be the channels of one image, since their shapes "
                f"are {shapes}. Give each as (count, height, width)."
            )
        self._parts, self.dtype = parts, np.result_type(*(part.dtype for part in parts))
        self.shape = (*shapes[0][:3], sum(math.prod(shape[3:]) for shape in shapes))

    def __getitem__(self, rows: slice) -> np.ndarray:
        pieces = [np.asarray(part[rows]) for part in self._parts]
        return np.concatenate([p if p.ndim == 4 else p[..., None] for p in pieces], axis=3)


def _named(
    numbers: tuple[str, ...], loaders: Sequence[Callable[[], Any]], origin: str
) -> tuple[tuple[str, ...], Notes]:
    """Replaces class numbers by the names that each file stores for them."""
    lists = set()
    with contextlib.suppress(InputError):  # Names may be pickled, and we can do without.
        for stored in (load() for load in loaders):
            cells = np.ravel(stored[:] if stored.shape else stored[()]).tolist()
            lists.add(tuple(c.decode(errors="replace") if type(c) is bytes else c for c in cells))
    if len(lists) > 1:
        raise unusable(
            f"the files of {origin} give their classes different names. Number the classes alike "
            f"in all of them, or set {spell('data.labels_from', NO_LABELS)}."
        )
    if not (lists and all(isinstance(name, str) for name in min(lists))):
        return numbers, Notes()
    if len(names := min(lists)) < len(numbers):
        return numbers, warning(
            f"{origin} has {len(names)} class names for the labels 0 to {len(numbers) - 1}, so "
            "they are not used. Number the classes from 0, and name each."
        )
    return names[: len(numbers)], Notes()
