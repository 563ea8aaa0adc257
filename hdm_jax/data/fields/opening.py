"""Finds the files of a source of fields, and opens each with xarray."""

from __future__ import annotations

import contextlib
import dataclasses
import importlib.util
import os
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax.data.fields import cf
from hdm_jax.data.fields.grib import open_grib
from hdm_jax.data.fields.libraries import NETCDF_LOCK, netCDF4, xr
from hdm_jax.data.table import watch
from hdm_jax.errors import InputError
from hdm_jax.files import local_path

NETCDF = re.compile(r"\.(nc[34]?|cdf|netcdf)$", re.IGNORECASE)
GRIB = re.compile(r"\.gri?b[12]?$", re.IGNORECASE)
ZARR_FILES = ("zarr.json", ".zgroup", ".zmetadata")
# Dates are decoded later, where a failure leaves them as numbers.
DECODING: dict[str, Any] = {
    "decode_times": False,
    "decode_timedelta": False,
    "decode_coords": "all",
}


@dataclasses.dataclass(frozen=True, eq=False)
class File:
    """A data set whose values are still on disk, or an xarray object, which has no `path`."""

    dataset: xr.Dataset
    path: Path | None = None
    check_unchanged: Callable[[], None] = lambda: None
    close: Callable[[], None] = lambda: None

    def __str__(self) -> str:
        return str(self.path or "the xarray object")

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Guards any use of the values. It closes the file, which would keep its chunks."""
        with NETCDF_LOCK, _blaming(self):
            try:
                yield
            finally:
                self.close()
                self.check_unchanged()


def is_xarray(source: Any) -> bool:
    return type(source).__module__.startswith("xarray.")


def holds_fields(source: Any) -> bool:
    """Tells whether this is an xarray object, or one file or Zarr store that xarray can open."""
    if not isinstance(source, str | os.PathLike):
        return is_xarray(source)
    path = local_path(source)
    if _is_conventional(path):
        return True
    if not (path.is_file() and importlib.util.find_spec("xarray")):
        return False
    return any(engine.guess_can_open(path) for engine in xr.backends.list_engines().values())


def opens_as_fields(source: Any) -> bool:
    """Like `holds_fields`, but also for a folder with such files in it."""
    if holds_fields(source):
        return True
    is_folder = isinstance(source, str | os.PathLike) and local_path(source).is_dir()
    return is_folder and bool(_files_of_fields(local_path(source)))


def _files_of_fields(folder: Path) -> list[Path]:
    """Lists the NetCDF and GRIB files and Zarr stores below a folder, with 9 before 10."""
    found = []
    for entry in folder.iterdir():
        if not entry.name.startswith((".", "__MACOSX")):
            is_data = _is_conventional(entry)
            found += [entry] if is_data else _files_of_fields(entry) if entry.is_dir() else []

    def natural(path: Path) -> list[Any]:
        parts = re.split(r"([0-9]+)", path.as_posix())
        return [int(part) if place % 2 else part for place, part in enumerate(parts)]

    return sorted(found, key=natural)


def open_files(source: Any) -> list[File]:
    """Opens an xarray object, a file, a folder of files, or a list of those."""
    if isinstance(source, list | tuple):
        return [file for each in source for file in open_files(each)]
    if is_xarray(source):
        return [File(_as_dataset(source))]
    path = local_path(source).absolute()
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a file of fields, or a folder of them.")
    if not (paths := [path] if path.is_file() or _is_zarr(path) else _files_of_fields(path)):
        raise InputError(f"{path} holds no NetCDF, GRIB or Zarr. Give a file of fields.")
    return [file for each in paths for file in _open(each)]


def _open(path: Path) -> list[File]:
    needed = "zarr" if path.is_dir() else "cfgrib" if GRIB.search(path.name) else "netCDF4"
    if not importlib.util.find_spec(needed):
        raise InputError(f"xarray needs {needed} to read {path}. Run: pip install {needed}")
    engine = "zarr" if path.is_dir() else None
    # A Zarr store's folders change as its chunks are replaced.
    check_unchanged = watch([path, *path.glob("*"), *path.glob("*/c")] if engine else [path])
    with NETCDF_LOCK, _blaming(path), warnings.catch_warnings(action="ignore"):
        if needed == "cfgrib":
            return [File(each, path, check_unchanged) for each in open_grib(path, **DECODING)]
        if path.is_file():
            _check_whole(path)
        # Unlike a data set's own `close`, that of its store works each time that it has reopened.
        dataset = xr.open_dataset(path, engine=engine, cache=False, **DECODING)
        close = dataset._close or (lambda: None)
        close()
    # Zarr keeps no order, and lists as the disk does.
    ordered = dataset[sorted(dataset.variables, key=str)] if engine else dataset
    return [File(_with_places(ordered), path, check_unchanged, close)]


def _as_dataset(data: Any) -> xr.Dataset:
    """Returns an xarray object as its file would open, even if it was opened undecoded."""
    if isinstance(data, xr.DataArray) and "variable" in data.dims and "variable" in data.coords:
        data = data.to_dataset("variable")
    elif isinstance(data, xr.DataArray):
        data = data.to_dataset(name="field" if data.name is None else data.name)
    with NETCDF_LOCK, warnings.catch_warnings(action="ignore"):
        return _with_places(xr.decode_cf(data, **DECODING))


def _with_places(dataset: xr.Dataset) -> xr.Dataset:
    """Makes coordinates of latitudes and longitudes that no variable has claimed."""
    roles = {name: cf.role(array) for name, array in dataset.data_vars.items() if array.ndim < 3}
    return dataset.set_coords([name for name in roles if roles[name] in ("latitude", "longitude")])


def _check_whole(path: Path) -> None:
    """A classic file that was cut short reads as zeros from disk, but fails from memory."""
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return
    with netCDF4.Dataset(path) as stated:
        if sum(v.size * v.dtype.itemsize for v in stated.variables.values()) > path.stat().st_size:
            raise ValueError("it is shorter than its values")
    # From memory, NetCDF cannot open a file that is hardly more than its header.
    memory: Any = np.memmap(path, mode="r")
    with contextlib.suppress(PermissionError), netCDF4.Dataset(path, memory=memory) as whole:
        for variable in whole.variables.values():
            variable[(slice(-1, None),) * variable.ndim]


@contextlib.contextmanager
def _blaming(file: object) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        # NetCDF's own codes are negative. The others are faults of the machine.
        if isinstance(error, InputError) or (isinstance(error, OSError) and (error.errno or 0) > 0):
            raise
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"{file} is truncated or damaged ({reason:.200}). Fetch it again."
        ) from None


def _is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ZARR_FILES)


def _is_conventional(path: Path) -> bool:
    return (
        _is_zarr(path)
        if path.is_dir()
        else bool(NETCDF.search(path.name) or GRIB.search(path.name))
    )
