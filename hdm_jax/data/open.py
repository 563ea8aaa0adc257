"""From a name, a path or an object to its table: which reader takes what."""

import collections
import dataclasses
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hdm_jax.config.images import BY_PLACE, UNKNOWN
from hdm_jax.config.parts import IN_MEMORY
from hdm_jax.data.columns import wanted_split
from hdm_jax.data.errors import some, unusable
from hdm_jax.data.fields import field_table, holds_fields
from hdm_jax.data.fields.opening import GRIB, NETCDF
from hdm_jax.data.options import PICTURES, DataOptions, as_path
from hdm_jax.data.pictures import file_kind, tiff_pages
from hdm_jax.data.sources import hugging_face, idx, memory, numpy_files, shards, tfds
from hdm_jax.data.sources.arrays import read_digits
from hdm_jax.data.sources.arrow import read_arrow
from hdm_jax.data.sources.cifar import is_cifar, read_cifar
from hdm_jax.data.sources.files import read_files, without_own_grids
from hdm_jax.data.sources.hdf5 import read_hdf5
from hdm_jax.data.sources.label_lists import is_description
from hdm_jax.data.sources.listing import (
    Listing,
    OnDisk,
    extension,
    is_work_folder,
    list_folder,
    portable,
)
from hdm_jax.data.sources.lmdb import read_lmdb
from hdm_jax.data.table import Table, sample_rows, watch
from hdm_jax.errors import InputError, spell
from hdm_jax.files import local_path

Reader = Callable[[Listing, list[str], DataOptions], Table]


def _read_archives(listing: Listing, names: list[str], options: DataOptions) -> Table:
    return _read_listing(shards.unpacked(listing, names, options), options)


def _read_fields(listing: Listing, names: list[str], options: DataOptions) -> Table:
    table = _field_table(list(map(listing.path, names)), options)
    return dataclasses.replace(table, origin=listing.origin)


# Each kind of file, how it is named, and its reader. `_kind` knows those without a pattern.
KINDS: dict[str, tuple[str | None, Reader]] = {
    "picture": (None, read_files),
    "tar": (shards.TAR.pattern, _read_archives),
    "zip": (r"\.zip$", _read_archives),
    "Parquet": (r"\.(parquet|pq)$", read_arrow),
    "Arrow": (r"\.arrow$", read_arrow),
    "npz": (r"\.npz$", numpy_files.read_npz),
    "npy": (r"\.npy$", numpy_files.read_npy),
    "HDF5": (r"\.(h5|hdf5?|he5)$", read_hdf5),
    "field": (f"{NETCDF.pattern}|{GRIB.pattern}|\\.zarr$", _read_fields),
    "LMDB": (r"(^|/)data\.mdb$", read_lmdb),
    "IDX": (idx.NAME.pattern, idx.read_idx),
    "CIFAR": (None, read_cifar),
}
PATTERNS = {kind: re.compile(name, re.IGNORECASE) for kind, (name, _) in KINDS.items() if name}
TEXT_EXTENSIONS = {"txt", "json", "jsonl", "csv", "tsv", "xml", "md", "yaml", "yml", "cls"}
SOURCES = (
    "a folder, zip or tar of images, a Parquet, Arrow, NumPy, HDF5, NetCDF, Zarr, IDX or "
    "multi-page TIFF file or a folder of them, an LSUN LMDB folder, a Hugging Face or TFDS name, "
    "or 'digits'"
)


def open_table(source: Any, options: DataOptions) -> Table:
    """Opens the wanted split of anything that `open_dataset` takes."""
    try:
        table = _read(source, options)
    except PermissionError as error:
        raise unusable(
            f"no permission to use {error.filename or source}. Grant it, or give a readable copy."
        ) from None
    if not len(table):
        raise unusable(f"{table.origin} is empty. Give at least one image.")
    return wanted_split(table, options.split)


def image_files(folder: str | os.PathLike[str]) -> list[Path]:
    """Lists the images in a folder and its subfolders, in the order of their names.

    Args:
        folder: Any folder. Hidden files and the grids that our own commands write are left out.

    Returns:
        The paths of its pictures, or of its .npy files if it has none.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for name in ("000000.png", "grid.png", "notes.txt"):
        ...         Path(folder, name).touch()
        ...     [path.name for path in image_files(folder)]
        ['000000.png']
    """
    kinds = _by_kind(listing := Listing(str(folder), list_folder(Path(folder))))
    _refuse_unreadable(listing, kinds)
    return [Path(folder, name) for name in sorted(kinds["picture"] or kinds["npy"], key=portable)]


def _read(source: Any, options: DataOptions) -> Table:
    if not isinstance(source, str | os.PathLike):
        # A lone xarray array may hold plain pictures.
        is_plain = memory.is_array(source) and not (options.standardise or options.variables)
        if holds_fields(source) and not is_plain:
            return _field_table(source, options)
        if memory.is_indexable(source):
            return memory.read_memory(source, options)
        if hasattr(source, "__iter__") and not isinstance(source, bytes):
            raise memory.not_indexable(source)
    path, setting = as_path("data.source", source), spell("data.source")
    if source == "digits":
        return read_digits(options)
    if source in (IN_MEMORY, UNKNOWN):
        why = (
            "was given its images in memory" if source == IN_MEMORY else "does not name its images"
        )
        raise InputError(f"The model {why}. Give them as {setting}.")
    if path.exists():
        is_folder = path.is_dir() and not holds_fields(path)
        return _read_folder(path, str(path), options) if is_folder else _read_file(path, options)
    if path.name.endswith("_lmdb"):
        raise FileNotFoundError(
            f"{setting}: the LSUN folder {path} does not exist. Download {path.name}.zip as "
            "https://github.com/fyu/lsun describes, unzip it, and pass "
            f"{spell('data.source', f'PATH/{path.name}')}."
        )
    if isinstance(source, str) and tfds.is_tfds_name(source, options):
        return tfds.read_tfds(source, options)
    if isinstance(source, str) and hugging_face.is_hub_name(source):
        return _read_folder(*hugging_face.download(source, options), options)
    if ":/" in str(source):
        local_path(source)  # It refuses a URL or a bucket, and says what to do.
    raise FileNotFoundError(
        f"{setting}: the folder or file {path.absolute()} does not exist. "
        f"Set {spell('data.source', 'PATH')} to {SOURCES}."
    )


def _read_folder(path: Path, origin: str, options: DataOptions) -> Table:
    if is_work_folder(path):
        raise unusable(
            f"{origin} is a run's own work folder. Give a folder of images, such as one of samples."
        )
    return _read_listing(hugging_face.list_repository(path, origin, options), options)


def _read_file(path: Path, options: DataOptions) -> Table:
    if options.configuration:
        raise InputError(f"{path} has no configurations. Leave out {spell('data.configuration')}.")
    file = OnDisk(str(path.absolute()), path.stat().st_size)
    listing = Listing(str(path), {path.name: file})
    kind = _kind(listing, path.name)
    if kind not in KINDS and holds_fields(path):
        kind = "field"
    elif kind not in KINDS or (kind == "picture" and not tiff_pages(path.name, file.open, "HW")):
        raise unusable(
            f"{path} is not a data set. Set {spell('data.source', 'PATH')} to {SOURCES}."
        )
    if kind == "picture":
        listing = dataclasses.replace(listing, origin=str(path.parent))
    return _read_as(kind, listing, [path.name], options)


def _read_listing(listing: Listing, options: DataOptions) -> Table:
    """Reads the one kind of file that holds the images of a folder or an archive."""
    kinds = _by_kind(listing)
    if options.images_from != PICTURES:
        step = f", or leave them out by {spell('data.images_from', PICTURES)}"
        _refuse_unreadable(listing, kinds, step)
    allowed = ["picture"] if options.images_from == PICTURES else KINDS
    found = [kind for kind in allowed if kinds[kind]]
    if not found:
        others = f", only {some(listing.files, 'other file')}" * bool(listing.files)
        raise unusable(
            f"{listing.origin} holds no images{others}. Set {spell('data.source', 'PATH')} to "
            f"{SOURCES}."
        )
    if len(found) > 1:
        both = " and ".join(some(kinds[kind], f"{kind} file") for kind in found)
        step = f", or set {spell('data.images_from', PICTURES)}" * ("picture" in found)
        raise unusable(
            f"{listing.origin} holds {both}, and either could be the data set. Give the one that "
            f"you mean{step}."
        )
    kind, names = found[0], kinds[found[0]]
    if kind == "npy" and not options.variables and numpy_files.are_single_images(listing, names):
        kind = "picture"
    unread = [name for name in listing.files.keys() - set(names) if not is_description(name)]
    if kind not in ("picture", "IDX"):  # These have splits of their own kinds.
        names, known = shards.wanted_shards(listing, names, options.split)
        listing = dataclasses.replace(listing, splits=known)
        if kind != "field":
            shards.check_complete(names, listing.origin)
    table = _read_as(kind, listing, names, options)
    return table.ignoring(f"{some(unread, 'other file')}.") if unread else table


def _read_as(kind: str, listing: Listing, names: list[str], options: DataOptions) -> Table:
    # Of very many files, watching a sample takes a moment, and still notices a new data set.
    watched = [names[row] for row in sample_rows(len(names))]
    files = (listing.files[name] for name in [*watched, *filter(is_description, listing.files)])
    check_unchanged = watch(file.path for file in files if isinstance(file, OnDisk))
    table = KINDS[kind][1](listing, names, options).watching(check_unchanged)
    return dataclasses.replace(table, splits=tuple(dict.fromkeys(listing.splits + table.splits)))


def _by_kind(listing: Listing) -> collections.defaultdict[str | None, list[str]]:
    kinds = collections.defaultdict[str | None, list[str]](list)
    for name in listing.files:
        kinds[_kind(listing, name)].append(name)
    kept = set(without_own_grids(kinds["picture"] + kinds["npy"]))
    kinds["picture"] = [name for name in kinds["picture"] if name in kept]
    # A table with the name of a tar describes it, as img2dataset writes them.
    tars = {shards.TAR.sub("", name) for name in kinds["tar"]}
    kinds["Parquet"] = [name for name in kinds["Parquet"] if name.rpartition(".")[0] not in tars]
    return kinds


def _kind(listing: Listing, name: str) -> str | None:
    if (suffix := extension(name)) in ("jpg", "jpeg", "png"):  # There may be millions.
        return "picture"
    if suffix in TEXT_EXTENSIONS or is_description(name):
        return None
    if is_cifar(name, listing.files):
        return "CIFAR"
    if kind := next((kind for kind, pattern in PATTERNS.items() if pattern.search(name)), None):
        return kind
    file = listing.files[name]
    is_store = isinstance(file, OnDisk) and Path(file.path).is_dir()
    return "field" if is_store else file_kind(name, file.open)


def _refuse_unreadable(
    listing: Listing, kinds: dict[str | None, list[str]], step: str = ""
) -> None:
    """Refuses to pass pictures over. A raw file beside its JPEG loses nothing."""
    stems = {name.rpartition(".")[0] for name in kinds["picture"]}
    if lost := [name for name in kinds["unreadable"] if name.rpartition(".")[0] not in stems]:
        raise unusable(
            f"{listing.origin} has {some(lost, 'picture')} in a format that cannot be read. "
            f"Convert them to JPEG or PNG{step}."
        )


def _field_table(source: Any, options: DataOptions) -> Table:
    return field_table(
        source, options.variables, options.given, options.history, options.match == BY_PLACE
    )
