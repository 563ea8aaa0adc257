"""Gives random access to the raw values in a file or stream, without holding a large one whole."""

import io
import math
import shutil
import tempfile
from pathlib import Path
from typing import IO

import numpy as np

from hdm_jax.data.faults import unusable

SMALL_ARRAY_BYTES = 128 * 2**20
MAX_UNPACKED_BYTES = 2**40
CHUNK_BYTES = 4 * 2**20

Stream = IO[bytes] | io.BufferedIOBase


def read_npy_header(stream: Stream) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def map_values(path: Path, offset: int, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    """Maps the array that starts at `offset`. Raises EOFError if the file is too short."""
    size = math.prod(shape) * dtype.itemsize
    if offset + size > path.stat().st_size:
        raise EOFError(f"it is too short for an array of shape {shape}")
    if size == 0:
        return np.empty(shape, dtype)
    return np.asarray(np.memmap(path, dtype, "r", offset, shape))


def unpack_values(stream: Stream, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    """Reads an array from a compressed stream: a small one to memory, a large one to disk."""
    size = math.prod(shape) * dtype.itemsize
    if size <= SMALL_ARRAY_BYTES:
        buffer = io.BytesIO()
        _copy(stream, buffer, size)
        return np.frombuffer(buffer.getvalue(), dtype).reshape(shape)
    check_room("the array", size, size, tempfile.gettempdir(), "TMPDIR")
    # The file has no name, so its space returns when the map goes, even after a kill.
    with tempfile.TemporaryFile() as scratch:
        _copy(stream, scratch, size)
        scratch.flush()
        return np.asarray(np.memmap(scratch, dtype, "r", 0, shape))


def check_room(what: object, total: int, more: int, folder: str | Path, variable: str) -> None:
    """Refuses to unpack `more` of `total` bytes to `folder`, which that `variable` can move."""
    found = f"{what} unpacks to at least {total / 2**30:,.1f} GiB"
    if total > MAX_UNPACKED_BYTES:
        limit = f"{MAX_UNPACKED_BYTES / 2**30:,.0f} GiB"
        raise unusable(f"{found}, past the limit of {limit}. Split it into shards.")
    if more > (free := shutil.disk_usage(folder).free):
        raise unusable(
            f"{found}, but {folder} has only {free / 2**30:,.1f} GiB free. Set {variable} to a "
            "larger disk."
        )


def _copy(stream: Stream, target: Stream, size: int) -> None:
    while size:
        chunk = stream.read(min(size, CHUNK_BYTES))
        if not chunk:
            raise EOFError("it ends before its last image")
        size -= target.write(chunk)
    stream.read(1)  # Reaching the end makes gzip verify its checksum.
