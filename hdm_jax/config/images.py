"""The `data` section of a config, which says what images a model learns from."""

from typing import Any

from ml_collections import ConfigDict

from hdm_jax.errors import InputError, check_integer

DATA_DEFAULTS: dict[str, Any] = {
    "source": "cifar10",
    "image_size": 32,
    "channels": 3,
    "flip": True,
    "split": "train",
    "subset": None,
    "held_out": 0,
    "subset_seed": 0,
    "value_range": None,
    "tfds_dir": None,
    "manual_dir": None,
}
# A flag gives these as text, even when it looks like a number.
TEXT_FIELDS = ("data.source", "data.tfds_dir", "data.manual_dir")


def source_fields(data: ConfigDict) -> dict[str, Any]:
    """The fields that are arguments of `open_dataset`."""
    shaping = ("image_size", "channels", "flip")
    return {name: value for name, value in data.items() if name not in shaping}


def check_images(data: ConfigDict) -> None:
    size, channels = data.image_size, data.channels
    if isinstance(size, tuple) and len(size) != 2:
        raise InputError(f"data.image_size must be a side, or (height, width); got {size}.")
    for side in size if isinstance(size, tuple) else [size]:
        check_integer("data.image_size", side, 2)
    if type(channels) is not int or channels not in (1, 3):
        raise InputError(f"data.channels must be 1 (grey) or 3 (colour); got {channels!r}.")
