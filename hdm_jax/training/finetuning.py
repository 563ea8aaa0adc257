"""A config that carries on from another model, so that nobody retypes its network."""

import os
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from hdm_jax.config import flatten, resolve
from hdm_jax.config.defaults import DEFAULTS
from hdm_jax.config.images import UNKNOWN
from hdm_jax.config.networks import EXECUTION
from hdm_jax.config.validation import complete
from hdm_jax.model.storage import describe
from hdm_jax.spelling import known_as

_INHERITED = (
    *("model.", "diffusion.", "heat.", "data.image_size", "data.channels"),
    *("sample.variance", "sample.clip"),
)
# A short, gentle run, whose average forgets the starting weights well before its end.
_RECIPE = {
    "data.source": UNKNOWN,
    "train.steps": 10_000,
    "train.batch_size": 32,
    "train.learning_rate": 2e-5,
    "train.warmup_steps": 200,
    "train.ema_decay": 0.999,
    "train.checkpoint_every": 1000,
    "train.sample_every": 1000,
}


def finetune_config(
    source: str | os.PathLike[str], config: Mapping[str, Any] | ConfigDict | None = None
) -> ConfigDict:
    """A config for `train` that starts from a model's weights. It reads only the description.

    Args:
      source: Anything that `load` opens.
      config: Gives the data and the training settings. The default is 10,000 steps of 32 images at
        a learning rate of 2e-5, on images that you have yet to name.

    Returns:
      A new config with the model's network, noise schedule, heat and image shape, and with
      `train.init_from` set.

    Example:
      >>> config = finetune_config("fashion_mnist")
      >>> config.data.source = "my_garments"
      >>> config.data.image_size, config.train.init_from
      (28, 'fashion_mnist')
    """
    tuned = complete(_RECIPE if config is None else config)
    with known_as({"workdir": "source"}):
        base = resolve(describe(source).config)
    for name, value in flatten(base).items():
        if name.startswith(_INHERITED) and name not in EXECUTION:
            section, field = name.split(".")
            tuned[section][field] = value
    if not base.heat.K:  # The same DDPM, written so that `heat.steps` alone adds heat.
        tuned.heat.update(K=DEFAULTS["heat"]["K"], steps=0.0)
    tuned.train.init_from = os.fspath(source)
    return tuned
