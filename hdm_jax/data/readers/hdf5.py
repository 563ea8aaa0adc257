"""HDF5 files, whose arrays are named like an .npz's, or grouped as in train/images."""

import collections
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax.data.discover.containers import Found
from hdm_jax.data.discover.labels import usual_column
from hdm_jax.data.discover.named_arrays import NAME_ROLES
from hdm_jax.data.errors import BadImageError, bad_image, damaged, format_library, may_be_temporary
from hdm_jax.data.options import DataOptions
from hdm_jax.data.readers.arrays import Arrays, file_source
from hdm_jax.data.source import Source

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")


def read_hdf5(found: Found, options: DataOptions) -> Source:
    """Reads HDF5 files. Arrays of one name in several files are laid end to end."""
    try:
        return file_source(found, options, lambda paths: _arrays(paths, options.standardise))
    except BadImageError as error:
        raise damaged(found.origin, error) from None


def _arrays(paths: Sequence[Path], as_fields: bool) -> Arrays:
    h5py = format_library("h5py", "HDF5 files")
    arrays = collections.defaultdict[str, list[Callable[[], Any]]](list)

    def note(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset):
            arrays[name].append(functools.partial(_Rows, node, as_fields))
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
    return arrays


class _Rows:
    """An array on disk, in which a damaged chunk spoils only its own images."""

    def __init__(self, array: Any, as_field: bool) -> None:
        self._array, self.shape, self.dtype = array, array.shape or (), array.dtype
        # A field may declare its fill value and its packing, as in NetCDF.
        is_field = as_field and len(self.shape) > 2
        self._stated = {
            k: np.ravel(array.attrs[k]) for k in PACKING if is_field and k in array.attrs
        }
        self.dtype = np.dtype(np.float32) if self._stated else self.dtype

    def __getitem__(self, rows: Any) -> np.ndarray:
        try:
            values = self._array[rows]
        except Exception as error:
            raise bad_image("cannot be read", error) from None
        if not (stated := self._stated):
            return values
        fills = [*stated.get("_FillValue", ()), *stated.get("missing_value", ())]
        unpacked = values * stated.get("scale_factor", 1.0) + stated.get("add_offset", 0.0)
        is_missing = np.isin(values, np.array(fills).astype(values.dtype))
        return np.where(is_missing, np.nan, unpacked).astype(np.float32)
