"""What is asked of a source, checked once and then frozen."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

from hdm_jax.config.images import MAX_CHANNELS, check_text
from hdm_jax.errors import InputError, check_choice, check_integer, check_number, spell

Shape = tuple[int, int, int]  # height, width, channels
Wanted = tuple[Any, Any, int]  # a shape whose height and width may be None, for an image's own
ValueRange = tuple[Any, ...]  # (low, high), or one such pair for each channel

# Words with a meaning of their own in `data.split`, `data.images_from` and `data.labels_from`.
ALL_SPLITS, PICTURES, FOLDERS, NO_LABELS = "all", "pictures", "folders", "none"
CHANNELS_LAST, CHANNELS_FIRST, GREY = AXES = "HWC", "CHW", "HW"
MAX_PIXELS = 80_000_000  # just under the size at which Pillow itself starts to warn


@dataclasses.dataclass(frozen=True)
class DataOptions:
    """The `data.*` fields that say how to read a source.

    A known `shape` tells which axis of an array holds the channels. `given_columns` are the names
    that `data.given` lists, which are then neither the images nor their labels.
    """

    split: str = "train"
    value_range: ValueRange | None = None
    images_from: str | None = None
    labels_from: str | None = None
    colour_profiles: bool = True
    tfds_dir: Path | None = None
    manual_dir: Path | None = None
    shape: Wanted | None = None
    given_columns: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()
    standardise: bool = False
    axes: str | None = None
    configuration: str | None = None
    history: int = 0

    @property
    def channels(self) -> int | None:
        return self.shape[2] if self.shape else None


def checked_options(given: Any = None, **fields: Any) -> DataOptions:
    """Makes `DataOptions` from values as a user gives them."""
    asked = DataOptions(**fields)
    if not isinstance(asked.split, str):
        raise InputError(
            f"{spell('data.split')} must be a name such as 'train' or 'test'; got {asked.split!r}."
        )
    for name in ("images_from", "labels_from", "configuration"):
        if fields.get(name) is not None:
            check_text(f"data.{name}", fields[name])
    axes = None if asked.axes is None else str(asked.axes).upper().removeprefix("N")
    if axes is not None:
        check_choice("data.axes", axes, AXES)
    variables = _names(asked.variables)
    if asked.variables and (not variables or len(set(variables)) < len(variables)):
        raise InputError(
            f"{spell('data.variables')} must list each name once, as in "
            f"{spell('data.variables', 'sst,ssh')}; got {asked.variables!r:.80}."
        )
    # A list of given images may be paths, which unlike names exist.
    is_named = not (isinstance(given, list | tuple) and given and _is_path(given[0]))
    return dataclasses.replace(
        asked,
        variables=variables,
        axes=axes,
        given_columns=_names(given) if is_named else (),
        value_range=check_value_range(asked.value_range),
        tfds_dir=as_path("data.tfds_dir", asked.tfds_dir) if asked.tfds_dir else None,
        manual_dir=as_path("data.manual_dir", asked.manual_dir) if asked.manual_dir else None,
    )


def _names(value: Any) -> tuple[str, ...]:
    """Reads names from a list or from text with commas. Anything else gives none."""
    names = value.split(",") if isinstance(value, str) else value
    is_text = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    return tuple(filter(None, map(str.strip, names))) if is_text else ()


def _is_path(value: Any) -> bool:
    return isinstance(value, str) and os.path.isfile(os.path.expanduser(value))  # noqa: PTH111, PTH113


def check_wanted(shape: Any) -> Wanted:
    """Checks a shape whose height and width may both be None."""
    if isinstance(shape, tuple | list) and len(shape) == 3 and shape[0] is shape[1] is None:
        return None, None, check_shape((1, 1, shape[2]))[2]
    return check_shape(shape)


def check_shape(shape: Any) -> Shape:
    if not isinstance(shape, tuple | list) or len(shape) != 3:
        raise InputError(f"shape must be (height, width, channels); got {shape!r}.")
    size, depth = f"shape ({spell('data.image_size')})", f"shape ({spell('data.channels')})"
    check_integer(f"The height in {size}", shape[0], 1)
    check_integer(f"The width in {size}", shape[1], 1)
    check_integer(f"The channels in {depth}", shape[2], 1, MAX_CHANNELS)
    height, width, channels = map(int, shape)
    if height * width > MAX_PIXELS:
        raise InputError(
            f"{size} of {height}×{width} is past the limit of {MAX_PIXELS:,} pixels. "
            "Use a smaller size."
        )
    return height, width, channels


def check_value_range(value_range: Any) -> ValueRange | None:
    if value_range is None:
        return None
    is_list = isinstance(value_range, tuple | list) and len(value_range) > 0
    if is_list and all(isinstance(pair, tuple | list) for pair in value_range):
        pairs = tuple(map(_check_pair, value_range))
        return pairs if len(pairs) > 1 else pairs[0]
    return _check_pair(value_range)


def _check_pair(value_range: Any) -> tuple[float, float]:
    setting = spell("data.value_range")
    if not isinstance(value_range, tuple | list) or len(value_range) != 2:
        raise InputError(
            f"{setting} must be (low, high) or None, or one such pair for each channel; got "
            f"{value_range!r}."
        )
    low, high = value_range
    check_number(f"The low end of {setting}", low, -math.inf, ends="()")
    check_number(f"The high end of {setting}", high, low, ends="()")
    return float(low), float(high)


def as_path(setting: str, value: Any) -> Path:
    check_text(setting, value)
    # Path.expanduser raises for an unknown user, where a missing-path error says more.
    return Path(os.path.expanduser(value))  # noqa: PTH111
