"""Whole files of physical fields, read and written in their own units."""

import itertools
import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdm_jax.data.decode.sources import DecodedSource, own_shapes
from hdm_jax.data.discover.containers import holds_fields
from hdm_jax.data.discover.coordinates import are_near, check_alike, resized
from hdm_jax.data.errors import BadImageError, format_library, unusable
from hdm_jax.data.opening import open_source
from hdm_jax.data.options import NO_LABELS, checked_options
from hdm_jax.errors import InputError, known_as, printable
from hdm_jax.files import local_path, replacing

logger = logging.getLogger(__name__)

SAMPLE = "sample"


def read_fields(
    source: Any,
    variables: Sequence[str] | str | None = None,
    like: Mapping[str, Any] | None = None,
) -> np.ndarray:
    """Reads all the fields of a file into memory, at their own size and in their own units.

    Args:
        source: A NetCDF or Zarr file, an xarray object, or any other source of `open_dataset`.
        variables: The names of the channels, in order. None takes all that vary over the grid.
        like: A data set's `metadata`. Other units or levels, or a mirrored grid, are then refused.

    Returns:
        Float32 (count, height, width, channels), with NaN in missing cells.

    Example:
        >>> read_fields({"u": np.full((2, 8, 8), -3.0)}, "u")[:, 0, 0].tolist()
        [[-3.0], [-3.0]]
    """
    called = "the model's variables" if like else "variables"
    with known_as({"data.source": "source", "data.variables": called}):
        opened = _opened(source, variables)
        check_alike(opened.metadata, like, opened.origin, "the training data")
        for warning in opened.notes.warnings:
            logger.warning(printable(warning))
        shape = next(iter(own_shapes(opened)))
        fields = np.empty((len(opened), *shape), np.float32)
        for index in range(len(opened)):
            try:
                if opened.own_shape(index) != shape:
                    raise BadImageError(f"its shape is not {shape}, as the first one's is")
                fields[index] = opened.read(index, shape).image
            except BadImageError as error:
                raise unusable(f"{opened.name(index)}: {error}.") from None
    return fields


def variable_names(metadata: Mapping[str, Any] | None) -> list[str] | None:
    return [variable["name"] for variable in (metadata or {}).get("variables", ())] or None


def metadata_of_edit(path: Path, model: Mapping[str, Any] | None, size: Sequence[int]) -> Any:
    """Describes a file's fields once they are edited to `size`, with its own times and places."""
    if not (model and "dimensions" in model and holds_fields(path)):
        return model
    opened, sides = _opened(path, variable_names(model)), []
    own: Any = opened.metadata
    for side, trained, count in zip(own["dimensions"], model["dimensions"], size, strict=True):
        fitted = resized(side, (0, side["size"]), count)
        # Interpolation only estimates an uneven grid, which the model knows exactly.
        is_known = side["size"] != count and are_near(fitted, trained)
        sides.append(trained if is_known or not fitted["coordinates"] else fitted)
    return {**model, "dimensions": sides, "samples": opened.samples}


def write_fields(
    path: str | os.PathLike[str],
    batches: Iterable[ArrayLike],
    metadata: Mapping[str, Any] | None = None,
) -> None:
    """Writes fields to a NetCDF file, one batch at a time. The file appears once it is complete.

    Args:
        path: The file to write, such as "samples.nc".
        batches: Arrays of (count, height, width, channels), with NaN in missing cells. They are
            laid end to end along the dimension `sample`.
        metadata: A data set's `metadata`, for the names, units and coordinates. With None, the
            variables are channel_0, channel_1 and so on, over y and x.
    """
    netcdf, arrays = format_library("netCDF4", "NetCDF"), iter(batches)
    if (first := next(arrays, None)) is None or np.ndim(first) != 4:
        raise InputError("batches must yield arrays of (count, height, width, channels).")
    shape, metadata = np.shape(first)[1:], metadata or {}
    plain = [{"name": f"channel_{number}"} for number in range(shape[2])]
    variables: Any = metadata.get("variables") or plain
    depths = [variable.get("levels", {"size": 1})["size"] for variable in variables]
    if sum(depths) != shape[2]:
        raise InputError(f"metadata describes {sum(depths)} channel(s); got arrays of {shape}.")
    grid = metadata.get("dimensions") or [{"name": "y"}, {"name": "x"}]
    with replacing(Path(local_path(path))) as partial, netcdf.Dataset(partial.name, "w") as file:
        file.Conventions = "CF-1.8"
        samples = metadata.get("samples") or {"name": SAMPLE, "size": None}
        leading = _add_dimension(file, samples, samples["size"])
        sides = [_add_dimension(file, side, size) for side, size in zip(grid, shape, strict=False)]
        stored = []
        for variable, depth in zip(variables, depths, strict=True):
            levels = [_add_dimension(file, variable["levels"], depth)] if depth > 1 else []
            dimensions = (leading, *levels, *sides)
            stored.append(
                file.createVariable(variable["name"], "f4", dimensions, fill_value=np.nan)
            )
            stored[-1].setncatts(variable.get("attributes", {}))
        start = 0
        for batch in map(np.asarray, itertools.chain([first], arrays)):
            if batch.shape[1:] != shape:
                raise InputError(f"Every batch must hold fields of {shape}; got {batch.shape}.")
            planes = np.split(np.moveaxis(batch, 3, 1), np.cumsum(depths)[:-1], axis=1)
            for target, values in zip(stored, planes, strict=True):
                target[start : start + len(batch)] = values if target.ndim == 4 else values[:, 0]
            start += len(batch)


def _opened(source: Any, variables: Sequence[str] | str | None) -> DecodedSource:
    options = checked_options(variables=variables, standardise=True, labels_from=NO_LABELS)
    return open_source(source, options)


def _add_dimension(file: Any, described: Mapping[str, Any], size: int | None) -> str:
    name, values = described["name"], described.get("coordinates")
    if name in file.dimensions:
        return name
    file.createDimension(name, size)
    if values is not None and len(values) != size:
        logger.warning(
            f"The fields have {size} cells along {name} and the data had {len(values)}, so they "
            "are written without its coordinates."
        )
    elif values is not None:
        is_text = isinstance(values[0], str)
        values = np.array(values, object if is_text else None)
        coordinate = file.createVariable(name, str if is_text else values.dtype, (name,))
        coordinate[:] = values
        coordinate.setncatts(described.get("attributes", {}))
    return name
