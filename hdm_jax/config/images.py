"""The `data` section of a config, which says what images a model learns from."""

import os
from typing import Any

from ml_collections import ConfigDict

from hdm_jax.errors import InputError, check_choice, check_integer, spell

MAX_CHANNELS = 1024
UNKNOWN = "<unknown>"  # the `data.source` of a model that does not say what it was trained on
CENTRE, CROP = FITS = "centre", "crop"
LAST, RANDOM = HOLD_OUTS = "last", "random"
BY_DATE, BY_PLACE = MATCHES = "date", "place"

DATA_DEFAULTS: dict[str, Any] = {
    "source": "cifar10",
    "image_size": 32,
    "channels": 3,
    "flip": True,
    "split": "train",
    "subset": None,
    "held_out": 0,
    "hold_out": LAST,
    "match": BY_DATE,
    "subset_seed": 0,
    "value_range": None,
    "images_from": None,
    "labels_from": None,
    "colour_profiles": True,
    "tfds_dir": None,
    "manual_dir": None,
    "given": None,
    "fit": CENTRE,
    "variables": None,
    "standardise": False,
    "axes": None,
    "configuration": None,
    "history": 0,
}
# These are arguments of `open_dataset`, beside the source.
READING_FIELDS = tuple(
    name for name in DATA_DEFAULTS if name not in ("source", "image_size", "channels", "flip")
)
# A flag gives these as text, even when it looks like a number.
TEXT_FIELDS = tuple(
    f"data.{name}"
    for name in (
        *("source", "images_from", "labels_from", "tfds_dir", "manual_dir", "given"),
        *("axes", "configuration"),
    )
)


def source_fields(data: ConfigDict) -> dict[str, Any]:
    """Picks the fields that are arguments of `open_dataset`."""
    return {name: data[name] for name in ("source", *READING_FIELDS) if name in data}


def check_text(name: str, value: Any) -> None:
    """Refuses what is not a name or a path, without printing what may be a whole data set."""
    if isinstance(value, str | os.PathLike) and os.fspath(value):
        return
    is_short = value is None or isinstance(value, str | int | float)
    got = repr(value) if is_short else f"a value of type {type(value).__name__}"
    argument = None if is_short else {"data.source": "data", "data.given": "given"}.get(name)
    advice = (
        f" Give images in memory as train(config, workdir, {argument}=...)." if argument else ""
    )
    raise InputError(f"{spell(name)} must be a name or a path; got {got}.{advice}")


def check_images(data: ConfigDict) -> None:
    size = data.image_size
    if isinstance(size, tuple) and len(size) != 2:
        raise InputError(
            f"{spell('data.image_size')} must be a side, or (height, width); got {size}."
        )
    for side in size if isinstance(size, tuple) else [size]:
        check_integer("data.image_size", side, 2)
    check_integer("data.channels", data.channels, 1, MAX_CHANNELS)
    check_choice("data.fit", data.get("fit", CENTRE), FITS)
    check_choice("data.hold_out", data.get("hold_out", LAST), HOLD_OUTS)
    check_integer("data.history", data.get("history", 0), 0)
