"""Whole files of physical fields, read and written in their own units."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdm_jax.data.fields import cf
from hdm_jax.data.fields.alignment import Alignment, align
from hdm_jax.data.fields.libraries import NETCDF_LOCK, netCDF4, xr
from hdm_jax.data.fields.opening import is_xarray, open_files, opens_as_fields
from hdm_jax.data.fields.series import Series, default_variables, listed, open_series
from hdm_jax.data.fields.template import Metadata, Template
from hdm_jax.errors import InputError, known_as
from hdm_jax.files import local_path, replacing_path


def read_fields(
    source: Any, variables: Sequence[str] | str | None = None, like: Metadata | None = None
) -> np.ndarray:
    """Reads all the fields of a file into memory, at their own size.

    Args:
        source: A file that xarray opens, an xarray object, or any other source of `open_dataset`.
        variables: The names of the channels, in order. None takes those of `like`, or else all
            that vary over the grid.
        like: A data set's `metadata`. The fields are then brought to its levels, units and order
            of cells, or refused. They may be coarser by a whole factor.

    Returns:
        Float32 (count, height, width, channels), with NaN in missing cells.

    Example:
        >>> read_fields({"u": np.full((2, 8, 8), -3.0)}, "u")[:, 0, 0].tolist()
        [[-3.0], [-3.0]]
    """
    with known_as({"data.source": "source", "data.variables": "variables"}):
        if opens_as_fields(source):
            return read_all(*open_aligned(source, like, listed(variables)))
        from hdm_jax.data import open_source  # It opens fields through this package.

        opened = open_source(source, variables=variables, standardise=True, labels_from="none")
        if not (found := opened.survey()).has_one_size:
            raise InputError("The fields of source differ in size. Read each size by itself.")
        dataset = opened.dataset((*found.size, found.channels))
        fields = np.stack([field for field, _ in dataset])
        if dataset.bad_images:
            raise InputError(f"{dataset.bad_images[0]}. Remove or replace it.")
        return fields


def open_aligned(
    source: Any, like: Metadata | None, names: Sequence[str] = (), has_gaps: bool = False
) -> tuple[Series, Alignment]:
    """Opens fields, and finds how they match the `metadata` of a model's training data.

    A model that learned a place on the earth, or one that `has_gaps` of its own, takes no other.
    """
    files = open_files(source)
    if not like:
        series = open_series(files, names or default_variables(files))
        return series, align(series.template, series.template, "", "")
    wanted = Template.from_metadata(like)
    own = [variable["name"] for variable in wanted.variables]
    if is_xarray(source) and not hasattr(source, "data_vars") and len(own) == 1:
        files = open_files(source.rename(own[0]))  # Arithmetic loses or keeps a name by chance.
    with known_as({} if names else {"data.variables": "The model's variables"}):
        series = open_series(files, names or own, wanted)
    if names:
        by_name = dict(zip(own, wanted.variables, strict=True))
        wanted = Template([by_name.get(name, {"name": name}) for name in names], wanted.grid)
    is_bound = has_gaps or (wanted.grid.is_on_earth and not like.get("cropped"))
    cells = "coarser" if is_bound and series.template.grid.is_placed else "any"
    return series, align(series.template, wanted, str(files[0]), "the training data", cells)


def read_all(series: Series, alignment: Alignment) -> np.ndarray:
    fields = np.empty((len(series), *series.shape[:2], len(alignment.channels)), np.float32)
    for index in range(len(series)):
        fields[index] = alignment(series.read(index))
    return fields


def write_fields(
    path: str | os.PathLike[str], batches: Iterable[ArrayLike], metadata: Metadata | None = None
) -> None:
    """Writes fields to a NetCDF file, one batch at a time. The file appears once it is complete.

    Args:
        path: The file to write, such as "samples.nc".
        batches: Arrays of (count, height, width, channels), with NaN in missing cells. They are
            laid end to end along the dimension `sample`.
        metadata: A data set's `metadata`, for the names, units, grid and attributes. Fields of
            another size than its grid get no coordinates. With None, the variables are channel_0,
            channel_1 and so on, over y and x.
    """
    arrays = map(np.asarray, batches)
    if (first := next(arrays, None)) is None or first.ndim != 4:
        raise InputError("batches must yield arrays of (count, height, width, channels).")
    template = Template.from_metadata(metadata, first.shape[1:])

    def labelled() -> Iterator[xr.Dataset]:
        for batch in itertools.chain([first], arrays):
            if batch.shape[1:] != first.shape[1:]:
                raise InputError(
                    f"Every batch must hold fields of {first.shape[1:]}; got {batch.shape}."
                )
            yield template.labelled(batch)

    write_netcdf(path, labelled(), "sample")


def write_netcdf(path: str | os.PathLike[str], datasets: Iterable[xr.Dataset], along: Any) -> None:
    """Writes data sets end to end `along` a dimension, holding one in memory at a time."""
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    rest = iter(datasets)
    first = next(rest).copy()
    cf.check_names([*first.variables, *first.dims])
    for variable in first.coords.variables.values():
        variable.encoding = {"_FillValue": None}
        if variable.dtype.kind == "m" or cf.is_dated(variable):  # Later times must fit too.
            epoch = f" since {np.ravel(variable)[0]}" if cf.is_dated(variable) else ""
            variable.encoding |= {"units": f"seconds{epoch}", "dtype": np.dtype(float)}
    growing = {name: each for name, each in first.variables.items() if along in each.dims}
    with replacing_path(local_path(path)) as partial:
        with NETCDF_LOCK:
            first.to_netcdf(partial, engine="netcdf4", unlimited_dims=[along])
            file = netCDF4.Dataset(partial, "a")
        try:
            start = first.sizes[along]
            for dataset in rest:
                rows = slice(start, start := start + dataset.sizes[along])
                for name, like in growing.items():
                    variable = xr.Variable(like.dims, dataset[name].values, None, like.encoding)
                    values = xr.conventions.encode_cf_variable(variable).values
                    place = tuple(rows if each == along else slice(None) for each in like.dims)
                    with NETCDF_LOCK, NETCDF4_PYTHON_LOCK:
                        file[str(name)][place] = values
        finally:
            with NETCDF_LOCK, NETCDF4_PYTHON_LOCK:
                file.close()
