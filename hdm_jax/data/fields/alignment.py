"""Brings fields to a template: cells by their coordinates, channels by name, units by meaning."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from hdm_jax.data.fields import cf
from hdm_jax.data.fields.grid import Order
from hdm_jax.data.fields.template import Metadata, Template, levels_of, units_of
from hdm_jax.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Alignment:
    """Converts `(..., height, width, channels)` values to the template that they were aligned to.

    Attributes:
        order: The rows and columns to take.
        channels: The channels to take.
        factor: Multiplies each of those, and `shift` is then added.
        is_in_place: Whether the cells, or blocks of them, are the template's own.
    """

    order: Order
    channels: np.ndarray
    factor: np.ndarray
    shift: np.ndarray
    is_in_place: bool

    @property
    def converts(self) -> bool:
        return bool((self.factor != 1).any() or self.shift.any())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        for axis, picks in zip((-3, -2, -1), (*self.order, self.channels), strict=True):
            if not np.array_equal(picks, np.arange(values.shape[axis])):
                values = values.take(picks, axis)
        return (values * self.factor + self.shift).astype(np.float32) if self.converts else values


def align(
    found: Template, wanted: Template, origin: str, other: str, cells: str = "same"
) -> Alignment:
    """Matches the fields of `origin` with those of `other`, or says how they differ.

    Args:
        found: Describes the values that will be converted.
        wanted: What they must become.
        origin: Names the first in messages, and `other` names the second.
        other: See `origin`.
        cells: "same", or "coarser" to allow blocks of cells too, or "any" for any place and size.
    """
    order = wanted.grid.order_of(found.grid)
    is_resized = found.grid.size != wanted.grid.size
    if (order is None and cells != "any") or (is_resized and cells == "same"):
        raise InputError(
            f"The grid of {origin} has {found.grid}, and that of {other} has {wanted.grid}. Bring "
            "it to the same coordinates, as with xarray's sel or interp_like."
        )
    names = [name for name, _ in found.channels]
    channels, conversions = [], []
    for theirs in wanted.variables:
        name = theirs["name"]
        if name not in names:
            raise InputError(
                f"{name} is a variable of {other}, but {origin} has only "
                f"{', '.join(dict.fromkeys(names))}. Add it, or rename the one that is meant."
            )
        ours = next(variable for variable in found.variables if variable["name"] == name)
        if not (conversion := cf.conversion(units_of(ours), units_of(theirs))):
            raise InputError(
                f"{name} has the units {units_of(ours)} in {origin}, which cannot be converted to "
                f"its {units_of(theirs)} in {other}. Convert it, or correct what the file states."
            )
        if (levels := _levels(ours, theirs)) is None:
            raise InputError(
                f"{name} has the levels {_stated(ours)} in {origin}, and {_stated(theirs)} in "
                f"{other}. Give the same levels."
            )
        channels += [names.index(name) + level for level in levels]
        conversions += [conversion] * len(levels)
    factor, shift = np.reshape(conversions, (-1, 2)).T
    chosen = order or wanted.grid.direction_of(found.grid)
    return Alignment(chosen, np.array(channels), factor, shift, order is not None)


def aligner(
    metadata: Metadata | None,
    shape: Sequence[int],
    like: Metadata | None,
    like_shape: Sequence[int],
    origin: str,
    other: str = "the other fields",
) -> Callable[[np.ndarray], np.ndarray]:
    """Returns what brings fields of one `metadata` and `shape` to those of `like`, or refuses.

    Where either has no names, the channels go by their place.
    """
    found, wanted = _describing(metadata, shape), _describing(like, like_shape)
    if not (metadata and like) or "channel_0" in (found.channels[0][0], wanted.channels[0][0]):
        if shape[2] != like_shape[2]:
            raise InputError(f"{origin} has {shape[2]} channel(s), and {other} {like_shape[2]}.")
        found = dataclasses.replace(found, variables=wanted.variables)
    return align(found, wanted, origin, other)


def _describing(metadata: Metadata | None, shape: Sequence[int]) -> Template:
    """Crops have the `metadata` of their whole grid, but no place of their own."""
    template, plain = (Template.from_metadata(each, shape) for each in (metadata, None))
    return (
        template
        if template.grid.size == plain.grid.size
        else Template(template.variables, plain.grid)
    )


def _levels(ours: Metadata, theirs: Metadata) -> list[int] | None:
    """Finds each of their levels among ours. Those that have no values go by their place."""
    found, wanted = ours.get("levels", {}), theirs.get("levels", {})
    if not (found.get("coordinates") and wanted.get("coordinates")):
        count = len(levels_of(ours))
        return list(range(count)) if count == wanted.get("size", count) else None
    values, targets = np.array(found["coordinates"]), np.array(wanted["coordinates"])[:, None]
    if "U" in (values.dtype.kind, targets.dtype.kind):
        is_same = values.astype(str) == targets.astype(str)
    else:
        factor, shift = cf.conversion(units_of(found), units_of(wanted)) or (np.nan, 0)
        is_same = np.isclose(factor * values + shift, targets, atol=0)
    return is_same.argmax(axis=1).tolist() if is_same.any(axis=1).all() else None


def _stated(variable: Metadata) -> str:
    levels = variable.get("levels", {})
    return f"{levels.get('coordinates') or levels_of(variable)} {units_of(levels) or ''}".strip()
