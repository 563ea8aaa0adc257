"""Checks that run before anything is opened or compiled.

The heat, diffusion, sampler and data source settings are checked by the code that uses them.
"""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from ml_collections import ConfigDict, FrozenConfigDict

from hdm_jax.config.defaults import DEFAULTS, default_config, flatten, image_shape
from hdm_jax.config.images import TEXT_FIELDS, check_images
from hdm_jax.errors import InputError, check_choice, check_integer, check_number, suggestion

FIELDS = flatten(DEFAULTS)
PATH_FIELDS = (*TEXT_FIELDS, "train.init_from")
MAX_INT32 = 2**31 - 1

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
}


def resolve(config: Mapping[str, Any] | ConfigDict) -> FrozenConfigDict:
    """A checked, hashable copy of `config`, with defaults for the fields that it lacks."""
    if not isinstance(config, Mapping | ConfigDict):
        raise InputError(
            f"Expected a config, as from load_config or default_config; got {config!r}."
        )
    full = complete(config)
    for name, value in flatten(full).items():
        if name in _SMALLEST:
            check_integer(name, value, _SMALLEST[name])
            check_integer(name, value, _SMALLEST[name], MAX_INT32)
        elif isinstance(FIELDS[name], bool) and not isinstance(value, bool):
            raise InputError(f"{name} must be True or False; got {value!r}.")
        elif name in PATH_FIELDS and not (isinstance(value, str) or value is FIELDS[name]):
            raise InputError(f"{name} must be a name or a path; got {value!r}.")
    _check_network(full.model)
    _check_images(full)
    _check_training(full.train)
    return FrozenConfigDict(full)


def complete(config: Mapping[str, Any] | ConfigDict) -> ConfigDict:
    """The defaults, with the fields of `config` laid over them."""
    full = default_config()
    for name, value in flatten(config).items():
        check_field(name)
        full.update_from_flattened_dict({name: _plain(value)})
    return full


def check_field(name: str) -> None:
    if name not in FIELDS:
        section = name.partition(".")[0]
        known = [field for field in FIELDS if field.startswith(f"{section}.")] or list(DEFAULTS)
        raise InputError(
            f"Unknown config field {name!r}.{suggestion(name, FIELDS)} "
            f"Valid here: {', '.join(known)}."
        )


def _plain(value: Any) -> Any:
    """Only what can be hashed and survives JSON."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


def _check_network(model: ConfigDict) -> None:
    for name in ("multipliers", "attention_levels"):
        if not isinstance(model[name], tuple):
            raise InputError(f"model.{name} must be a list such as (1, 2); got {model[name]!r}.")
    check_integer("The length of model.multipliers", len(model.multipliers), 1)
    for multiplier in model.multipliers:
        check_integer("Each of model.multipliers", multiplier, 1)
    levels = len(model.multipliers)
    for level in model.attention_levels:
        check_integer(f"With {levels} levels, each of model.attention_levels", level, 0, levels - 1)
    for name in ("groups", "heads"):
        if model.channels % model[name]:
            raise InputError(
                f"model.channels must be a multiple of model.{name} = {model[name]}; "
                f"got {model.channels}."
            )
    check_number("model.dropout", model.dropout, 0, 1, "[)")
    check_choice("model.dtype", model.dtype, ("float32", "bfloat16"))
    if model.cudnn_attention and model.dtype != "bfloat16":
        raise InputError("model.cudnn_attention needs model.dtype=bfloat16.")


def _check_images(config: ConfigDict) -> None:
    check_images(config.data)
    size = config.data.image_size
    levels = len(config.model.multipliers)
    factor = 2 ** (levels - 1)
    for side in image_shape(config)[:2]:
        if side % factor:
            below = max(side // factor, 1) * factor
            raise InputError(
                f"data.image_size must be a multiple of {factor}, such as {below} or "
                f"{below + factor}, for the U-Net to halve it between its {levels} levels "
                f"(model.multipliers); got {size}."
            )


def _check_training(train: ConfigDict) -> None:
    check_number("train.learning_rate", train.learning_rate, 0, ends="()")
    check_number("train.clip_norm", train.clip_norm, 0, ends="()")
    check_number("train.ema_decay", train.ema_decay, 0, 1, "[)")
    check_number("train.label_dropout", train.label_dropout, 0, 1, "[)")
    if train.device_batch is not None:
        check_integer("train.device_batch", train.device_batch, 1)
    if train.batch_size % train.accumulate:
        raise InputError(
            f"train.accumulate must divide train.batch_size = {train.batch_size}; "
            f"got {train.accumulate}."
        )
