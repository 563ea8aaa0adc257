"""The defaults: DDPM's CIFAR-10 settings and the paper's heat. docs/configuration.md lists them."""

from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from hdm_jax.config.images import DATA_DEFAULTS

DEFAULTS: dict[str, Any] = {
    "seed": 0,
    "data": DATA_DEFAULTS,
    "heat": {
        "K": 0.095,
        "theta": 0.5,
        "boundary": "neumann",
        "steps": 1.0,
        "max_gain": None,
        "random_basis": False,
    },
    "diffusion": {"num_steps": 1000, "schedule": "linear", "beta_start": 1e-4, "beta_end": 0.02},
    "model": {
        "channels": 128,
        "multipliers": (1, 2, 2, 2),
        "blocks": 2,
        "attention_levels": (1,),
        "heads": 1,
        "groups": 32,
        "dropout": 0.1,
        "conditional": False,
        "dtype": "float32",
        "remat": False,
        "cudnn_attention": False,
    },
    "train": {
        "steps": 800_000,
        "batch_size": 128,
        "loss": "simple",
        "learning_rate": 2e-4,
        "warmup_steps": 5000,
        "clip_norm": 1.0,
        "ema_decay": 0.9999,
        "label_dropout": 0.1,
        "accumulate": 1,
        "device_batch": None,
        "shard_weights": False,
        "init_from": None,
        "log_every": 100,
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
    },
}


def default_config() -> ConfigDict:
    """A new config holding the defaults. Names and values are checked when it is used."""
    # Several fields take more than one type, such as a side or a pair for the image size.
    config = ConfigDict(type_safe=False)
    for name, value in DEFAULTS.items():
        config[name] = ConfigDict(value, type_safe=False) if isinstance(value, dict) else value
    return config


def flatten(config: Mapping[str, Any] | ConfigDict) -> dict[str, Any]:
    """Every field under its dotted name, such as "heat.K"."""
    fields: dict[str, Any] = {}
    for name, value in config.items():
        if isinstance(value, Mapping | ConfigDict):
            fields |= {f"{name}.{inner}": field for inner, field in flatten(value).items()}
        else:
            fields[name] = value
    return fields


def changed_fields(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, str]:
    """A line for each field that differs between two flattened configs."""
    return {
        name: f"{name}: was {before[name]!r}, now {value!r}"
        for name, value in after.items()
        if value != before[name]
    }


def image_shape(config: ConfigDict) -> tuple[int, int, int]:
    size = config.data.image_size
    height, width = (size, size) if isinstance(size, int) else size
    return height, width, config.data.channels
