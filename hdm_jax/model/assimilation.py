"""Analyses: whole fields that agree with measurements at a few stations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

import jax
import numpy as np
from jax.tree_util import Partial

from hdm_jax.data.fields import Fields, Template, channel_names
from hdm_jax.errors import InputError, check_choice, check_integer, check_number, spell
from hdm_jax.model.drawing import Inputs
from hdm_jax.model.options import Options, checked_options, refuse_options
from hdm_jax.model.params import Params
from hdm_jax.model.posterior import draw_fields
from hdm_jax.model.stations import read_stations

if TYPE_CHECKING:
    import xarray as xr

MEMBERS, MAX_MEMBERS = 8, 10_000


def assimilate(
    params: Params,
    key: jax.Array,
    stations: Any,
    noise: float | Mapping[str, float],
    members: int = MEMBERS,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Draws an ensemble of fields that agree with measurements at stations.

    Args:
      params: A model of fields, from `load` or `train`.
      key: A random key.
      stations: A CSV file, a pandas `DataFrame` or a dict of columns, with a row for each station.
        It has the grid's two coordinates, and a column for each variable that was measured.
        Stations may lie between cells, and values may be missing.
      noise: The deviation of a measurement's error, in the data's units. Variables of different
        units need one each, as in `{"t2m": 0.5, "msl": 30}`.
      members: How many fields to draw, from 1 to 10,000.
      **options: Any of the `Options` but `size`.

    Returns:
      The model's variables on its grid, with the dimension `member`.

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("runs/fields"), jax.random.key(0)  # doctest: +SKIP
      >>> stations = {"latitude": [56.4, 53.3], "longitude": [-2.9, -4.5], "t2m": [279.3, 281.6]}
      >>> assimilate(params, key, stations, noise=0.5).std("member")  # doctest: +SKIP
    """
    options, spec = checked_options(params, options), params.spec
    refuse_options(options, ("size", "tiles"), "an analysis has the model's grid")
    check_integer("members", members, 1, MAX_MEMBERS)
    if not isinstance(units := spec.units, Fields):
        raise InputError("This model draws pictures. Train one on fields, with the config fields.")
    template = Template.from_metadata(units.metadata, spec.image_shape)
    if template.grid.size != spec.image_shape[:2]:
        raise InputError(
            "This model was trained on crops, and stations need one of the whole grid. Train on a "
            f"region, or set {spell('data.image_size', template.grid.size)}."
        )
    values, *cells = read_stations(stations, units, template)
    deviations = _deviations(noise, template, is_measured=~np.isnan(values).all(axis=0))
    inputs = Inputs(np.broadcast_to(values[:, None], (members, len(values), 1, values.shape[1])))
    B = Partial(_interpolate, *cells)
    fields = draw_fields(params, key, options, inputs, spec.image_shape[:2], B, units, deviations)
    return template.labelled(fields, ["member"], {"member": np.arange(members)})


def _interpolate(rows: Any, columns: Any, weights: Any, fields: jax.Array) -> jax.Array:
    return (weights * fields[:, rows, columns]).sum(axis=2, keepdims=True)


def _deviations(noise: Any, template: Template, is_measured: np.ndarray) -> np.ndarray:
    """Returns the noise of each channel, which is named by itself or by its variable."""
    names = channel_names(template.to_metadata(), len(is_measured))
    variables = [variable for variable, _ in template.channels]
    measured = dict.fromkeys(np.array(variables)[is_measured].tolist())
    if not isinstance(noise, Mapping):
        check_number("noise", noise, 0)
        stated = (each for each in template.variables if each["name"] in measured)
        is_shared = not noise or len({v.get("attributes", {}).get("units") for v in stated}) == 1
        noise = dict.fromkeys(variables, noise) if is_shared else {}
    for name, deviation in noise.items():
        check_choice("noise", name, dict.fromkeys(variables + names))
        check_number("noise", deviation, 0)
    found = [noise.get(n, noise.get(v, np.nan)) for n, v in zip(names, variables, strict=True)]
    if np.isnan(found)[is_measured].any():
        raise InputError(
            f"Give {spell('noise')} for each of {', '.join(measured)} by name, in its own units."
        )
    return np.nan_to_num(np.array(found, np.float32))
