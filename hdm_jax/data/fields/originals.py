"""Fields that a model was given, and results that are like them."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax.data.fields import labels
from hdm_jax.data.fields.alignment import Alignment
from hdm_jax.data.fields.files import write_netcdf
from hdm_jax.data.fields.libraries import xr
from hdm_jax.data.fields.series import Series
from hdm_jax.data.fields.template import Metadata, Template, units_of


@dataclasses.dataclass(frozen=True, eq=False)
class OriginalFields:
    """An open input.

    Attributes:
        values: (count, height, width, channels), in the model's units and order of cells.
        metadata: The model's.
        series: The input as it is stored, or None if it is a bare array.
        alignment: From that to the model.
    """

    values: np.ndarray
    metadata: Metadata | None
    series: Series | None = None
    alignment: Alignment | None = None

    def save(self, result: Iterable[Any], stem: Path, like: Any = None, members: int = 1) -> Path:
        """Writes `stem`.nc, with the input's place and dates.

        Args:
            result: `members` fields in turn for each of `values`. They may be finer.
            stem: The path, without its suffix.
            like: The codec of the results, if they are other variables than the input.
            members: How many results each input has.
        """
        fields: Iterator[np.ndarray] = map(np.asarray, result)
        first = next(fields)
        metadata = self.metadata if like is None else like.metadata
        is_edit = metadata == self.metadata
        template, restored = self._template(
            Template.from_metadata(metadata, first.shape), first.shape, is_edit
        )
        sizes, coords = self._numbering()
        if members > 1:
            sizes["draw" if "member" in {*sizes, *coords.variables} else "member"] = members
        along, *others = sizes
        shape = (1, *(sizes[name] for name in others))
        fields = itertools.chain([first], fields)

        def steps() -> Iterator[xr.Dataset]:
            for index in range(sizes[along]):
                values = np.stack(list(itertools.islice(fields, math.prod(shape))))
                values = restored(values).reshape(*shape, *first.shape)
                own = coords.isel({along: [index]}, missing_dims="ignore")
                yield template.labelled(values, list(sizes), own.variables)

        write_netcdf(path := Path(f"{stem}.nc"), steps(), along)
        return path

    def _template(
        self, model: Template, shape: tuple[int, ...], is_edit: bool
    ) -> tuple[Template, Any]:
        """Describes results of `shape`, and returns what converts the model's values to that."""
        if self.series is None or self.alignment is None:
            return model, lambda values: values
        own, alignment, size = self.series.template, self.alignment, shape[:2]
        rows, columns = map(np.arange, size)
        is_models = alignment.is_in_place and model.grid.is_on_earth >= own.grid.is_on_earth
        if own.grid.is_placed and own.grid.size == size:
            grid, (rows, columns) = own.grid, map(np.argsort, alignment.order)
        elif model.grid.size == size and (
            (is_models and model.grid.is_placed) or not own.grid.is_placed
        ):
            grid = model.grid  # Interpolation only estimates an uneven grid.
        else:
            factors = (math.ceil(new / old) for new, old in zip(size, own.grid.size, strict=True))
            spans = [(0, new / factor) for new, factor in zip(size, factors, strict=True)]
            grid = own.grid.taken(alignment.order).resized(spans, size)
        variables, factor, shift = model.variables, np.ones(1), np.zeros(1)
        if is_edit:
            factor, shift = alignment.factor, alignment.shift
            pairs = zip(own.variables, model.variables, strict=True) if self.metadata else ()
            variables = [_as_stated(*pair) for pair in pairs] or own.variables
        template = Template(variables, grid, {**model.attributes, **own.attributes})
        return template, lambda values: (values[:, rows][:, :, columns] - shift) / factor

    def _numbering(self) -> tuple[dict[Any, int], xr.Dataset]:
        """Returns the dimensions that number the input's fields, and their coordinates."""
        if self.series is None:
            return {"sample": len(self.values)}, xr.Dataset()
        table, parts = self.series.labels, self.series.lead.parts
        if len(parts) == 1 and len(parts[0]) == len(table):
            sizes = dict(zip(parts[0].axes.samples, parts[0].counts, strict=True))
            return sizes or {"sample": 1}, parts[0].numbering
        coords = {name[1:]: ("sample", table[name].to_numpy()) for name in table if name[0] == "="}
        if (time := parts[0].time) is not None:
            coords[str(time.name)] = "sample", table[labels.MOMENT].to_numpy()
        return {"sample": len(table)}, xr.Dataset(coords=coords)


def _as_stated(own: Metadata, model: Metadata) -> Metadata:
    """Gives the model's variable the input's attributes, and so its units."""
    is_same = units_of(own) in (None, units_of(model))
    inherited = model.get("attributes", {}) if is_same else {}
    return {**model, "attributes": inherited | own["attributes"]}
