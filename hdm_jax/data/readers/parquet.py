"""Parquet and Arrow files as Hugging Face writes them, with an encoded image in each row.

Parquet compresses whole pages of rows, so fetching one image would decode hundreds. The images of
each file are therefore copied once to our cache, end to end, followed by where each one ends.
"""

import bisect
import contextlib
import dataclasses
import functools
import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdm_jax.data.discover import labels as labelling
from hdm_jax.data.discover import splits
from hdm_jax.data.discover.containers import Found
from hdm_jax.data.discover.stores import MAX_FILE_BYTES, check_members
from hdm_jax.data.discover.unpacking import Copy, Window, unpacked
from hdm_jax.data.errors import BadImageError, damaged, format_library, may_be_temporary, unusable
from hdm_jax.data.options import ALL_SPLITS, DataOptions
from hdm_jax.data.source import Identity, Notes, Record, Source
from hdm_jax.errors import InputError
from hdm_jax.progress import progress_bar

BATCH_ROWS = 64
BUFFER_BYTES = 2**20
END = np.dtype("<i8")


class _Table(NamedTuple):
    """An open file. `batches` reads a column, so many rows at a time."""

    schema: Any
    rows: int
    size: int
    batches: Callable[[str, int], Any]


def read_table(found: Found, options: DataOptions) -> Source:
    """Reads the rows of some files, in order. Memory holds twenty bytes for each."""
    paths, origin = found.paths, found.origin
    with _opened(paths[0]) as first:
        schema = first.schema
    image_column, label_column, classes, notes = _columns(schema, origin, options)
    split_column = labelling.usual_column(splits.COLUMNS, schema.names)
    images, training = _ImageColumn(paths, image_column), np.arange(0)
    rows = np.arange(images.starts[-1])
    if not len(rows):
        raise unusable(f"{origin} has no rows. Fetch it again.")
    if not images.total_bytes:
        raise unusable(
            f"the column {image_column} of {origin} holds only the paths of images. Give the "
            "folder or the repository that has their files."
        )
    row_splits = splits.of_cells(_cells(paths, split_column)) if split_column else []
    # A split of any name may consist of rows that were once for testing.
    is_settled = found.notes.splits and not splits.matching(set(row_splits), options.split)
    if row_splits and not is_settled:
        training = np.flatnonzero(np.isin(row_splits, splits.TRAIN))
        chosen, split_notes = splits.choose(row_splits, origin, options.split)
        rows, notes = np.flatnonzero(np.isin(row_splits, chosen)), notes + split_notes

    def cells(column: str) -> list[Any]:
        every = _cells(paths, column)
        return [every[row] for row in rows]

    def training_classes() -> tuple[str, ...]:
        own, column = _cells(paths, str(label_column)), str(label_column)
        with contextlib.suppress(InputError):  # A fault in another split must not stop this one.
            others = _cells(found.other_splits.get(splits.TRAIN, ()), column)
            return labelling.from_cells([*others, *(own[row] for row in training)], where)[1]
        return ()

    labels, class_names, where = None, tuple[str, ...](), f"the column {label_column} of {origin}"
    stored = cells(label_column) if label_column else []
    if classes and all(cell is None or type(cell) is int for cell in stored):
        numbers = np.array([-1 if cell is None else cell for cell in stored])
    else:
        numbers, classes = labelling.from_cells(stored, where)
        if splits.canonical(options.split) not in (splits.TRAIN, ALL_SPLITS):
            numbers, classes, shared = labelling.as_in_training(numbers, classes, training_classes)
            notes += shared
    if not labelling.are_withheld(numbers):
        kept, label_notes = labelling.labelled_rows(numbers, lambda i: images.name(rows[i]), where)
        rows, notes = rows[kept], notes + label_notes
        labels, class_names = labelling.numbered(numbers[kept], len(rows), where, classes)

    def column(name: str) -> Any:
        if _is_encoded(schema.field(name).type):
            return _ImageColumn(paths, name).source(origin, rows)
        return cells(name)

    source = images.source(origin, rows, labels, class_names)
    columns = {name: functools.partial(column, name) for name in schema.names}
    return dataclasses.replace(source, notes=notes, columns=columns)


class _ImageColumn:
    """A column of encoded images, read from its copies in our cache."""

    def __init__(self, paths: Sequence[Path], column: str) -> None:
        self._paths, self._copies, self._ends = paths, [], []
        for path in progress_bar(iterable=paths, desc="Unpacking", delay=2, leave=False):
            with _opened(path, column) as file:
                check_members(file.rows, path)
                self._copies.append(unpacked(path, column, functools.partial(_copy, file, column)))
                self._ends.append(_read_ends(self._copies[-1], file.rows))
        self.starts = [0, *itertools.accumulate(map(len, self._ends))]
        self.total_bytes = sum(int(ends[-1]) for ends in self._ends if len(ends))

    def source(
        self,
        origin: str,
        rows: np.ndarray,
        labels: np.ndarray | None = None,
        class_names: tuple[str, ...] = (),
    ) -> Source:
        def listing() -> Iterator[bytes | str]:
            yield np.concatenate([np.diff(ends, prepend=0) for ends in self._ends]).tobytes()
            yield rows.astype(END).tobytes()
            if labels is not None:
                yield labels.astype("<i4").tobytes()
                yield from class_names

        return Source(
            origin,
            len(rows),
            lambda i: Record(self._read(rows[i]), 0 if labels is None else int(labels[i])),
            lambda i: self.name(rows[i]),
            Identity(listing, self.total_bytes),
            labels,
            class_names,
        )

    def name(self, row: int) -> str:
        shard, row = self._place(row)
        return f"{self._paths[shard]}[{row}]"

    def _read(self, row: int) -> bytes:
        shard, row = self._place(row)
        start = int(self._ends[shard][row - 1]) if row else 0
        size = int(self._ends[shard][row]) - start
        if not 0 < size <= MAX_FILE_BYTES:
            raise BadImageError(f"it holds {size:,} bytes, and not 1 to {MAX_FILE_BYTES:,}")
        with Window(self._copies[shard], start, size) as image:
            return image.read()

    def _place(self, row: int) -> tuple[int, int]:
        shard = bisect.bisect_right(self.starts, row) - 1
        return shard, int(row) - self.starts[shard]


def _cells(paths: Sequence[Path], column: str) -> list[Any]:
    cells = []
    for path in paths:
        with _opened(path, column) as file:
            cells += [
                cell for batch in file.batches(column, 2**16) for cell in batch[0].to_pylist()
            ]
    return cells


@contextlib.contextmanager
def _opened(path: Path, column: str | None = None) -> Iterator[_Table]:
    arrow = format_library("pyarrow", "Parquet files")
    parquet = format_library("pyarrow.parquet", "Parquet files")
    try:
        with contextlib.ExitStack() as stack:
            if path.suffix.lower() == ".arrow":
                mapped = stack.enter_context(arrow.memory_map(str(path)))
                is_file = mapped.read_at(6, 0) == b"ARROW1"  # Hugging Face writes the stream form.
                table = (arrow.ipc.open_file if is_file else arrow.ipc.open_stream)(
                    mapped
                ).read_all()
                file = _Table(
                    table.schema,
                    len(table),
                    table.nbytes,
                    lambda c, n: table.select([c]).to_batches(n),
                )
            else:  # Without a buffer, a whole row group would be read at once.
                stored = parquet.ParquetFile(path, buffer_size=BUFFER_BYTES, pre_buffer=False)
                footer = stack.enter_context(stored).metadata
                file = _Table(
                    stored.schema_arrow,
                    footer.num_rows,
                    sum(footer.row_group(n).total_byte_size for n in range(footer.num_row_groups)),
                    lambda c, n: stored.iter_batches(n, columns=[c], use_threads=False),
                )
            if column and column not in file.schema.names:
                raise unusable(f"{path} has other columns than the first file. Give just one.")
            yield file
    except (InputError, PermissionError):
        raise
    except (arrow.ArrowException, OSError, ValueError) as error:
        if may_be_temporary(error):
            raise
        raise damaged(path, str(error).strip()[:200]) from None


def _columns(
    schema: Any, origin: str, options: DataOptions
) -> tuple[str, str | None, Sequence[str], Notes]:
    """Finds the columns of images and of labels, and the class names."""
    encoded = [field.name for field in schema if _is_encoded(field.type)]
    image_column, unread = labelling.image_column(schema.names, encoded, origin, options)
    if image_column not in encoded:
        raise unusable(
            f"the column {image_column} of {origin} holds {schema.field(image_column).type}, and "
            "not image files. Load it in Python, and give the images in memory."
        )
    classes = _class_names(schema)
    others = [name for name in schema.names if name not in encoded]
    label_column, notes = labelling.label_column(others, list(classes), origin, options)
    return image_column, label_column, classes.get(label_column or "", []), unread + notes


def _is_encoded(kind: Any) -> bool:
    types = format_library("pyarrow.types", "Parquet files")
    if types.is_struct(kind) and kind.get_field_index("bytes") >= 0:
        kind = kind.field("bytes").type
    return types.is_binary(kind) or types.is_large_binary(kind) or types.is_binary_view(kind)


def _class_names(schema: Any) -> dict[str, list[str]]:
    """Reads each column's class names from what Hugging Face keeps in the schema."""
    try:
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        return {
            column: list(map(str, feature["names"]))
            for column, feature in features.items()
            if column in schema.names and isinstance(feature, dict) and feature.get("names")
        }
    except (TypeError, KeyError, ValueError, AttributeError):
        return {}


def _copy(file: _Table, column: str, copy: Copy) -> None:
    copy.reserve(file.size)
    ends = []
    for batch in file.batches(column, BATCH_ROWS):
        copy.reserve(batch.nbytes)  # A repeated image is stored, and so counted above, only once.
        for cell in batch[0].to_pylist():
            copy.write((cell["bytes"] if isinstance(cell, dict) else cell) or b"")
            ends.append(copy.size)
    if len(ends) != file.rows:
        raise ValueError(f"it has {len(ends):,} rows and promises {file.rows:,}")
    copy.write(np.array(ends, END).tobytes())


def _read_ends(copy: Path, rows: int) -> np.ndarray:
    return np.fromfile(copy, END, rows, offset=copy.stat().st_size - rows * END.itemsize)
