"""HDF5 files, whose arrays are named like an .npz's, or grouped as in train/images."""

import functools
from typing import Any

import numpy as np

from hdm_jax.data.columns import usual_column
from hdm_jax.data.errors import blaming, format_library, unusable
from hdm_jax.data.options import DataOptions
from hdm_jax.data.sources.arrays import NAME_ARRAYS, Arrays, named_table
from hdm_jax.data.sources.listing import Listing
from hdm_jax.data.table import Table

PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


def read_hdf5(listing: Listing, names: list[str], options: DataOptions) -> Table:
    """Reads HDF5 files in place. Arrays of one name in several files are laid end to end."""
    h5py = format_library("h5py", "HDF5 files")
    arrays: Arrays = []

    def note(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset):
            if options.standardise and node.ndim > 2 and node.attrs.keys() & PACKING:
                raise unusable(
                    f"{name} in {listing.origin} declares fill values or a scale. End the file's "
                    "name in .nc, so that it is read as NetCDF."
                )
            arrays.append((name, lambda: node))
        if key := usual_column(NAME_ARRAYS, node.attrs):
            arrays.append((key, functools.partial(np.array, node.attrs[key])))

    for path in map(listing.path, names):
        with blaming(path):
            file = h5py.File(path, "r", locking=False)  # so that read-only and network disks work
            note("", file)
            file.visititems(note)
    return named_table(arrays, listing.origin, options)
