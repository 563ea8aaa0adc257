"""The default config: DDPM's settings for CIFAR-10, with heat. `meanings.toml` explains it."""

import tomllib
from collections.abc import Mapping
from importlib import resources
from typing import Any

from ml_collections import ConfigDict

from hdm_jax.config.cascade import DOUBLER_DEFAULTS
from hdm_jax.config.degradation import DEGRADE_DEFAULTS
from hdm_jax.config.images import DATA_DEFAULTS
from hdm_jax.config.networks import MODEL_DEFAULTS

DEFAULTS: dict[str, Any] = {
    "seed": 0,
    "data": DATA_DEFAULTS,
    "degrade": DEGRADE_DEFAULTS,
    "heat": {
        "K": 0.095,
        "theta": 0.5,
        "boundary": "neumann",
        "steps": 1.0,
        "max_gain": None,
        "random_basis": False,
    },
    "diffusion": {
        "num_steps": 1000,
        "schedule": "linear",
        "beta_start": 1e-4,
        "beta_end": 0.02,
        "preconditioning": "noise",
        "kappa": 2.0,
        "power_floor": 1e-4,
        "trained_heat": None,
    },
    "model": MODEL_DEFAULTS,
    "doubler": DOUBLER_DEFAULTS,
    "train": {
        "steps": 800_000,
        "batch_size": 128,
        "loss": "simple",
        "noise_levels": "uniform",
        "noise_mean": None,
        "noise_spread": 1.3,
        "crop": 1.0,
        "optimiser": "adam",
        "learning_rate": 2e-4,
        "beta2": 0.999,
        "weight_decay": 0.0,
        "warmup_steps": 5000,
        "final_decay": 0.0,
        "clip_norm": 1.0,
        "ema_decay": 0.9999,
        "label_dropout": 0.1,
        "accumulate": 1,
        "device_batch": None,
        "shard_weights": False,
        "init_from": None,
        "log_every": 100,
        "validate_every": 0,
        "validation_images": 128,
        "checkpoint_every": 5000,
        "keep_checkpoints": 3,
        "sample_every": 10_000,
        "grid_images": 16,
    },
    "sample": {
        "sampler": "dpm++",
        "steps": None,
        "spacing": None,
        "guidance": 2.0,
        "guidance_interval": None,
        "emphasis": 1.0,
        "temperature": 1.0,
        "variance": "posterior",
        "clip": True,
    },
    "custom": {},
}


def default_config() -> ConfigDict:
    """Returns a new config with the defaults. Names and values are checked when it is used.

    Returns:
      A config with two empty sections: `custom`, for fields of your own, and `parts`, for the
      objects that `train` also takes as arguments.

    Example:
      >>> config = default_config()
      >>> config.heat.K, config.custom.width = 0.05, 64
      >>> config.heat.theta
      0.5
    """
    # Several fields take more than one type, such as a side or a pair for the image size.
    config = ConfigDict(type_safe=False)
    sections: dict[str, Any] = DEFAULTS | {"parts": {}}
    for name, value in sections.items():
        config[name] = ConfigDict(value, type_safe=False) if isinstance(value, dict) else value
    return config


def flatten(config: Mapping[str, Any] | ConfigDict) -> dict[str, Any]:
    """Returns every field under its dotted name, such as "heat.K", and leaves out the `parts`."""
    return _dotted({name: value for name, value in config.items() if name != "parts"})


def meanings() -> dict[str, str]:
    """Says what each field means, under its dotted name."""
    text = resources.files(__package__).joinpath("meanings.toml").read_text("utf-8")
    return _dotted(tomllib.loads(text))


def _dotted(section: Mapping[str, Any] | ConfigDict) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in section.items():
        if isinstance(value, Mapping | ConfigDict):
            fields |= {f"{name}.{inner}": field for inner, field in _dotted(value).items()}
        else:
            fields[name] = value
    return fields


def changed_fields(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, str]:
    """Describes each field that differs between two flattened configs, in one line."""
    return {
        name: f"{name}: was {before.get(name)!r}, now {after.get(name)!r}"
        for name in {**after, **before}
        if after.get(name) != before.get(name)
    }


def image_shape(config: ConfigDict) -> tuple[int, int, int]:
    size = config.data.image_size
    height, width = (size, size) if isinstance(size, int) else size
    return height, width, config.data.channels
