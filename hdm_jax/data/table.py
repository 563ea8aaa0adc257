"""The one form in which every source is opened: numbered rows with named columns.

A reader only says what a source holds. Which column is the image, the label, the split or the given
image is decided afterwards, by the same code for all of them.
"""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax.data.errors import some, unusable
from hdm_jax.data.pictures import ValueRange

IMAGE, LABEL, SPLIT, GIVEN = "image", "label", "split", "given"
SAMPLE_ROWS, SAMPLE_BYTES = 1024, 64 * 2**20

Parts = tuple[np.ndarray, np.ndarray]  # the rows to train on, and the rows that are held out


@dataclasses.dataclass(frozen=True)
class Column:
    """One cell for each row. Any thread may read any cell.

    Attributes:
        read: Gives a row's cell, or raises `BadImageError`. An image is as it is stored: a file's
            bytes, a page, a Pillow image or an array.
        whole: Gives all the cells at once, where that needs no image to be read.
        holds_images: Whether the cells are images.
        shape: The (height, width, channels) of every cell, if all are arrays with those axes.
        blocks: Yields such arrays many at a time, if they are the rows of one.
        nbytes: About how large all the images are, which sets the size of a sample of them.
        files: The name of each row's file, if each cell is a whole file.
        class_names: The names that the source declares for the numbers in the cells.
        value_range: The values of black and white, if the source declares them.
    """

    read: Callable[[int], Any]
    whole: Callable[[], Any] | None = None
    holds_images: bool = False
    shape: tuple[int, ...] | None = None
    blocks: Callable[[], Iterator[np.ndarray]] | None = None
    nbytes: int = 0
    files: Sequence[str] = ()
    class_names: tuple[str, ...] = ()
    value_range: ValueRange | None = None

    @classmethod
    def of(cls, cells: Any, class_names: Sequence[str] = ()) -> "Column":
        """Makes a column of a list or an array that is in memory."""
        return cls(cells.__getitem__, lambda: cells, class_names=tuple(class_names))

    def take(self, rows: np.ndarray) -> "Column":
        """Keeps some rows, in the order given."""

        def whole() -> Any:
            cells = self.whole()  # type: ignore[misc]
            return cells[rows] if isinstance(cells, np.ndarray) else [cells[row] for row in rows]

        return dataclasses.replace(
            self,
            read=lambda index: self.read(int(rows[index])),
            whole=whole if self.whole else None,
            blocks=None,
            files=[self.files[row] for row in rows] if self.files else (),
        )


@dataclasses.dataclass(frozen=True)
class Table:
    """An open source.

    Attributes:
        origin: Names the source in messages.
        count: How many rows there are.
        columns: The columns by name.
        name: Says where a person can find a row.
        listing: Yields what identifies the rows beside their labels and a sample of their images,
            such as the names of files. It must not depend on where the source is stored.
        splits: The source's own splits, if the reader has chosen among them.
        ignored: Sentences on what was left out as a matter of course.
        check_unchanged: Raises `InputError` if the source has changed since it was opened.
        is_repeatable: Whether a row is the same each time that it is read.
        hold_out: Sets about so many rows aside, where a random choice would leak, as in a series.
        metadata: What describes physical fields, as JSON.
        given_metadata: The same for their given fields.
    """

    origin: str
    count: int
    columns: Mapping[str, Column]
    name: Callable[[int], str]
    listing: Callable[[], Iterable[bytes | str]] = tuple
    splits: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()
    check_unchanged: Callable[[], None] = lambda: None
    is_repeatable: bool = True
    hold_out: Callable[[int], Parts] | None = None
    metadata: dict[str, Any] | None = None
    given_metadata: dict[str, Any] | None = None

    def __len__(self) -> int:
        return self.count

    def row(self, index: int) -> dict[str, Any]:
        return {key: column.read(index) for key, column in self.columns.items()}

    def take(self, rows: np.ndarray) -> "Table":
        """Keeps some rows, in the order given."""
        return dataclasses.replace(
            self,
            count=len(rows),
            columns={key: column.take(rows) for key, column in self.columns.items()},
            name=lambda index: self.name(int(rows[index])),
        )

    def with_columns(self, **columns: Column) -> "Table":
        return dataclasses.replace(self, columns={**self.columns, **columns})

    def watching(self, check: Callable[[], None]) -> "Table":
        """Adds to what `check_unchanged` checks."""

        def check_unchanged() -> None:
            self.check_unchanged()
            check()

        return dataclasses.replace(self, check_unchanged=check_unchanged)

    def ignoring(self, *sentences: str) -> "Table":
        return dataclasses.replace(self, ignored=(*self.ignored, *sentences))


def stacked(columns: Sequence[Column], origin: str) -> Column:
    """Makes columns of arrays the channels of one."""
    shapes = [column.shape or () for column in columns]
    if not all(shapes) or len({shape[:2] for shape in shapes}) > 1:
        raise unusable(
            f"the columns of {origin} cannot be the channels of one image. Give arrays of one size."
        )
    return Column(
        lambda index: np.concatenate([column.read(index) for column in columns], axis=2),
        holds_images=True,
        shape=(*shapes[0][:2], sum(shape[2] for shape in shapes)),
        nbytes=sum(column.nbytes for column in columns),
    )


def watch(paths: Iterable[str | os.PathLike[str]]) -> Callable[[], None]:
    """Notes the size and time of some files, and returns a `check_unchanged` for them."""

    def state(path: Path) -> tuple[int, int] | None:
        try:
            found = path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        return found.st_size, found.st_mtime_ns

    before = {path: state(path) for path in (Path(path).absolute() for path in paths)}

    def check_unchanged() -> None:
        if changed := [str(path) for path in before if state(path) != before[path]]:
            raise unusable(
                f"{some(changed, 'file')} changed or went missing while in use. Put the data back "
                "as it was, and start again."
            )

    return check_unchanged


def sample_rows(count: int, nbytes: int = 0) -> list[int]:
    """Picks evenly spaced rows, few enough to read in a moment, or all of a small set."""
    size = min(count, SAMPLE_ROWS, max(16, SAMPLE_BYTES * count // max(nbytes, 1)))
    return [place * (count - 1) // max(size - 1, 1) for place in range(size)]


def digest(*groups: Iterable[bytes | str]) -> str:
    """Hashes groups of pieces, one piece at a time."""
    state = hashlib.sha256()
    for group in groups:
        for piece in group:
            data = piece.encode(errors="surrogateescape") if isinstance(piece, str) else piece
            state.update(len(data).to_bytes(8, "little"))
            state.update(data)
    return state.hexdigest()[:32]
