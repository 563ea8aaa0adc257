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

from hdm_jax.data.decode.formats import read_npy_header
from hdm_jax.data.discover.containers import Found
from hdm_jax.data.discover.named_arrays import has_usual_names
from hdm_jax.data.errors import may_be_temporary, unusable
from hdm_jax.data.options import DataOptions
from hdm_jax.data.readers.arrays import Arrays, Joined, array_source, file_source
from hdm_jax.data.readers.storage import map_values, unpack_values
from hdm_jax.data.source import Source
from hdm_jax.errors import InputError


def read_npz(found: Found, options: DataOptions) -> Source:
    """Reads .npz files. Arrays of one name in several files are laid end to end."""
    return file_source(found, options, _arrays)


def read_npy(found: Found, options: DataOptions) -> Source:
    """Reads one array, several to lay end to end, or some named like train_x and train_y."""
    paths, origin = found.paths, found.origin
    if len(paths) > 1 and has_usual_names([path.stem for path in paths]):
        return file_source(found, options, _arrays)
    parts = list(map(_read_file, paths))
    return array_source(origin, Joined(parts, origin) if parts[1:] else parts[0], None, options)


def _arrays(paths: Sequence[Path]) -> Arrays:
    arrays = collections.defaultdict[str, list[Callable[[], np.ndarray]]](list)
    for path in paths:
        if path.suffix.lower() == ".npy":
            arrays[path.stem].append(functools.partial(_read_file, path))
            continue
        with _reading(path), zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                load = functools.partial(_read_member, path, member)
                arrays[member.filename.removesuffix(".npy")].append(load)
    return arrays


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


def _read_file(path: Path) -> np.ndarray:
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
