"""The fields of a source, with its variables and files matched by their meaning."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from hdm_jax.data.fields import cf
from hdm_jax.data.fields.alignment import align
from hdm_jax.data.fields.grid import Grid
from hdm_jax.data.fields.labels import PART, PLACE, labels_of, paired
from hdm_jax.data.fields.libraries import pd
from hdm_jax.data.fields.opening import File
from hdm_jax.data.fields.template import Template, describe, units_of
from hdm_jax.data.fields.unpacking import Part, Unpacked
from hdm_jax.errors import InputError, spell, suggestion

# Float32 must tell apart at least this many values within a variable's range.
FEWEST_LEVELS = 256
# Files that were packed apart round the same field differently, by up to this share of its range.
PACKING_ERROR = 1e-3


class Variable:
    """One variable, from all the files that have it, with its cells and levels in one order."""

    def __init__(self, parts: Sequence[Part], grid: Grid, by_place: bool) -> None:
        first = parts[0]
        self.parts, self.entry = parts, describe(first.array, first.axes)
        self._alignments, grid = [], grid if first.axes.sides else Grid.of_a_number()
        for part in parts:
            with part.file.reading():
                entry = describe(part.array, part.axes)
                own = Grid.of(part.array, part.axes.sides) if part.axes.sides else grid
            found, wanted = Template([entry], own), Template([self.entry], grid)
            names = f"{entry['name']} in {part.file}", "the first field"
            if part.shape[2] != first.shape[2]:  # Further levels must not be dropped in silence.
                align(wanted, found, *reversed(names))
            self._alignments.append(align(found, wanted, *names))
            if self._alignments[-1].converts:  # Such files are seldom of one product.
                raise InputError(
                    f"{names[0]} has the units {units_of(entry)}, and {units_of(self.entry)} in "
                    f"{first.file}. Convert the files to the same units."
                )
        self._unpacked = Unpacked(parts)
        self.labels = labels_of(parts, None if by_place else self._are_equal)
        self._places = self.labels[[PART, PLACE]].to_numpy()
        self._check_precision()

    def read(self, row: int) -> np.ndarray:
        return self._read(*self._places[row])

    def _read(self, number: int, place: int) -> np.ndarray:
        return self._alignments[number](self._unpacked.read(number, place))

    def _are_equal(self, one: Any, other: Any) -> bool:
        ours, theirs = self._read(*one), self._read(*other)
        spread = np.ptp(known) if (known := ours[~np.isnan(ours)]).size else 0
        return np.allclose(ours, theirs, 1e-6, PACKING_ERROR * spread, equal_nan=True)

    def _check_precision(self) -> None:
        first = self.parts[0]
        if np.can_cast(first.array.dtype, np.float32):
            return
        fields = [first.precise(place) for place in {0, len(first) // 2, len(first) - 1}]
        values = np.concatenate([field[np.isfinite(field)] for field in fields])
        if not values.size or not (spread := np.ptp(values)):
            return
        with np.errstate(over="ignore"):
            step = np.spacing(np.float32(abs(values).max()))
        if not step * FEWEST_LEVELS <= spread:
            raise InputError(
                f"{first.array.name} in {first.file} varies by {spread:.3g} about "
                f"{values.mean():.9g}, which float32 cannot hold. Subtract its mean, or rescale it."
            )


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """Numbered fields that any thread can read.

    Attributes:
        template: What they are.
        labels: The date, member and run of each.
        variables: Each variable, with its row for each field.
    """

    template: Template
    labels: pd.DataFrame
    variables: Sequence[tuple[Variable, np.ndarray]]

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def shape(self) -> tuple[int, int, int]:
        height, width = self.template.grid.size
        return height, width, len(self.template.channels)

    @property
    def lead(self) -> Variable:
        return _lead([variable for variable, _ in self.variables])

    def read(self, index: int) -> np.ndarray:
        """Returns a float32 field of `shape`, with NaN in its missing cells."""
        fields = [variable.read(rows[index]) for variable, rows in self.variables]
        size = self.shape[:2]
        return np.concatenate([np.broadcast_to(x, (*size, x.shape[2])) for x in fields], axis=2)


def open_series(
    files: Sequence[File],
    names: Sequence[str],
    like: Template | None = None,
    beside: Series | pd.DataFrame | None = None,
    by_place: bool = False,
) -> Series:
    """Reads the variables of these `names` as channels.

    Args:
        files: Where they are. A variable in several files is laid end to end.
        names: In the order of the channels.
        like: Fields that these will meet. Where nothing else tells, it says which side is which.
        beside: Other fields, or their labels, for each of which one of these is wanted. A variable
            may then be a number for each field, which is spread over the grid.
        by_place: Whether as many fields pair up in order, and repeated dates are separate runs.
    """
    parts = [_parts(files, name, like, beside is not None) for name in names]
    gridded = next((each[0] for each in parts if each[0].axes.sides), None)
    grid = Grid.of_a_number()
    if gridded:
        with gridded.file.reading():
            grid = Grid.of(gridded.array, gridded.axes.sides)
        if isinstance(beside, Series):
            found, wanted = Template([], grid), Template([], beside.template.grid)
            grid = grid.taken(
                align(found, wanted, "the given fields", "the fields", "coarser").order
            )
    variables = [Variable(each, grid, by_place) for each in parts]
    lead = beside.lead if isinstance(beside, Series) else _lead(variables)
    labels = beside if isinstance(beside, pd.DataFrame) else lead.labels

    def rows(variable: Variable) -> np.ndarray:
        if variable.labels is labels or (by_place and len(variable.labels) == len(labels)):
            return np.arange(len(labels))
        ours, theirs = ([part.file for part in each.parts] for each in (variable, lead))
        what = f"{variable.entry['name']} in {ours[0]}"
        return paired(labels, variable.labels, what, PART in labels and ours == theirs)

    attributes = cf.attributes(parts[0][0].file.dataset.attrs)
    template = Template([variable.entry for variable in variables], grid, attributes)
    return Series(template, labels, [(variable, rows(variable)) for variable in variables])


def default_variables(
    files: Sequence[File], but: Collection[str] = (), least: int = 2
) -> list[str]:
    """Chooses every variable that varies over a grid and from one field to the next.

    If none does, it chooses all that have at `least` so many dimensions.
    """
    dimensions: dict[str, int] = {}
    for file in files:
        for name, array in file.dataset.data_vars.items():
            if array.ndim >= least and array.dtype.kind in "buif" and name not in but:
                dimensions.setdefault(str(name), array.ndim)
    if not dimensions:
        raise InputError(f"{files[0]} has no variable with two dimensions. Give a file of fields.")
    return [name for name, count in dimensions.items() if count > 2] or list(dimensions)


def listed(names: Any) -> list[str]:
    """Reads names from a list, or from text with commas. Anything else gives none."""
    words = names.split(",") if isinstance(names, str) else names
    is_text = isinstance(words, list | tuple) and all(isinstance(word, str) for word in words)
    return list(filter(None, map(str.strip, words))) if is_text else []


def _parts(files: Sequence[File], name: str, like: Template | None, numbers: bool) -> list[Part]:
    parts: list[Part] = []
    for file in files:
        for array in [file.dataset[key] for key in file.dataset.variables if str(key) == name]:
            is_number = sum(cf.role(array[n]) not in cf.SAMPLE_ROLES for n in array.dims) < 2
            if numbers and is_number and array.dtype.kind in "buif":
                axes = cf.Axes((), (), array.dims)
            else:
                axes = cf.axes(array, str(file))
            # Sides that only their order tells apart go by their names, if those are known.
            sides = parts[0].axes.sides if parts else like.grid.sides if like else ()
            axes = axes._replace(sides=sides) if set(sides) == set(axes.sides) else axes
            parts.append(Part(file, array.name, axes))
    if not parts:
        known = list(dict.fromkeys(str(key) for file in files for key in file.dataset.data_vars))
        raise InputError(
            f"{spell('data.variables')} must be among {', '.join(known)} for {files[0]}; got "
            f"{name!r}.{suggestion(name, known)}"
        )
    if not (parts := [part for part in parts if part.array.size]):
        raise InputError(f"{name} in {files[0]} has no fields: one of its dimensions is empty.")
    return parts


def _lead(variables: Sequence[Variable]) -> Variable:
    """The variable that numbers the fields. A static one stands in all of them."""
    return max(variables, key=lambda each: (len(each.parts[0].axes.samples), len(each.labels)))
