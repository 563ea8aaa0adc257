"""NumPy's .npy and .npz files. `np.load` cannot map an .npz, so the headers are read here."""

import functools
import math
import posixpath
import struct
import tempfile
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from hdm_jax.data.errors import blaming, unusable
from hdm_jax.data.options import DataOptions
from hdm_jax.data.sources.arrays import BLOCK_BYTES, Arrays, has_usual_names, named_table
from hdm_jax.data.sources.listing import Listing
from hdm_jax.data.sources.tars import check_room
from hdm_jax.data.table import IMAGE, Table

SMALL_ARRAY_BYTES = 128 * 2**20


def read_npz(listing: Listing, names: list[str], options: DataOptions) -> Table:
    """Reads .npz files. Arrays of one name in several files are laid end to end."""
    arrays: Arrays = []
    for path in map(listing.path, names):
        with blaming(path), zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                load = functools.cache(functools.partial(_load_member, path, member))
                arrays.append((member.filename.removesuffix(".npy"), load))
    return named_table(arrays, listing.origin, options)


def read_npy(listing: Listing, names: list[str], options: DataOptions) -> Table:
    """Reads one array, several to lay end to end, or some named like train_x and train_y."""
    paths = list(map(listing.path, names))
    are_named = paths[1:] and (options.variables or has_usual_names([path.stem for path in paths]))
    arrays: Arrays = [
        (path.stem if are_named else IMAGE, functools.partial(load_npy, path)) for path in paths
    ]
    return named_table(arrays, listing.origin, options)


def are_single_images(listing: Listing, names: list[str]) -> bool:
    """Tells whether .npy files are an image each, as the sample command writes them."""
    stems = [posixpath.basename(name)[:-4] for name in names]
    if has_usual_names(stems) or (len(names) == 1 and not stems[0][:4].isdigit()):
        return False
    with blaming(f"{listing.origin}/{min(names)}"), listing.files[min(names)].open() as file:
        return len(_header(file)[0]) <= 3


def load_npy(path: Path) -> np.ndarray:
    with blaming(path), path.open("rb") as file:
        return _load(file, path, start=0)


def unpacked_values(stream: Any, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    """Reads an array from a compressed stream: a small one to memory, a large one to disk."""
    size = math.prod(shape) * dtype.itemsize
    if size <= SMALL_ARRAY_BYTES:
        # Reaching the end makes gzip verify its checksum.
        return np.frombuffer(stream.read(size + 1)[:size], dtype).reshape(shape)
    check_room(f"an array of {size / 2**30:,.1f} GiB", size, tempfile.gettempdir(), "TMPDIR")
    # The file has no name, so its space returns when the map goes, even after a kill.
    with tempfile.TemporaryFile() as scratch:
        while scratch.tell() <= size and (chunk := stream.read(BLOCK_BYTES)):
            scratch.write(chunk)
        scratch.flush()
        return np.asarray(np.memmap(scratch, dtype, "r", 0, shape))


def _load_member(path: Path, member: zipfile.ZipInfo) -> np.ndarray:
    with blaming(path), zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        if member.compress_type != zipfile.ZIP_STORED:
            return _load(stream, path, start=None)
        # A member's local header is 30 bytes, ending in the lengths of the two fields that follow.
        with path.open("rb") as file:
            file.seek(member.header_offset + 26)
            lengths = struct.unpack("<HH", file.read(4))
        return _load(stream, path, member.header_offset + 30 + sum(lengths))


def _load(stream: IO[bytes], path: Path, start: int | None) -> np.ndarray:
    """Reads one array. `start` is where `stream` lies in the file, or None if it is compressed."""
    shape, fortran_order, dtype = _header(stream)
    if dtype.hasobject:
        raise unusable(
            f"{path} holds pickled Python objects, which are never loaded. Save one numeric array, "
            "or put images of mixed sizes in a folder."
        )
    stored = shape[::-1] if fortran_order else shape
    if start is None or not math.prod(shape):
        values = unpacked_values(stream, dtype, stored)
    else:
        values = np.asarray(np.memmap(path, dtype, "r", start + stream.tell(), stored))
    return values.T if fortran_order else values


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)
