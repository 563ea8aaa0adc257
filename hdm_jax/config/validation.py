"""Checks that run before anything is opened or compiled.

The heat, diffusion, sampler and data source settings are checked by the code that uses them.
"""

import functools
import math
import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from ml_collections import ConfigDict, FrozenConfigDict

from hdm_jax.config.cascade import check_cascade, first_size
from hdm_jax.config.defaults import DEFAULTS, default_config, flatten, image_shape
from hdm_jax.config.degradation import check_degradation
from hdm_jax.config.images import TEXT_FIELDS, check_images, check_text
from hdm_jax.config.networks import DTYPES, check_network
from hdm_jax.config.parts import given_parts
from hdm_jax.errors import InputError, check_choice, check_integer, check_number, spell, suggestion

FIELDS = flatten(DEFAULTS)
PATH_FIELDS = (*TEXT_FIELDS, "train.init_from")
MAX_INT32 = 2**31 - 1
MAX_LIST = 10_000

AUTO = "auto"
# These may be AUTO, to be fitted to the images and the hardware when a run starts.
FITTED = (
    *("data.image_size", "data.channels", "data.held_out", "data.fit", "data.flip"),
    "degrade.filter",
    *("model.patch", "model.channels", "model.multipliers", "model.blocks"),
    *("model.attention_levels", "model.heads", "model.groups", "model.dropout"),
    *("model.conditional", "model.doublings", "train.grid_images"),
    *("train.steps", "train.batch_size", "train.learning_rate", "train.crop", "train.ema_decay"),
    *("train.validate_every", "train.checkpoint_every", "train.sample_every"),
)
# And these, to be fitted to the device's memory at each launch.
BY_MEMORY = ("train.device_batch", "model.remat")
# And these, to be turned on where the card allows.
BY_CARD = ("model.dtype", "model.cudnn_attention")
_MAY_BE_MEASURED = ("train.noise_mean", "sample.temperature")
_PARTS = {"data.source": "data", "model.network": "network", "train.optimiser": "optimiser"}

_SMALLEST = {
    "seed": 0,
    "model.channels": 4,
    "model.blocks": 1,
    "model.heads": 1,
    "model.groups": 1,
    "train.steps": 1,
    "train.batch_size": 1,
    "train.warmup_steps": 0,
    "train.accumulate": 1,
    "train.log_every": 1,
    "train.checkpoint_every": 0,
    "train.keep_checkpoints": 1,
    "train.sample_every": 0,
    "train.grid_images": 1,
    "train.validate_every": 0,
    "train.validation_images": 1,
}
_INTERVALS: dict[str, tuple[float, float, str]] = {
    "diffusion.kappa": (0, 100, "(]"),
    "diffusion.power_floor": (0, 1, "(]"),
    "train.noise_mean": (-10, 10, "[]"),
    "train.noise_spread": (0, 10, "(]"),
    "train.crop": (0.1, 1, "[]"),
    "train.learning_rate": (0, math.inf, "()"),
    "train.beta2": (0, 1, "[)"),
    "train.weight_decay": (0, math.inf, "[)"),
    "train.final_decay": (0, 1, "[)"),
    "train.clip_norm": (0, math.inf, "()"),
    "train.ema_decay": (0, 1, "[)"),
    "train.label_dropout": (0, 1, "[)"),
    "sample.emphasis": (0, math.inf, "[)"),
    "sample.temperature": (0, math.inf, "[)"),
}


def resolve(config: Mapping[str, Any] | ConfigDict) -> FrozenConfigDict:
    """Returns a checked, hashable copy of `config`, with defaults for the fields that it lacks."""
    if not isinstance(config, Mapping | ConfigDict):
        raise InputError(
            f"Expected a config, as from load_config or default_config; got {config!r:.80}."
        )
    full = complete(config)
    del full["parts"]
    waiting = auto_fields(full)
    for name, value in flatten(full).items():
        if name in FIELDS and not (name in (*FITTED, *BY_MEMORY, *BY_CARD) and value == AUTO):
            _check_alone(name, value)
    if not waiting:  # Otherwise they are checked once they have been chosen.
        check_images(full.data)
        check_cascade(full, image_shape(full))
        check_network(full.model, first_size(image_shape(full), full.model.doublings))
        check_degradation(full.degrade, image_shape(full), full.data.standardise)
        _check_training(full)
    return FrozenConfigDict(full)


def replaced(config: FrozenConfigDict, changes: Mapping[str, Any]) -> FrozenConfigDict:
    """Returns `config` with other values for some dotted fields."""
    return resolve(flatten(config) | dict(changes))


def auto_fields(config: ConfigDict) -> list[str]:
    """Lists the fields that wait to be fitted to the images."""
    return [name for name, value in flatten(config).items() if name in FITTED and value == AUTO]


def complete(config: Mapping[str, Any] | ConfigDict) -> ConfigDict:
    """Returns the defaults, with the fields and the parts of `config` laid over them."""
    full = default_config()
    for name, value in flatten(config).items():
        if not name.startswith("custom."):
            check_field(name)
        *sections, last = name.split(".")
        functools.reduce(_section, sections, full)[last] = _plain(name, value)
    for name, part in given_parts(config)._asdict().items():
        if part is not None:
            full.parts[name] = part
    return full


def check_field(name: str, fields: Collection[str] = FIELDS) -> None:
    if name not in fields:
        section = name.partition(".")[0]
        known = [field for field in fields if field.startswith(f"{section}.")] or list(DEFAULTS)
        raise InputError(
            f"Unknown config field {name!r}.{suggestion(name, fields)} "
            f"Valid here: {', '.join(known)}. Define fields of your own in the section `custom`."
        )


def _section(config: ConfigDict, name: str) -> ConfigDict:
    if name not in config:
        config[name] = ConfigDict(type_safe=False)
    return config[name]


def _plain(name: str, value: Any) -> Any:
    """Converts a value to one that can be hashed and survives JSON, or refuses it."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    is_small_array = isinstance(value, np.ndarray) and value.size <= MAX_LIST
    if isinstance(value, np.generic) or is_small_array:
        value = value.tolist()
    if isinstance(value, list | tuple) and len(value) <= MAX_LIST and name not in _PARTS:
        return tuple(_plain(name, item) for item in value)
    if value is None or isinstance(value, int | float | str):
        return value
    if name in _PARTS:
        fix = f"Give it to train as {_PARTS[name]}=, or set config.parts.{_PARTS[name]}."
    else:
        fix = f"It may hold a number, text, or a list of up to {MAX_LIST:,} of them."
    raise InputError(
        f"{name} is stored as JSON, and cannot hold this {type(value).__name__}. {fix}"
    )


def _check_alone(name: str, value: Any) -> None:
    if name in _SMALLEST:
        check_integer(name, value, _SMALLEST[name])
        check_integer(name, value, _SMALLEST[name], MAX_INT32)
    elif name in _INTERVALS:
        if not (value is None and name in _MAY_BE_MEASURED):
            check_number(name, value, *_INTERVALS[name])
    elif name == "diffusion.trained_heat" and value is not None:
        if not (isinstance(value, tuple) and len(value) == 5):
            raise InputError(
                f"{spell(name)} must be (K, theta, boundary, steps, max_gain); got {value!r}."
            )
    elif name == "model.dtype":
        check_choice(name, value, DTYPES)
    elif name == "train.device_batch" and value is not None:
        check_integer(name, value, 1)
    elif isinstance(FIELDS[name], bool):
        if not isinstance(value, bool):
            raise InputError(f"{spell(name)} must be True or False; got {value!r}.")
    elif name in PATH_FIELDS and value is not FIELDS[name]:
        check_text(name, value)


def _check_training(config: ConfigDict) -> None:
    train = config.train
    if train.batch_size % train.accumulate:
        raise InputError(
            f"train.accumulate must divide train.batch_size = {train.batch_size}; "
            f"got {train.accumulate}."
        )
    if train.weight_decay and train.optimiser == "adam":
        raise InputError(
            f"train.weight_decay needs {spell('train.optimiser', 'adamw')}, or muon; got adam."
        )
    if train.noise_mean is not None and train.noise_levels == "uniform":
        raise InputError(
            f"train.noise_mean needs {spell('train.noise_levels', 'lognormal')}; got uniform."
        )
    if train.crop < 1 and config.data.standardise:
        raise InputError(
            "train.crop zooms, which would change the scales of a field. Give "
            f"{spell('train.crop', 1)}, and for plain crops {spell('data.fit', 'crop')}."
        )
    if train.validate_every and not config.data.held_out:
        raise InputError(
            f"train.validate_every needs images to validate on. Set "
            f"{spell('data.held_out', 'COUNT')}, or {spell('train.validate_every', 0)}."
        )
