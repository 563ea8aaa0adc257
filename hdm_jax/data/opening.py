"""Takes a source through the first three stages: discover, read and decode."""

import dataclasses
from collections.abc import Callable
from typing import Any

from hdm_jax.data.decode.sources import DecodedSource, decoded
from hdm_jax.data.discover.class_names import check_classes, with_names
from hdm_jax.data.discover.containers import Found, Mixed, discover
from hdm_jax.data.discover.splits import TRAIN, canonical
from hdm_jax.data.discover.tars import Tars
from hdm_jax.data.errors import unusable
from hdm_jax.data.given import with_given
from hdm_jax.data.options import ALL_SPLITS, PICTURES, DataOptions
from hdm_jax.data.readers import (
    arrays,
    cifar,
    files,
    hdf5,
    idx,
    lsun,
    memory,
    netcdf,
    numpy_files,
    parquet,
    tfds,
)
from hdm_jax.data.source import Source, misreading, warning
from hdm_jax.errors import InputError, spell

# The reader of each kind of source that `discover` finds.
READERS: dict[str, Callable[[Found, DataOptions], Source]] = {
    "Arrow": parquet.read_table,
    "CIFAR": cifar.read_cifar,
    "digits": arrays.read_digits,
    "files": files.read_files,
    "HDF5": hdf5.read_hdf5,
    "IDX": idx.read_idx,
    "LMDB": lsun.read_lmdb,
    "memory": memory.read_memory,
    "NetCDF": netcdf.read_netcdf,
    "npy": numpy_files.read_npy,
    "npz": numpy_files.read_npz,
    "Parquet": parquet.read_table,
    "TFDS": tfds.read_tfds,
}


def open_source(source: Any, options: DataOptions, given: Any = None) -> DecodedSource:
    """Opens anything that `open_dataset` takes, with its given images if it has any."""
    try:
        opened = read(discover(source, options), options)
        if given is not None or opened.has_given:
            opened = with_given(opened, given, options, read)
    except PermissionError as error:
        raise unusable(
            f"no permission to read {error.filename or source}. Grant it, or give a readable copy."
        ) from None
    # Ignoring the setting could pass training images off as test images.
    if canonical(options.split) not in (TRAIN, ALL_SPLITS) and not opened.notes.splits:
        raise InputError(
            f"{spell('data.split')} is {options.split!r}, but {opened.origin} has no splits. Leave "
            f"it at 'train', and set images aside with {spell('data.held_out', 'COUNT')}."
        )
    return opened


def read(found: Found | Mixed, options: DataOptions) -> DecodedSource:
    """Reads what was discovered, and chooses how to decode it."""
    if isinstance(found, Mixed):
        return _read_the_larger(found, options)
    source = READERS[found.kind](found, options)
    if options.variables and not (source.array and source.columns):
        raise InputError(
            f"{spell('data.variables')} names the variables of NetCDF, Zarr or named arrays, and "
            f"{source.origin} has none. Leave it out."
        )
    classes = with_names(source.class_names, found.class_names)
    doubts = check_classes(classes, source.origin)
    opened = decoded(source, options)
    notes = found.notes + opened.notes + doubts
    if isinstance(found.store, Tars):  # Version 0.1 refused these outright.
        later = tuple(text for text in notes.misreadings if not text.startswith("Version 0.1"))
        notes = dataclasses.replace(notes, misreadings=later)
    return dataclasses.replace(opened, class_names=classes, notes=notes)


def _read_the_larger(mixed: Mixed, options: DataOptions) -> DecodedSource:
    """Reads the container if it holds more images than lie beside it, and otherwise those."""
    try:
        opened = read(mixed.container(), options)
        if len(opened) > mixed.picture_count:
            notes = warning(f"{mixed.description}. The pictures are ignored.")
            notes += misreading("read only the loose pictures", "data.images_from", PICTURES)
            return dataclasses.replace(opened, notes=opened.notes + notes)
    except InputError as error:
        if mixed.needs_container:
            raise InputError(f"{error} ({mixed.description}. {mixed.advice})") from None
    return read(mixed.pictures(), options)
