"""Parquet files as Hugging Face writes them, with an encoded image in each row.

Parquet compresses whole pages of rows, so fetching one image would decode hundreds. The images of
each file are therefore copied once to our cache, end to end, followed by where each one ends.
"""

import bisect
import contextlib
import itertools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax.data import labels as labelling
from hdm_jax.data import splits
from hdm_jax.data.faults import BadImageError, damaged, format_library, may_be_temporary, unusable
from hdm_jax.data.records import Records
from hdm_jax.data.request import Request
from hdm_jax.data.stores import MAX_FILE_BYTES, check_members
from hdm_jax.data.unpacking import Copy, Window, unpacked
from hdm_jax.errors import InputError
from hdm_jax.progress import progress_bar

BATCH_ROWS = 64
BUFFER_BYTES = 2**20
END = np.dtype("<i8")


class ParquetImages(Records):
    """The rows of some Parquet files, in order. Memory holds twenty bytes for each."""

    def __init__(self, paths: Sequence[Path], origin: str, request: Request) -> None:
        self._paths = paths
        with _opened(paths[0]) as first:
            schema = first.schema_arrow
        image_column, label_column, names = _columns(schema, origin, request)
        split_column = labelling.usual_column(splits.COLUMNS, schema.names)
        self._copies, self._ends, cells, split_cells = [], [], [], []
        for path in progress_bar(iterable=paths, desc="Unpacking", delay=2, leave=False):
            with _opened(path) as file:
                if not {image_column, label_column, split_column} <= {
                    *file.schema_arrow.names,
                    None,
                }:
                    raise unusable(f"{path} has other columns than {paths[0]}. Give just one.")
                check_members(file.metadata.num_rows, path)
                copy = unpacked(path, image_column, lambda to: _copy(file, image_column, to))
                self._copies.append(copy)
                self._ends.append(_read_ends(copy, file.metadata.num_rows))
                if label_column:
                    cells += file.read([label_column], use_threads=False)[0].to_pylist()
                if split_column:
                    split_cells += file.read([split_column], use_threads=False)[0].to_pylist()
        self._starts = [0, *itertools.accumulate(map(len, self._ends))]
        self._rows = np.arange(self._starts[-1])
        if not len(self):
            raise unusable(f"{origin} has no rows. Fetch it again.")
        if row_splits := splits.of_cells(split_cells):
            chosen = splits.choose(row_splits, origin, request)
            self._rows = np.flatnonzero(np.isin(row_splits, chosen))
            cells = cells and [cells[row] for row in self._rows]
        self._keep_labelled(cells, names, f"the column {label_column} of {origin}", request)
        listing = [np.concatenate([np.diff(ends, prepend=0) for ends in self._ends]).tobytes()]
        listing.append(self._rows.astype(END).tobytes())
        if self.labels is not None:
            listing.append(self.labels.astype("<i4").tobytes())
        total_bytes = sum(int(ends[-1]) for ends in self._ends if len(ends))
        self._settle(origin, request, [*listing, *self.class_names], total_bytes)

    def __len__(self) -> int:
        return len(self._rows)

    def record(self, index: int) -> tuple[bytes, int]:
        shard, row = self._place(index)
        start = int(self._ends[shard][row - 1]) if row else 0
        size = int(self._ends[shard][row]) - start
        if not 0 < size <= MAX_FILE_BYTES:
            raise BadImageError(f"it holds {size:,} bytes, and not 1 to {MAX_FILE_BYTES:,}")
        with Window(self._copies[shard], start, size) as image:
            return image.read(), 0 if self.labels is None else int(self.labels[index])

    def name(self, index: int) -> str:
        shard, row = self._place(index)
        return f"{self._paths[shard]}[{row}]"

    def _place(self, index: int) -> tuple[int, int]:
        row = int(self._rows[index])
        shard = bisect.bisect_right(self._starts, row) - 1
        return shard, row - self._starts[shard]

    def _keep_labelled(
        self, cells: list[Any], names: Sequence[str], origin: str, request: Request
    ) -> None:
        if names and all(cell is None or type(cell) is int for cell in cells):
            labels = np.array([-1 if cell is None else cell for cell in cells])
        else:
            labels, names = labelling.from_cells(cells, origin)
        if not labelling.are_secret(labels):
            labelled = labelling.labelled_rows(labels, self.name, origin, request)
            self._rows = self._rows[labelled]
            self.labels, self.class_names = labelling.numbered(
                labels[labelled], len(self), origin, names
            )


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    arrow = format_library("pyarrow", "Parquet files")
    parquet = format_library("pyarrow.parquet", "Parquet files")
    try:
        # Without a buffer, a whole row group would be read at once.
        with parquet.ParquetFile(path, buffer_size=BUFFER_BYTES, pre_buffer=False) as file:
            yield file
    except (InputError, PermissionError):
        raise
    except (arrow.ArrowException, OSError, ValueError) as error:
        if may_be_temporary(error):
            raise
        raise damaged(path, str(error).strip()[:200]) from None


def _columns(schema: Any, origin: str, request: Request) -> tuple[str, str | None, list[str]]:
    """The columns of images and of labels, and the class names."""
    encoded = [field.name for field in schema if _is_encoded(field.type)]
    image_column = labelling.image_column(schema.names, encoded, origin, request)
    if image_column not in encoded:
        raise unusable(
            f"the column {image_column} of {origin} holds {schema.field(image_column).type}, and "
            "not image files. Load it in Python, and give the images in memory."
        )
    classes = _class_names(schema)
    others = [name for name in schema.names if name not in encoded]
    label_column = labelling.label_column(others, list(classes), origin, request)
    return image_column, label_column, classes.get(label_column or "", [])


def _is_encoded(kind: Any) -> bool:
    types = format_library("pyarrow.types", "Parquet files")
    if types.is_struct(kind) and kind.get_field_index("bytes") >= 0:
        kind = kind.field("bytes").type
    return types.is_binary(kind) or types.is_large_binary(kind) or types.is_binary_view(kind)


def _class_names(schema: Any) -> dict[str, list[str]]:
    """By column, from the description that Hugging Face keeps in the schema."""
    try:
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        return {
            column: list(map(str, feature["names"]))
            for column, feature in features.items()
            if column in schema.names and isinstance(feature, dict) and feature.get("names")
        }
    except (TypeError, KeyError, ValueError, AttributeError):
        return {}


def _copy(file: Any, column: str, copy: Copy) -> None:
    groups = (file.metadata.row_group(number) for number in range(file.metadata.num_row_groups))
    copy.reserve(sum(group.total_byte_size for group in groups))
    ends = []
    for batch in file.iter_batches(BATCH_ROWS, columns=[column], use_threads=False):
        copy.reserve(batch.nbytes)  # A repeated image is stored, and so counted above, only once.
        for cell in batch[0].to_pylist():
            copy.write((cell["bytes"] if isinstance(cell, dict) else cell) or b"")
            ends.append(copy.size)
    if len(ends) != file.metadata.num_rows:
        raise ValueError(f"it has {len(ends):,} rows and promises {file.metadata.num_rows:,}")
    copy.write(np.array(ends, END).tobytes())


def _read_ends(copy: Path, rows: int) -> np.ndarray:
    return np.fromfile(copy, END, rows, offset=copy.stat().st_size - rows * END.itemsize)
