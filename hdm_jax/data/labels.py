"""A column of labels of any kind, as class numbers and the names of the classes."""

import collections
import contextlib
import decimal
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from hdm_jax.data.errors import some, unusable
from hdm_jax.data.options import NO_LABELS
from hdm_jax.data.table import Column, Table
from hdm_jax.errors import InputError, spell

MAX_CLASSES = 100_000
ABSENT = -1
# As spreadsheets and scripts write them: 3, 3.0, 3,0 or 3E+00. Codes such as 007 are text.
NUMBER = re.compile(r"[-+]?(?!0\d)\d{1,18}([.,](?!000$)\d+)?([eE][-+]\d\d?)?")
MISSING = re.compile(r"|-|\?|n/?a|nan|null|none|#\S+", re.IGNORECASE)  # only among numbers

ClassNames = tuple[str, ...]


def no_labels(count: int) -> Column:
    return Column.of(np.zeros(count, np.int32))


def class_numbers(table: Table, key: str, was_asked_for: bool) -> Column:
    """Reads a column as class numbers. If no row has a label, as in a test split, it has none."""
    column, origin = table.columns[key], table.origin
    if column.whole is None:  # Each label comes with its image.
        if np.array_equal(column.read(0), ABSENT):
            return no_labels(len(table))

        def read(index: int) -> int:
            cell = np.asarray(column.read(index))[None]
            return int(_of_array(cell, column.class_names, table.name(index), least=0)[0][0])

        return Column(read, class_names=column.class_names)
    cells = column.whole()
    if len(cells) != len(table):
        raise _refusal(f"{origin} has {len(table)} images but {len(cells)} labels. Give one each")
    is_array = isinstance(cells, np.ndarray)
    numbers, names = (_of_array if is_array else _of_cells)(cells, column.class_names, origin)
    if (numbers == ABSENT).all():
        return no_labels(len(table))
    if missing := [table.name(row) for row in np.flatnonzero(numbers == ABSENT).tolist()]:
        raise _refusal(f"there is no label for {some(missing, 'image')}. Label or remove them")
    if len(names) > MAX_CLASSES:
        raise _refusal(
            f"{origin} has {len(names):,} classes, past the limit of {MAX_CLASSES:,}. Choose others"
        )
    if garbled := [name for name in names if re.search("[\udc80-\udcff]", name)]:
        raise _refusal(f"{origin} has {some(garbled, 'class name')} not in UTF-8. Rename them")
    if not (was_asked_for or column.class_names):
        _check_spellings(names, key, origin)
    return Column.of(numbers, names)


def as_in_training(labels: Column, known: ClassNames, files: Sequence[str] = ()) -> Column:
    """Numbers another split's classes as the training split does, and its own after them.

    If it has no labels, its `files` may still all lie in folders of the `known` classes.
    """
    number_of = {name: n for n, name in enumerate(dict.fromkeys(known + labels.class_names))}
    if not labels.class_names:
        found = [[number_of[f] for f in file.split("/")[:-1] if f in number_of] for file in files]
        if not (found and all(found)):
            return labels
        return Column.of(np.array([numbers[-1] for numbers in found], np.int32), known)
    if labels.whole is None or set(known).isdisjoint(labels.class_names):
        return labels
    new = np.array([number_of[name] for name in labels.class_names], np.int32)
    return Column.of(new[labels.whole()], tuple(number_of))


def _of_array(
    labels: np.ndarray, names: ClassNames, origin: str, least: int = ABSENT
) -> tuple[np.ndarray, ClassNames]:
    """Reads an array of class numbers, one-hot rows, or names that are taken as they are."""
    labels = one_each(labels.tolist() if labels.dtype.kind == "O" else labels, origin)
    if labels.dtype.kind in "US":
        texts = list(map(_decoded, labels.tolist()))
        return _of_names(texts, sorted(set(texts) - {""}), names)
    limit = len(names) or MAX_CLASSES
    is_number = labels.dtype.kind in "buif" and (labels == np.floor(labels)).all()
    if not (is_number and least <= float(labels.min()) <= float(labels.max()) < limit):
        raise _refusal(
            f"the labels of {origin} must be strings, or whole numbers from 0 to {limit - 1:,}. "
            "Number the classes from 0"
        )
    return labels.astype(np.int32), names or tuple(map(str, range(int(labels.max()) + 1)))


def _of_cells(
    cells: Sequence[Any], names: ClassNames, origin: str
) -> tuple[np.ndarray, ClassNames]:
    """Reads cells as people type them. Numbers from 0 are class numbers, and all else is a name.

    >>> _of_cells(["10", 9.0, None, " 9"], (), "")
    (array([ 1,  0, -1,  0], dtype=int32), ('9', '10'))
    """
    if any(isinstance(cell, list) for cell in cells):
        cells = one_each(cells, origin).tolist()
    texts = [_cell_text(cell, origin) for cell in cells]
    spelling = _plain_numbers(set(texts))
    texts = [spelling.get(text, text) for text in texts]
    found = sorted(set(texts) - {""}, key=int if spelling else str)
    if spelling and (names or (found[:1] == ["0"] and int(found[-1]) < MAX_CLASSES)):
        return _of_array(np.array([int(text or ABSENT) for text in texts]), names, origin)
    return _of_names(texts, found, names)


def _of_names(
    texts: list[str], found: list[str], declared: ClassNames
) -> tuple[np.ndarray, ClassNames]:
    names = declared if set(found) <= set(declared) else tuple(found)
    number_of = {name: number for number, name in enumerate(names)}
    return np.array([number_of.get(text, ABSENT) for text in texts], np.int32), names


def one_each(cells: Any, origin: str) -> np.ndarray:
    """Makes a vector of labels that may each be a one-hot row, or a list of one."""
    with contextlib.suppress(ValueError):  # of ragged rows
        if (labels := np.asarray(cells)).size == len(labels):
            return labels.reshape(-1)
        is_one = labels == 1
        if labels.ndim == 2 and (is_one.sum(1) == 1).all() and (labels == is_one).all():
            return is_one.argmax(1)
    raise _refusal(f"{origin} gives some images several labels. Give one for each")


def _plain_numbers(texts: set[str]) -> dict[str, str]:
    """If the texts are whole numbers, spells each in one way, and a missing one as ""."""
    given = {text for text in texts if not MISSING.fullmatch(text)}
    if not (given and all(map(NUMBER.fullmatch, given))):
        return {}
    values = {text: decimal.Decimal(text.replace(",", ".")) for text in given}
    if any(value != value.to_integral_value() for value in values.values()):
        return {}
    # -1 marks a missing label among class numbers, but it is a class beside +1 alone.
    absent = None if set(values.values()) == {-1, 1} else ABSENT
    return {t: str(int(values[t])) if t in given and values[t] != absent else "" for t in texts}


def _cell_text(cell: Any, origin: str) -> str:
    if cell is None or (isinstance(cell, float) and np.isnan(cell)):
        return ""
    if isinstance(cell, dict) or (isinstance(cell, float) and not cell.is_integer()):
        raise _refusal(
            f"{origin} has the label {str(cell)[:60]}, which is not one class. Give names or "
            "whole numbers"
        )
    return " ".join(unicodedata.normalize("NFC", _decoded(cell)).split())


def _decoded(cell: Any) -> str:
    return cell.decode("utf-8-sig", "surrogateescape") if isinstance(cell, bytes) else str(cell)


def _check_spellings(names: ClassNames, key: str, origin: str) -> None:
    """Refuses names such as bee and Bee, which may be one class or two."""
    spellings = collections.defaultdict(list)
    for name in names:
        letters = unicodedata.normalize("NFKC", name).casefold()
        visible = "".join(letter for letter in letters if unicodedata.category(letter) != "Cf")
        spellings[re.sub(r"(?<=\D)[\s_-]+(?=\D)|[\s.]+$", "", visible)].append(name)
    if twins := [" and ".join(map(repr, group)) for group in spellings.values() if group[1:]]:
        raise unusable(
            f"the classes {twins[0]} of {origin} differ only in case or spacing. Spell them "
            f"alike, or set {spell('data.labels_from', key)} to keep them apart."
        )


def _refusal(fault_and_step: str) -> InputError:
    return unusable(f"{fault_and_step}, or set {spell('data.labels_from', NO_LABELS)}.")
