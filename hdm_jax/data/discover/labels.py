"""Labels of any kind as class numbers and names, and which column of a table holds them."""

import decimal
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np

from hdm_jax.data.errors import some, unusable
from hdm_jax.data.options import NO_LABELS, DataOptions
from hdm_jax.data.source import Notes, ignored, misreading, warning
from hdm_jax.errors import InputError, spell, suggestion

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
    """Turns strings, numbers, one-hot rows or None into int32 labels and their class names.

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
    """Turns the cells of a table into labels and class names. A missing label becomes -1.

    Numbers that start at 0 are class numbers. Any others are names, so that no class is empty.
    If they share a class with the training split, its classes come first.

    >>> from_cells(["10", 9.0, None, " 9"], "")
    (array([ 1,  0, -1,  0], dtype=int32), ('9', '10'))
    """
    if len({len(cell) for cell in cells if isinstance(cell, list)}) > 1:  # so no one-hot rows
        raise _not_one_class(max((c for c in cells if isinstance(c, list)), key=len), origin)
    texts = [_cell_text(cell, origin) for cell in cells]
    training_texts = {_cell_text(cell, origin) for cell in training_cells}
    name_of = _class_of_each({*texts, *training_texts})
    found, training = ({name_of[t] for t in group} - {""} for group in (texts, training_texts))
    names = sorted(training | found if training & found else found)
    are_numbers = all(re.fullmatch(r"-?(0|[1-9][0-9]{0,17})", name) for name in names)
    names.sort(key=int if are_numbers else str)
    if are_numbers and names[:1] == ["0"] and int(names[-1]) < MAX_CLASSES:
        names = list(map(str, range(int(names[-1]) + 1)))
    else:
        names.sort(key=lambda name: name not in training)
    numbers = {name: number for number, name in enumerate(names)}
    return np.array([numbers.get(name_of[text], -1) for text in texts], np.int32), tuple(names)


def as_in_training(
    labels: np.ndarray, classes: ClassNames, training_classes: Callable[[], ClassNames]
) -> tuple[np.ndarray, ClassNames, Notes]:
    """Numbers the classes of another split as the training split does, and its own after them."""
    if classes == tuple(map(str, range(len(classes)))):
        return labels, classes, Notes()
    known = training_classes()
    numbers = {name: number for number, name in enumerate(dict.fromkeys(known + classes))}
    new = [numbers[name] for name in classes]
    if set(known).isdisjoint(classes) or new == list(range(len(classes))):
        return labels, classes, Notes()
    notes = misreading("numbered the classes of each split on their own", version="0.2")
    return np.array([*new, -1], np.int32)[labels], tuple(numbers), notes


def labelled_rows(
    labels: np.ndarray, name: Callable[[int], str], origin: str
) -> tuple[np.ndarray, Notes]:
    """Finds the rows that have a label. It warns of the others, and refuses if they are most."""
    notes = Notes()
    if missing := [name(index) for index in np.flatnonzero(labels < 0).tolist()]:
        found = f"{origin} gives no label for {some(missing, 'image')}"
        way_out = f"{spell('data.labels_from', NO_LABELS)} reads every image, without labels"
        if 2 * len(missing) > len(labels):
            raise unusable(f"{found}, of {len(labels):,}. Label them, or {way_out}.")
        notes = warning(f"{found}, so they are left out. {way_out}.")
    return np.flatnonzero(labels >= 0), notes


def are_withheld(labels: np.ndarray) -> bool:
    """Tells whether every label is -1, as in a test split whose labels are not published."""
    return labels.dtype.kind == "i" and bool((labels == -1).all())


def image_column(
    columns: Collection[str], typed: Sequence[str], origin: str, options: DataOptions
) -> tuple[str, Notes]:
    """Finds the column that was asked for, or has a usual name, or alone is `typed` as images."""
    columns, typed = _not_given(columns, options), _not_given(typed, options)
    if options.images_from:
        found = named_column("data.images_from", options.images_from, columns, origin)
    elif not (found := usual_column(IMAGE_COLUMNS, typed or columns) or _sole(typed) or ""):
        raise unusable(
            f"cannot tell which column of {origin} holds the images; it has {list(columns)}. "
            f"Name one with {spell('data.images_from', 'NAME')}."
        )
    return found, unread_arrays(found, [name for name in typed if name != found], origin, options)


def unread_arrays(read: Any, others: Sequence[Any], origin: str, options: DataOptions) -> Notes:
    """Says which entry is read as the image, where other images or arrays stand beside it."""
    if not others:
        return Notes()
    found = f"The images of {origin} are read from {read!r}, and {list(others)} left unread."
    if options.images_from:
        return ignored(found)
    return warning(
        f"{found} Choose with {spell('data.images_from', 'NAME')}, or show one to the model with "
        f"{spell('data.given', 'NAME')}."
    )


def label_column(
    columns: Collection[str], typed: Sequence[str], origin: str, options: DataOptions
) -> tuple[str | None, Notes]:
    """Finds the column of labels, if there is one. Those in `typed` are known to hold classes."""
    if options.labels_from == NO_LABELS:
        return None, Notes()
    if options.labels_from:
        return named_column("data.labels_from", options.labels_from, columns, origin), Notes()
    columns, typed = _not_given(columns, options), _not_given(typed, options)
    if (found := usual_column(LABEL_COLUMNS, columns) or _sole(typed)) or not columns:
        return found, Notes()
    return None, ignored(
        f"The columns {columns} of {origin}. If one holds labels, name it with "
        f"{spell('data.labels_from', 'NAME')}."
    )


def named_column(setting: str, name: str, columns: Collection[str], origin: str) -> str:
    if found := name if name in columns else usual_column([_plain(name)], columns):
        return found
    raise InputError(
        f"{spell(setting)} must be one of {list(columns)}"
        f" for {origin}; got {name!r}.{suggestion(name, columns)}"
    )


def usual_column(usual: Iterable[str], columns: Iterable[str]) -> str | None:
    """Finds the first of `usual` among `columns`, whatever their case and spacing."""
    spellings = {_plain(column): column for column in reversed(list(columns))}
    return next((spellings[name] for name in map(_plain, usual) if name in spellings), None)


def _class_of_each(texts: set[str]) -> dict[str, str]:
    """Maps each text to the class that it means, or to "". Only numbers are respelt."""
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
    """Spells a label as text, which is empty if the label is missing."""
    if isinstance(cell, list) and len(cell) == 1:
        cell = cell[0]
    elif isinstance(cell, list) and cell.count(1) == 1 and cell.count(0) == len(cell) - 1:
        cell = cell.index(1)
    is_fraction = isinstance(cell, float) and not (cell.is_integer() or np.isnan(cell))
    if is_fraction or isinstance(cell, list | dict):
        raise _not_one_class(cell, origin)
    if cell is None or (isinstance(cell, float) and np.isnan(cell)):
        return ""
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    return " ".join(unicodedata.normalize("NFC", text).replace("\0", " ").split())


def _not_one_class(cell: Any, origin: str) -> InputError:
    return unusable(
        f"{origin} has the label {str(cell)[:60]}, which is not one class. Give names or whole "
        f"numbers, or set {spell('data.labels_from', NO_LABELS)}."
    )


def _not_given(columns: Iterable[str], options: DataOptions) -> list[str]:
    return [column for column in columns if column not in options.given_columns]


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
