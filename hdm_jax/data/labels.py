"""Labels of any kind as class numbers and names, and which column of a table holds them."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from hdm_jax.data.faults import unusable
from hdm_jax.data.request import NO_LABELS, Request
from hdm_jax.errors import InputError, suggestion
from hdm_jax.spelling import spell

MAX_CLASSES = 100_000
# Each in order of preference.
IMAGE_COLUMNS = ("image", "img", "images", "jpg", "png", "webp", "pixel_values", "x")
LABEL_COLUMNS = (
    *("label", "labels", "fine_label", "class", "cls", "class_name", "label_name", "class_id"),
    *("category", "target", "y"),
)

ClassNames = tuple[str, ...]


def numbered(
    labels: Any, count: int, origin: str, names: Sequence[str] = ()
) -> tuple[np.ndarray, ClassNames]:
    """Int32 labels and their class names. Labels may be None, strings, numbers or one-hot rows.

    `names` are the classes, if the source or its training split gives them.
    """
    if labels is None:
        return np.zeros(count, np.int32), ()
    labels = _one_for_each(np.asarray(labels), count, origin)
    if labels.dtype.kind in "US":
        text = np.char.decode(labels, errors="replace") if labels.dtype.kind == "S" else labels
        found, numbers = np.unique(text, return_inverse=True)
        known = {name: number for number, name in enumerate(names)}
        if not known.keys() >= set(found.tolist()):
            return numbers.astype(np.int32), tuple(found.tolist())
        return np.array([known[name] for name in found], np.int32)[numbers], tuple(names)
    limit = len(names) or MAX_CLASSES
    in_range = labels.dtype.kind in "buif" and 0 <= float(labels.min()) <= float(labels.max())
    if not (in_range and float(labels.max()) < limit and (labels % 1 == 0).all()):
        raise unusable(
            f"the labels of {origin} must be strings, or whole numbers from 0 to {limit - 1:,}. "
            f"Number the classes from 0, or set {spell('data.labels_from', NO_LABELS)}."
        )
    return labels.astype(np.int32), tuple(names) or tuple(map(str, range(int(labels.max()) + 1)))


def are_secret(labels: np.ndarray) -> bool:
    """A test split whose labels are withheld gives -1 throughout."""
    return labels.dtype.kind == "i" and bool((labels == -1).all())


def image_column(
    columns: Collection[str], typed: Sequence[str], origin: str, request: Request
) -> str:
    """The column that was asked for, or has a usual name, or alone is `typed` as images."""
    if request.images_from:
        return named_column("data.images_from", request.images_from, columns, origin)
    if found := usual_column(IMAGE_COLUMNS, typed or columns) or _sole(typed):
        return found
    raise unusable(
        f"cannot tell which column of {origin} holds the images; it has {list(columns)}. "
        f"Name one with {spell('data.images_from', 'NAME')}."
    )


def label_column(
    columns: Collection[str], typed: Sequence[str], origin: str, request: Request
) -> str | None:
    """As `image_column`, where `typed` are known to hold classes. None if there are no labels."""
    if request.labels_from == NO_LABELS:
        return None
    if request.labels_from:
        return named_column("data.labels_from", request.labels_from, columns, origin)
    found = usual_column(LABEL_COLUMNS, columns) or _sole(typed)
    if not found and len(columns) > 0:
        request.findings.ignored.append(
            f"The columns {list(columns)} of {origin}. If one holds labels, name it with "
            f"{spell('data.labels_from', 'NAME')}."
        )
    return found


def named_column(setting: str, name: str, columns: Collection[str], origin: str) -> str:
    if found := name if name in columns else usual_column([_plain(name)], columns):
        return found
    raise InputError(
        f"{spell(setting)} must be one of {list(columns)}"
        f" for {origin}; got {name!r}.{suggestion(name, columns)}"
    )


def usual_column(usual: Iterable[str], columns: Iterable[str]) -> str | None:
    """The first of `usual` among `columns`, whatever their case and spacing."""
    spellings = {_plain(column): column for column in reversed(list(columns))}
    return next((spellings[name] for name in map(_plain, usual) if name in spellings), None)


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, str(name).casefold()))


def _sole(columns: Sequence[str]) -> str | None:
    return columns[0] if len(columns) == 1 else None


def _one_for_each(labels: np.ndarray, count: int, origin: str) -> np.ndarray:
    if labels.dtype.kind == "O":  # as from pandas and HDF5
        labels = np.array(labels.tolist())
    if labels.shape[:1] == (count,) and labels.size == count:
        return labels.reshape(count)
    is_table = labels.ndim == 2 and len(labels) == count and labels.dtype.kind in "buif"
    if is_table and ((labels == 1).sum(1) == 1).all() and np.count_nonzero(labels) == count:
        return labels.argmax(1)
    raise unusable(
        f"{origin} has {count} images but labels of shape {labels.shape}. Give one label for each "
        f"image, or set {spell('data.labels_from', NO_LABELS)}."
    )
