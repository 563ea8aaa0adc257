"""What is asked of a source, checked once and then frozen."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from hdm_jax.config.images import BY_DATE, CENTRE, HOLD_OUTS, LAST, MATCHES, check_text
from hdm_jax.data.pictures import AXES, ValueRange, Wanted, check_value_range, check_wanted
from hdm_jax.errors import InputError, check_choice, check_integer, spell

# Words with a meaning of their own in `data.split`, `data.images_from` and `data.labels_from`.
ALL_SPLITS, PICTURES, FOLDERS, NO_LABELS = "all", "pictures", "folders", "none"


@dataclasses.dataclass(frozen=True)
class DataOptions:
    """The keywords of `open_dataset`. A known `shape` tells an array's axes apart."""

    shape: Wanted | None = None
    split: str = "train"
    subset: int | None = None
    held_out: int = 0
    hold_out: str = LAST
    match: str = BY_DATE
    subset_seed: int = 0
    value_range: ValueRange | None = None
    images_from: str | None = None
    labels_from: str | None = None
    colour_profiles: bool = True
    tfds_dir: Path | None = None
    manual_dir: Path | None = None
    given: Any = None
    fit: str = CENTRE
    variables: tuple[str, ...] = ()
    standardise: bool = False
    axes: str | None = None
    configuration: str | None = None
    history: int = 0

    @property
    def given_columns(self) -> tuple[str, ...]:
        """The names that `given` lists, which are then neither the images nor their labels."""
        is_list = isinstance(self.given, list | tuple) and len(self.given) > 0
        return () if is_list and names_a_file(self.given[0]) else _names(self.given)

    @property
    def label_column(self) -> str | None:
        """The column that `labels_from` names, if it names one."""
        return None if self.labels_from in (FOLDERS, NO_LABELS) else self.labels_from


def checked_options(**fields: Any) -> DataOptions:
    """Makes `DataOptions` from values as a user gives them."""
    asked = DataOptions(**fields)
    check_text("data.split", asked.split)
    for name in ("images_from", "labels_from", "configuration"):
        if fields.get(name) is not None:
            check_text(f"data.{name}", fields[name])
    if asked.subset is not None:
        check_integer("data.subset", asked.subset, 1)
    check_integer("data.subset_seed", asked.subset_seed, 0)
    check_integer("data.history", asked.history, 0)
    check_choice("data.hold_out", asked.hold_out, HOLD_OUTS)
    check_choice("data.match", asked.match, MATCHES)
    axes = None if asked.axes is None else str(asked.axes).upper().removeprefix("N")
    if axes is not None:
        check_choice("data.axes", axes, AXES)
    variables = _names(asked.variables)
    if asked.variables and (not variables or len(set(variables)) < len(variables)):
        raise InputError(
            f"{spell('data.variables')} must list each name once, as in "
            f"{spell('data.variables', 'sst,ssh')}; got {asked.variables!r:.80}."
        )
    return dataclasses.replace(
        asked,
        shape=None if asked.shape is None else check_wanted(asked.shape),
        variables=variables,
        axes=axes,
        value_range=check_value_range(asked.value_range),
        tfds_dir=as_path("data.tfds_dir", asked.tfds_dir) if asked.tfds_dir else None,
        manual_dir=as_path("data.manual_dir", asked.manual_dir) if asked.manual_dir else None,
    )


def as_path(setting: str, value: Any) -> Path:
    check_text(setting, value)
    # Path.expanduser raises for an unknown user, where a missing-path error says more.
    return Path(os.path.expanduser(value))  # noqa: PTH111


def names_a_file(value: Any) -> bool:
    # Unlike Path's, this test takes text of any length.
    return isinstance(value, str) and os.path.isfile(os.path.expanduser(value))  # noqa: PTH111, PTH113


def _names(value: Any) -> tuple[str, ...]:
    """Reads names from a list or from text with commas. Anything else gives none."""
    names = value.split(",") if isinstance(value, str) else value
    is_text = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    return tuple(filter(None, map(str.strip, names))) if is_text else ()
