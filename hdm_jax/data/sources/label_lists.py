"""What is written down beside image files: in a list, or in a file for each of them."""

import csv
import io
import itertools
import json
import posixpath
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from hdm_jax.data.columns import LABEL_COLUMNS, usual_column, usual_label
from hdm_jax.data.errors import format_library, unusable
from hdm_jax.data.labels import NUMBER
from hdm_jax.data.options import FOLDERS, NO_LABELS, DataOptions
from hdm_jax.data.sources.class_folders import WORDNET_TABLES
from hdm_jax.data.sources.listing import Listing, extension, portable, sample_key
from hdm_jax.errors import spell

LISTS = ("dataset.json", "metadata.csv", "metadata.tsv", "metadata.jsonl", "metadata.parquet")
FILE_COLUMNS = (
    *("file_name", "image_file_name", "file_path", "image_path", "image_name", "image_file"),
    *("file", "path", "image", "img", "fname", "image_id"),
)
DELIMITERS = ",;\t|"
HEADER_ROWS = 50  # A title and notes may stand above the header.

Row = dict[str, Any]


class FileName(str):
    """A cell that names a picture, such as a mask, by its name in the listing."""


def is_description(name: str) -> bool:
    base = name.rpartition("/")[2]
    return base.lower() in LISTS or base in WORDNET_TABLES


def listed_rows(
    listing: Listing, pictures: Collection[str], options: DataOptions
) -> tuple[dict[str, Row], list[str]]:
    """Gives the row of each picture that a list names, and then the names that match no picture."""
    rows, strays = dict[str, Row](), []
    wants_labels = options.labels_from not in (FOLDERS, NO_LABELS)
    lists = sorted(name for name in listing.files if posixpath.basename(name).lower() in LISTS)
    known = {portable(picture): picture for picture in pictures} if lists else {}
    for name in lists:

        def find(cell: Any, folder: str = posixpath.dirname(name)) -> str | None:
            path = posixpath.join(folder, str(cell).strip().replace("\\", "/"))
            return known.get(portable(posixpath.normpath(path)))

        for file, row in _read_list(listing, name, options):
            if (picture := find(file)) is None:
                strays.append(str(file))
                continue
            for key, cell in row.items():
                if isinstance(cell, str) and "." in cell and not NUMBER.fullmatch(cell):
                    row[key] = FileName(other) if (other := find(cell)) else cell
            earlier = rows.setdefault(picture, row)
            label = wants_labels and usual_label(row, options)
            if label and str(earlier.setdefault(label, row[label])) != str(row[label]):
                raise unusable(
                    f"{listing.origin}/{name} gives {picture} two labels, {earlier[label]!r} and "
                    f"{row[label]!r}. Keep one."
                )
    if strays and not rows and wants_labels:
        raise unusable(
            f"no row of {listing.origin}/{lists[0]} names an image file, as {strays[0]} does not. "
            "Give whole paths from the list's own folder, or do without it by "
            f"{spell('data.labels_from', FOLDERS)}."
        )
    return rows, strays


def sidecar_rows(listing: Listing, pictures: Sequence[str], options: DataOptions) -> dict[str, Row]:
    """Reads the .cls file beside each picture, or else its .json record."""

    def beside(suffix: str) -> Iterator[tuple[str, bytes]]:
        for picture in pictures if any(name.endswith(suffix) for name in listing.files) else ():
            names = (stem + suffix for stem in (picture.rpartition(".")[0], sample_key(picture)))
            if name := next((name for name in names if name in listing.files), None):
                yield picture, listing.read_needed(name)

    rows = dict[str, Row]()
    if options.labels_from in (None, "cls"):
        rows = {name: {"cls": data} for name, data in beside(".cls")}
    if rows or not (options.label_column or (listing.has_records and not options.labels_from)):
        return rows
    wanted = [options.label_column] if options.label_column else LABEL_COLUMNS
    for picture, data in beside(".json"):
        try:
            record = dict(json.loads(data))
        except (ValueError, TypeError, RecursionError):
            record = {}
        if key := usual_column(wanted, record):
            rows[picture] = {key: record[key]}
        elif not rows:  # There may be millions, which hold only captions.
            break
    return rows


def _read_list(listing: Listing, name: str, options: DataOptions) -> list[tuple[Any, Row]]:
    """Reads each row of a list as the file that it names, and its other cells."""
    data = listing.read_needed(name)
    try:
        if extension(name) == "parquet":
            parquet = format_library("pyarrow.parquet", "Parquet files")
            rows = parquet.ParquetFile(io.BytesIO(data)).read().to_pylist()
        else:
            text = data.decode("utf-8-sig")
            if "\0" in text:  # as in UTF-16 without its mark
                raise UnicodeError
            rows = _json_rows(text) if "json" in extension(name) else _csv_rows(text)
        if not rows and extension(name) == "json":  # as StyleGAN writes a set without labels
            return []
        if not (rows and (key := usual_column(FILE_COLUMNS, rows[0]))):
            raise ValueError("it has no rows with a file_name")
        return [(row.pop(key, ""), row) for row in rows]
    except UnicodeError:
        fault = "is not in UTF-8. Save it as UTF-8"
    except (ValueError, TypeError, OSError, csv.Error, RecursionError) as error:
        fault = f"cannot be read ({error}). Mend it"
    if options.labels_from in (FOLDERS, NO_LABELS):
        return []
    raise unusable(
        f"the list {listing.origin}/{name} {fault}, or do without it by "
        f"{spell('data.labels_from', FOLDERS)}."
    )


def _json_rows(text: str) -> list[Row]:
    """Parses an object a line, a list of objects, or StyleGAN's {"labels": [[file, label]]}."""
    try:
        value = json.loads(text)
    except json.JSONDecodeError:
        value = [json.loads(line) for line in text.replace("\r", "\n").split("\n") if line.strip()]
    if isinstance(value, dict) and not usual_column(FILE_COLUMNS, value):
        pairs = value.get("labels") or []
        pairs = pairs.items() if isinstance(pairs, dict) else pairs
        return [{"file_name": file, "label": label} for file, label in pairs]
    return list(map(dict, [value] if isinstance(value, dict) else value))


def _csv_rows(text: str) -> list[Row]:
    """Parses a table from the first row that names a column of files."""

    def lines(delimiter: str) -> Iterator[list[str]]:
        rows = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=delimiter != "\t"
        )
        return (cells for row in rows if any(cells := [cell.strip() for cell in row]))

    headers = [
        (-sum(map(bool, header)), place, delimiter)
        for delimiter in DELIMITERS
        for place, header in enumerate(itertools.islice(lines(delimiter), HEADER_ROWS))
        if usual_column(FILE_COLUMNS, header)
    ]
    if not headers:
        raise ValueError("it has no header with the column file_name")
    _, place, delimiter = min(headers)
    header, *body = itertools.islice(lines(delimiter), place, None)
    if len({*filter(None, header)}) < sum(map(bool, header)):
        raise ValueError(f"its header {header} names a column twice")
    if long := next((cells for cells in body if any(cells[len(header) :])), None):
        raise ValueError(f"the row {long[:6]} is longer than the header, and may need quotes")
    # Lists that were joined repeat the header.
    rows = (itertools.zip_longest(header, cells, fillvalue="") for cells in body if cells != header)
    return [{key: cell for key, cell in row if key} for row in rows]
