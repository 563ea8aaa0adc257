"""NumPy's .npy and .npz files. `np.load` cannot map an .npz, so the headers are read here."""

import struct
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import IO

import numpy as np

from hdm_jax.data.arrays import ImageArray
from hdm_jax.data.request import Request
from hdm_jax.data.storage import map_values, unpack_values
from hdm_jax.errors import InputError

IMAGE_KEYS = ("images", "image", "arr_0", "x", "X", "x_train", "data")
LABEL_KEYS = ("labels", "label", "arr_1", "y", "Y", "y_train")


def open_numpy(path: Path, request: Request) -> ImageArray:
    try:
        images, labels = _read_npz(path) if path.suffix.lower() == ".npz" else _read_npy(path)
    except InputError:
        raise
    except (ValueError, EOFError, tokenize.TokenError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"data.source: {path} is truncated, damaged or not a NumPy file ({error}). "
            "Save it again with numpy.save or numpy.savez."
        ) from None
    return ImageArray(str(path), images, labels, request=request)


def _read_npy(path: Path) -> tuple[np.ndarray, None]:
    with path.open("rb") as file:
        return _read_array(file, path, start=0), None


def _read_npz(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}

        def read(key: str) -> np.ndarray:
            with archive.open(members[key]) as stream:
                return _read_array(stream, path, _start_if_uncompressed(path, members[key]))

        label_key = next((key for key in LABEL_KEYS if key in members), None)
        others = [key for key in members if key != label_key]
        image_keys = [key for key in IMAGE_KEYS if key in members][:1] or others
        if len(image_keys) != 1:
            raise InputError(
                f"data.source: cannot tell which array of {path} holds the images; it has "
                f"{list(members)}. Save it as numpy.savez(path, images=..., labels=...)."
            )
        return read(image_keys[0]), read(label_key) if label_key else None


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
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, fortran_order, dtype = np.lib.format.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise InputError(
            f"data.source: {path} holds pickled Python objects, which are never loaded. "
            "Save one numeric array, or put images of mixed sizes in a folder."
        )
    stored_shape = shape[::-1] if fortran_order else shape
    if start is None:
        values = unpack_values(stream, dtype, stored_shape)
    else:
        values = map_values(path, start + stream.tell(), dtype, stored_shape)
    return values.T if fortran_order else values
