"""Labels of any kind as class numbers and names, and which column of a table holds them."""

import decimal
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np

from hdm_jax.data.faults import unusable
from hdm_jax.data.request import NO_LABELS, Request, some
from hdm_jax.errors import InputError, suggestion
from hdm_jax.spelling import spell

MAX_CLASSES = 100_000
# Each in order of preference.
IMAGE_COLUMNS = ("image", "img", "images", "jpg", "png", "webp", "pixel_values", "x")
LABEL_COLUMNS = (
    *("label", "labels", "fine_label", "class", "cls", "class_name", "label_name", "class_id"),
    *("category", "target", "y"),
)

# As spreadsheets and scripts write them: 3, 3.0, 3,0 or 3E+00. Codes such as 007 are text.
NUMBER = re.compile(r"[-+]?(?!0\d)\d{1,18}([.,](?!000$)\d+)?([eE][-+]\d\d?)?")
MISSING = re.compile(r"|-|\?|n/?a|nan|null|none|#\S+", re.IGNORECASE)  # only among numbers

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


def from_cells(
    cells: Sequence[Any], origin: str, training_cells: Iterable[Any] = ()
) -> tuple[np.ndarray, ClassNames]:
    """As `numbered`, for the cells of a table. A missing label becomes -1.

    Numbers that start at 0 are class numbers. Any others are names, so that no class is empty.
    Where the classes of the training split cover these, they are used.

    >>> from_cells(["10", 9.0, None, " 9"], "")
    (array([ 1,  0, -1,  0], dtype=int32), ('9', '10'))
    """
    texts = [_cell_text(cell, origin) for cell in cells]
    training_texts = {_cell_text(cell, origin) for cell in training_cells}
    name_of = _class_of_each({*texts, *training_texts})
    found, training = ({name_of[t] for t in group} - {""} for group in (texts, training_texts))
    names = sorted(training if training >= found else found)
    if all(re.fullmatch(r"-?(0|[1-9][0-9]{0,17})", name) for name in names):
        names.sort(key=int)
        if names[:1] == ["0"] and int(names[-1]) < MAX_CLASSES:
            names = list(map(str, range(int(names[-1]) + 1)))
    if len(names) > MAX_CLASSES:
        raise unusable(
            f"{origin} has {len(names):,} classes, past the limit of {MAX_CLASSES:,}. Choose "
            f"another column, or set {spell('data.labels_from', NO_LABELS)}."
        )
    numbers = {name: number for number, name in enumerate(names)}
    return np.array([numbers.get(name_of[text], -1) for text in texts], np.int32), tuple(names)


def labelled_rows(
    labels: np.ndarray, name: Callable[[int], str], origin: str, request: Request
) -> np.ndarray:
    """Where `labels` are not -1. The other images are reported, unless they are most of them."""
    if missing := [name(index) for index in np.flatnonzero(labels < 0).tolist()]:
        found = f"{origin} gives no label for {some(missing, 'image')}"
        way_out = f"{spell('data.labels_from', NO_LABELS)} reads every image, without labels"
        if 2 * len(missing) > len(labels):
            raise unusable(f"{found}, of {len(labels):,}. Label them, or {way_out}.")
        request.findings.warnings.append(f"{found}, so they are left out. {way_out}.")
    return np.flatnonzero(labels >= 0)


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


def _class_of_each(texts: set[str]) -> dict[str, str]:
    """The class that each text means, which is empty for none. Only numbers are respelt."""
    given = {text for text in texts if not MISSING.fullmatch(text)}
    if not (given and all(map(NUMBER.fullmatch, given))):
        return {text: text for text in texts}
    values = {text: decimal.Decimal(text.replace(",", ".")) for text in given}
    if any(value != value.to_integral_value() for value in values.values()):
        return {text: text for text in texts}
    # -1 marks a missing label among class numbers, but it is a class beside +1 alone.
    absent = None if set(values.values()) == {-1, 1} else -1
    return {t: str(int(values[t])) if t in given and values[t] != absent else "" for t in texts}


def _cell_text(cell: Any, origin: str) -> str:
    """Empty if it is missing."""
    if isinstance(cell, list) and len(cell) == 1:
        cell = cell[0]
    elif isinstance(cell, list) and cell.count(1) == 1 and cell.count(0) == len(cell) - 1:
        cell = cell.index(1)
    is_fraction = isinstance(cell, float) and not (cell.is_integer() or np.isnan(cell))
    if is_fraction or isinstance(cell, list | dict):
        raise unusable(
            f"{origin} has the label {str(cell)[:60]}, which is not one class. Give names or whole "
            f"numbers, or set {spell('data.labels_from', NO_LABELS)}."
        )
    if cell is None or (isinstance(cell, float) and np.isnan(cell)):
        return ""
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    return " ".join(unicodedata.normalize("NFC", text).replace("\0", " ").split())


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
