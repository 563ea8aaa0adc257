"""HDF5 files, whose arrays are named like an .npz's, or grouped as in train/images."""

import collections
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax.data.arrays import ImageArray
from hdm_jax.data.faults import (
    BadImageError,
    blaming_the_image,
    damaged,
    format_library,
    may_be_temporary,
)
from hdm_jax.data.labels import usual_column
from hdm_jax.data.named_arrays import NAME_ROLES, open_named
from hdm_jax.data.request import Request


def open_hdf5(paths: Sequence[Path], origin: str, request: Request) -> ImageArray:
    """Arrays of one name in several files are laid end to end."""
    h5py = format_library("h5py", "HDF5 files")
    arrays = collections.defaultdict[str, list[Callable[[], Any]]](list)

    def note(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset):
            arrays[name].append(functools.partial(_Rows, node))
        if key := usual_column(NAME_ROLES, node.attrs):
            arrays[key].append(functools.partial(np.array, node.attrs[key]))

    for path in paths:
        try:
            # No lock, so that read-only and network disks work.
            file = h5py.File(path, "r", locking=False)
            note("", file)
            file.visititems(note)
        except (OSError, RuntimeError, KeyError, ValueError) as error:
            if isinstance(error, PermissionError) or may_be_temporary(error):
                raise
            raise damaged(path, error) from None
    try:
        return open_named(arrays, origin, request)
    except BadImageError as error:
        raise damaged(origin, error) from None


class _Rows:
    """An array on disk, in which a damaged chunk spoils only its own images."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, array.shape or (), array.dtype

    def __getitem__(self, rows: Any) -> np.ndarray:
        with blaming_the_image("cannot be read"):
            return self._array[rows]
