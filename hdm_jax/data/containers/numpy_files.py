"""NumPy's .npy and .npz files. `np.load` cannot map an .npz, so the headers are read here."""

import collections
import contextlib
import functools
import struct
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from hdm_jax.data.arrays import ImageArray, Joined
from hdm_jax.data.faults import may_be_temporary, unusable
from hdm_jax.data.named_arrays import has_usual_names, open_named
from hdm_jax.data.request import Request
from hdm_jax.data.storage import map_values, read_npy_header, unpack_values
from hdm_jax.errors import InputError


def open_npz(paths: Sequence[Path], origin: str, request: Request) -> ImageArray:
    """Arrays of one name in several files are laid end to end."""
    arrays = collections.defaultdict[str, list[Callable[[], np.ndarray]]](list)
    for path in paths:
        with _reading(path), zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                load = functools.partial(_read_member, path, member)
                arrays[member.filename.removesuffix(".npy")].append(load)
    return open_named(arrays, origin, request)


def open_npy(paths: Sequence[Path], origin: str, request: Request) -> ImageArray:
    """One array, several to lay end to end, or some named like train_x.npy and train_y.npy."""
    if len(paths) == 1:
        return ImageArray(origin, _read_npy(paths[0]), request=request)
    if not has_usual_names([path.stem for path in paths]):
        return ImageArray(origin, Joined(list(map(_read_npy, paths)), origin), request=request)
    arrays = collections.defaultdict[str, list[Callable[[], np.ndarray]]](list)
    for path in paths:
        arrays[path.stem].append(functools.partial(_read_npy, path))
    return open_named(arrays, origin, request)


def holds_a_batch(file: IO[bytes], path: Path) -> bool:
    with _reading(path):
        return len(read_npy_header(file)[0]) > 3


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # NumPy evaluates a header, and zip has several codecs.
        if isinstance(error, PermissionError) or may_be_temporary(error):
            raise
        raise unusable(
            f"{path} is truncated, damaged or not a NumPy file ({error}). "
            "Save it again with numpy.save or numpy.savez."
        ) from None


def _read_npy(path: Path) -> np.ndarray:
    with _reading(path), path.open("rb") as file:
        return _read_array(file, path, start=0)


def _read_member(path: Path, member: zipfile.ZipInfo) -> np.ndarray:
    with _reading(path), zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        return _read_array(stream, path, _start_if_uncompressed(path, member))


def _start_if_uncompressed(path: Path, member: zipfile.ZipInfo) -> int | None:
    if member.compress_type != zipfile.ZIP_STORED:
        return None
    # A member's local header is 30 bytes, ending in the lengths of the two fields that follow.
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)
        name_length, extra_length = struct.unpack("<HH", file.read(4))
        return file.tell() + name_length + extra_length


def _read_array(stream: IO[bytes], path: Path, start: int | None) -> np.ndarray:
    """Reads one array. `start` is where `stream` lies in the file, or None if it is compressed."""
    shape, fortran_order, dtype = read_npy_header(stream)
    if dtype.hasobject:
        raise unusable(
            f"{path} holds pickled Python objects, which are never loaded. "
            "Save one numeric array, or put images of mixed sizes in a folder."
        )
    stored_shape = shape[::-1] if fortran_order else shape
    if start is None:
        values = unpack_values(stream, dtype, stored_shape)
    else:
        values = map_values(path, start + stream.tell(), dtype, stored_shape)
    return values.T if fortran_order else values
