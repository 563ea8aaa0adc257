"""HDF5 files, whose arrays are named like an .npz's, or grouped as in train/images."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hdm_jax.data.columns import usual_column
from hdm_jax.data.errors import blaming, format_library
from hdm_jax.data.options import DataOptions
from hdm_jax.data.sources.arrays import NAME_ARRAYS, named_table
from hdm_jax.data.sources.listing import Listing
from hdm_jax.data.table import Table

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")


def read_hdf5(listing: Listing, names: list[str], options: DataOptions) -> Table:
    """Reads HDF5 files in place. Arrays of one name in several files are laid end to end."""
    h5py = format_library("h5py", "HDF5 files")
    arrays = collections.defaultdict[str, list[Callable[[], Any]]](list)

    def note(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset):
            is_packed = options.standardise and node.ndim > 2 and node.attrs.keys() & set(PACKING)
            arrays[name].append(lambda: _Unpacked(node) if is_packed else node)
        if key := usual_column(NAME_ARRAYS, node.attrs):
            arrays[key].append(functools.partial(np.array, node.attrs[key]))

    for path in map(listing.path, names):
        with blaming(path):
            file = h5py.File(path, "r", locking=False)  # so that read-only and network disks work
            note("", file)
            file.visititems(note)
    return named_table(arrays, listing.origin, options)


class _Unpacked:
    """A field that declares its fill value or its packing, as in NetCDF."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, array.shape, np.dtype(np.float32)
        self._stated = {key: np.ravel(array.attrs[key]) for key in PACKING if key in array.attrs}

    def __getitem__(self, rows: Any) -> np.ndarray:
        values, stated = self._array[rows], self._stated
        fills = [*stated.get("_FillValue", ()), *stated.get("missing_value", ())]
        unpacked = values * stated.get("scale_factor", 1.0) + stated.get("add_offset", 0.0)
        is_missing = np.isin(values, np.array(fills).astype(values.dtype))
        return np.where(is_missing, np.nan, unpacked).astype(np.float32)
