"""What is asked of a source, and what comes to light while it is opened."""

import dataclasses
import math
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from hdm_jax.config.images import check_text
from hdm_jax.data.pixels import Shape
from hdm_jax.errors import InputError, check_number
from hdm_jax.spelling import spell

ValueRange = tuple[float, float]

# Words with a meaning of their own in `data.split`, `data.images_from` and `data.labels_from`.
ALL_SPLITS, PICTURES, FOLDERS, NO_LABELS = "all", "pictures", "folders", "none"
LISTED_NAMES = 3


@dataclasses.dataclass
class Findings:
    """What a person should know about how a source was read.

    Attributes:
        splits: The source's own splits, if it has any.
        warnings: What may not be as they meant it.
        ignored: What was left out as a matter of course.
        misreadings: How version 0.1 read it differently, so that its runs cannot resume.
    """

    splits: tuple[str, ...] = ()
    warnings: list[str] = dataclasses.field(default_factory=list)
    ignored: list[str] = dataclasses.field(default_factory=list)
    misreadings: list[str] = dataclasses.field(default_factory=list)

    def misread(self, how: str, setting: str = "", value: Any = None) -> None:
        """`setting` and `value` bring the old reading back, if any do."""
        way_back = f" To read it that way again, set {spell(setting, value)}." if setting else ""
        self.misreadings.append(f"Version 0.1 {how}.{way_back}")


@dataclasses.dataclass(frozen=True)
class Request:
    """The `data.*` fields that say how to read a source. A known `shape` settles array layouts."""

    split: str = "train"
    value_range: ValueRange | None = None
    images_from: str | None = None
    labels_from: str | None = None
    colour_profiles: bool = True
    tfds_dir: Path | None = None
    manual_dir: Path | None = None
    shape: Shape | None = None
    findings: Findings = dataclasses.field(default_factory=Findings)

    @property
    def channels(self) -> int | None:
        return self.shape[2] if self.shape else None


def checked_request(**fields: Any) -> Request:
    """A `Request` from values as a user gives them."""
    given = Request(**fields)
    if not isinstance(given.split, str):
        raise InputError(
            f"{spell('data.split')} must be a name such as 'train' or 'test'; got {given.split!r}."
        )
    for name in ("images_from", "labels_from"):
        if fields.get(name) is not None:
            check_text(f"data.{name}", fields[name])
    return dataclasses.replace(
        given,
        value_range=check_value_range(given.value_range),
        tfds_dir=as_path("data.tfds_dir", given.tfds_dir) if given.tfds_dir else None,
        manual_dir=as_path("data.manual_dir", given.manual_dir) if given.manual_dir else None,
    )


def check_value_range(value_range: Any) -> ValueRange | None:
    if value_range is None:
        return None
    setting = spell("data.value_range")
    if not isinstance(value_range, tuple | list) or len(value_range) != 2:
        raise InputError(f"{setting} must be (low, high) or None; got {value_range!r}.")
    low, high = value_range
    check_number(f"The low end of {setting}", low, -math.inf, ends="()")
    check_number(f"The high end of {setting}", high, low, ends="()")
    return float(low), float(high)


def as_path(setting: str, value: Any) -> Path:
    check_text(setting, value)
    # Path.expanduser raises for an unknown user, where a missing-path error says more.
    return Path(os.path.expanduser(value))  # noqa: PTH111


def some(names: Collection[str], noun: str) -> str:
    """A count with a few examples.

    >>> some(["d", "c", "b", "a"], "file")
    '4 files (a, b, c, …)'
    """
    examples = sorted(names)[:LISTED_NAMES] + ["…"] * (len(names) > LISTED_NAMES)
    return f"{len(names):,} {noun}{'s' * (len(names) != 1)} ({', '.join(examples)})"
