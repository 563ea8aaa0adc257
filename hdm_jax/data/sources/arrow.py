"""Parquet and Arrow files as Hugging Face writes them, with an encoded image in each row.

Parquet compresses whole pages of rows, so fetching one image would decode hundreds. `datasets`
therefore copies it once to Arrow files in its cache, which are mapped into memory.
"""

import functools
import glob
from pathlib import Path
from typing import Any

from hdm_jax.data.errors import blaming, format_library
from hdm_jax.data.options import DataOptions
from hdm_jax.data.pictures import BadImageError
from hdm_jax.data.sources.listing import Listing, extension
from hdm_jax.data.table import Column, Table
from hdm_jax.files import cache_folder

BATCH_ROWS = 256


def read_arrow(listing: Listing, names: list[str], options: DataOptions) -> Table:
    """Reads the rows of some files, in order."""
    datasets = format_library("datasets", "Parquet and Arrow files")
    paths = list(map(listing.path, names))
    with blaming(listing.origin):
        if extension(names[0]) == "arrow":
            rows = datasets.concatenate_datasets(list(map(_mapped, paths)))
        else:
            patterns, cache = [glob.escape(str(path)) for path in paths], cache_folder("unpacked")
            rows = datasets.Dataset.from_parquet(
                patterns, cache_dir=str(cache), batch_size=BATCH_ROWS
            )
    columns = {}
    for key, feature in rows.features.items():
        cells = rows.data.column(key)
        classes = getattr(feature, "names", None) or listing.class_names.get(key, ())
        columns[key] = _image_column(cells) or Column(
            lambda index, cells=cells: cells[index].as_py(),  # type: ignore[misc]
            functools.cache(cells.to_pylist),
            class_names=tuple(classes),
        )
    return Table(listing.origin, len(rows), columns, lambda index: f"{listing.origin}[{index}]")


def _mapped(path: Path) -> Any:
    import datasets
    import pyarrow as pa

    file = pa.memory_map(str(path))
    is_stream = file.read_at(6, 0) != b"ARROW1"  # `datasets` opens only this form.
    table = (pa.ipc.open_stream if is_stream else pa.ipc.open_file)(file).read_all()
    return datasets.Dataset(table, fingerprint="mapped")  # It would hash every image to make one.


def _image_column(cells: Any) -> Column | None:
    """Reads a column of encoded images, unless it holds something else, or only their paths."""
    import pyarrow as pa

    if pa.types.is_struct(cells.type) and (field := cells.type.get_field_index("bytes")) >= 0:
        cells = cells.flatten()[field]
    if cells.type not in (pa.binary(), pa.large_binary(), pa.binary_view()):
        return None

    def read(index: int) -> bytes:
        if not (data := cells[index].as_py()):
            raise BadImageError("it is empty")
        return data

    is_empty = cells.null_count == len(cells)
    return None if is_empty else Column(read, holds_images=True, nbytes=cells.nbytes)
