"""Images that are the rows of an array, and which of several named arrays hold what."""

import bisect
import collections
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from hdm_jax.data import splits
from hdm_jax.data.columns import named_column, usual_column
from hdm_jax.data.errors import blaming, some, unusable
from hdm_jax.data.options import NO_LABELS, DataOptions
from hdm_jax.data.pictures import as_images, blaming_the_image
from hdm_jax.data.table import IMAGE, LABEL, Column, Table, stacked
from hdm_jax.errors import InputError, spell

BLOCK_BYTES = 4 * 2**20
# What is left of a name without its split, in order of preference.
IMAGE_ARRAYS = ("images", "image", "arr_0", "x", "data", "imgs", "img", "set_x")
LABEL_ARRAYS = ("labels", "label", "arr_1", "y", "fine_labels", "set_y")
NAME_ARRAYS = ("class_names", "label_names", "classes", "list_classes")

Arrays = list[tuple[str, Callable[[], Any]]]  # each one's name, and a function that loads it


def array_table(
    origin: str, images: Any, labels: Any, options: DataOptions, class_names: Sequence[str] = ()
) -> Table:
    """Reads the rows of an array, which need only have `shape`, `dtype` and slicing."""
    columns = {IMAGE: array_column(images, origin, options, labelled=labels is not None)}
    if labels is not None:
        columns[options.label_column or LABEL] = Column.of(np.atleast_1d(labels), class_names)
    return Table(origin, images.shape[0], columns, lambda index: f"{origin}[{index}]")


def array_column(array: Any, origin: str, options: DataOptions, labelled: bool = False) -> Column:
    if not (array.shape and math.prod(array.shape)):
        raise unusable(f"{origin} holds an array of shape {array.shape}. Save at least one image.")
    count, nbytes = array.shape[0], math.prod(array.shape) * array.dtype.itemsize
    step = max(BLOCK_BYTES * count // nbytes, 1)
    with blaming(origin):
        first = array[:step]
    layout = as_images(first, options.axes, options.shape, labelled, origin)

    def read(index: int) -> np.ndarray:
        return layout(array[index : index + 1])[0]

    def blocks() -> Iterator[np.ndarray]:
        with blaming(origin):
            yield from (layout(array[start : start + step]) for start in range(0, count, step))

    # A damaged chunk of an HDF5 file spoils only its own images.
    return Column(
        read if isinstance(array, np.ndarray) else blaming_the_image()(read),
        holds_images=True,
        shape=layout(first).shape[1:],
        blocks=blocks,
        nbytes=nbytes,
    )


def given_column(array: Any, size: Sequence[int], origin: str) -> Column:
    """Reads an array that goes with images of `size`, which tells where its channels are."""
    if len(array.shape) <= 2:
        return Column.of(np.atleast_1d(array[:] if array.shape else array))

    def fits(height: int, width: int) -> bool:
        return size[0] % height == 0 and size[0] * width == size[1] * height

    row = tuple(array.shape[1:])
    is_planar = len(row) == 3 and 0 not in row and not fits(*row[:2]) and fits(*row[1:])
    return array_column(array, origin, DataOptions(axes="CHW" if is_planar else "HWC"), True)


def named_table(arrays: Arrays, origin: str, options: DataOptions) -> Table:
    """Reads the images and labels among named arrays. Those of one name are laid end to end."""
    keys = {key for key, _ in arrays}
    names_key = usual_column(NAME_ARRAYS, sorted(keys - {options.labels_from}))
    groups = _by_split(keys - {names_key})
    chosen, known = [splits.TRAIN], tuple[str, ...]()
    if list(groups) not in ([], chosen):
        chosen, known = splits.choose(groups, origin, options.split)
    # An array goes by its own name, or by what is left of that without its split.
    role_of = {key: role for split in chosen for role, key in groups[split].items()}
    role_of |= {role: role for role in role_of.values()}
    given = [name for name in options.given_columns if name in role_of]
    free = sorted(set(role_of.values()) - {role_of[name] for name in given})

    def load(role: str) -> Any:
        wanted = [groups[split].get(role) for split in chosen]
        return joined([read() for own in wanted for key, read in arrays if key == own], origin)

    def named(setting: str, name: str | None) -> Any:
        return name and role_of[named_column(f"data.{setting}", name, role_of, origin)]

    label = named("labels_from", options.label_column) or usual_column(LABEL_ARRAYS, free)
    used = [named("variables", name) for name in options.variables] or [
        named("images_from", options.images_from) or _image_array(set(free) - {label}, origin)
    ]
    stored = list(map(load, used))
    if options.variables:
        own = DataOptions(axes="HWC")
        images = stacked([array_column(array, origin, own, True) for array in stored], origin)
    else:
        images = array_column(stored[0], origin, options, label is not None)
    count, shape = stored[0].shape[0], images.shape or ()
    columns = {options.images_from or (used[0] if IMAGE in given else IMAGE): images}
    if label and label not in used and options.labels_from != NO_LABELS:
        with blaming(origin):
            labels = np.atleast_1d(load(label)[()])
        names = _class_names([read for key, read in arrays if key == names_key], origin)
        columns[options.label_column or LABEL] = Column.of(labels, names)
    for name in given:
        if (array := load(role_of[name])).shape[:1] != (count,):
            raise unusable(f"{name} in {origin} must have a row for each of the {count} images.")
        columns[name] = given_column(array, shape, origin)
    table = Table(origin, count, columns, lambda index: f"{origin}[{index}]", splits=known)
    if len(options.variables) == shape[2]:
        variables = [{"name": name, "attributes": {}} for name in options.variables]
        table = dataclasses.replace(table, metadata={"variables": variables})
    unread = set(free) - {*used, label}
    return table.ignoring(f"{some(unread, 'other array')}.") if unread else table


def has_usual_names(keys: Sequence[str]) -> bool:
    roles = [role for group in _by_split(keys).values() for role in group]
    return "" in roles or usual_column([*IMAGE_ARRAYS, *LABEL_ARRAYS], roles) is not None


def read_digits(options: DataOptions) -> Table:
    """Reads scikit-learn's 1,797 handwritten digits, of 8×8 pixels with 17 levels."""
    from sklearn.datasets import load_digits

    digits = load_digits()
    table = array_table("digits", digits.images.astype(np.uint8), digits.target, options)
    return table.with_columns(
        image=dataclasses.replace(table.columns[IMAGE], value_range=(0.0, 16.0))
    )


def joined(parts: Sequence[Any], origin: str) -> Any:
    """Lays arrays end to end. Images are not copied."""
    if len(parts) == 1:
        return parts[0]
    kinds = {
        (part.shape[1:], "text" if part.dtype.kind in "US" else str(part.dtype)) for part in parts
    }
    if len(kinds) > 1 or not parts[0].shape:
        raise unusable(
            f"the arrays of {origin} differ in shape or type ({sorted(kinds)[:3]}). Give just one."
        )
    return _Joined(parts)


class _Joined:
    def __init__(self, parts: Sequence[Any]) -> None:
        self._parts = parts
        self._starts = [0, *itertools.accumulate(part.shape[0] for part in parts)]
        self.shape, self.dtype = (self._starts[-1], *parts[0].shape[1:]), parts[0].dtype

    def __getitem__(self, rows: slice | tuple[()]) -> np.ndarray:
        start, stop, _ = (rows or slice(None)).indices(self.shape[0])
        first = bisect.bisect_right(self._starts, start) - 1
        pieces = [
            self._parts[part][max(start - self._starts[part], 0) : stop - self._starts[part]]
            for part in range(first, bisect.bisect_left(self._starts, stop))
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _by_split(keys: Iterable[str]) -> dict[str, dict[str, str]]:
    """Groups keys by split, and then by role. Those that name no split are for training."""
    groups = collections.defaultdict[str, dict[str, str]](dict)
    for key in sorted(keys, key=lambda key: (splits.parse(key)[0] is not None, key.swapcase())):
        split, words = splits.parse(key)
        role = "_".join(words) if split else key
        groups[split or splits.TRAIN].setdefault(role, key)
    return groups


def _image_array(roles: set[str], origin: str) -> str:
    usual = sorted(role for role in roles if usual_column(IMAGE_ARRAYS, [role]))
    # Beside `images`, x and data are something else. Beside each other, either could be them.
    if len(found := usual or list(roles)) == 1 or usual_column(IMAGE_ARRAYS[:2], usual):
        return usual_column(IMAGE_ARRAYS, found) or found[0]
    raise unusable(
        f"cannot tell which array of {origin} holds the images; it has {sorted(roles)[:20]}. Name "
        f"one with {spell('data.images_from', 'NAME')}."
    )


def _class_names(loaders: Sequence[Callable[[], Any]], origin: str) -> tuple[str, ...]:
    try:
        stored = [np.ravel(load()[()]).tolist() for load in loaders]
    except InputError:  # Names may be pickled, and we can do without.
        return ()
    lists = {
        tuple(c.decode(errors="surrogateescape") if type(c) is bytes else c for c in cells)
        for cells in stored
    }
    if len(lists) > 1:
        raise unusable(
            f"the files of {origin} give their classes different names. Number the classes alike "
            f"in all of them, or set {spell('data.labels_from', NO_LABELS)}."
        )
    names = next(iter(lists), ())
    return names if all(isinstance(name, str) for name in names) else ()
