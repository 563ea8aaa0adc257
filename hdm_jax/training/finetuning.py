"""Fine-tuning: the config and the first weights of a run that starts from another model."""

import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict, FrozenConfigDict

from hdm_jax import checkpoints, devices
from hdm_jax.config import flatten, resolve
from hdm_jax.config.defaults import DEFAULTS
from hdm_jax.config.images import UNKNOWN
from hdm_jax.config.networks import EXECUTION
from hdm_jax.config.validation import complete
from hdm_jax.errors import InputError, known_as
from hdm_jax.model.finding import describe
from hdm_jax.model.spec import FIRST, ModelSpec, Weights
from hdm_jax.model.storage import load
from hdm_jax.progress import note
from hdm_jax.training.adapting import trained_heat
from hdm_jax.training.changes import changed_settings, listed

logger = logging.getLogger(__name__)

_INHERITED = (
    *("model.", "doubler.", "diffusion.", "heat.", "degrade.", "data.image_size", "data.channels"),
    *("sample.variance", "sample.clip", "data.standardise", "data.fit"),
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
    """Makes a config for `train` that starts from a model's weights. It reads only the description.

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


def heat_to_adapt(config: FrozenConfigDict) -> tuple[Any, ...] | None:
    """Returns the `diffusion.trained_heat` with which a new run starts from `train.init_from`."""
    with known_as({"workdir": "train.init_from"}):
        stored = describe(config.train.init_from)
    base = resolve(stored.config)
    return None if stored.operator or base.heat.random_basis else trained_heat(base, config)


def weights_to_tune(spec: ModelSpec) -> Weights:
    """Returns the weights of `train.init_from`, with a label embedding for this run's classes."""
    source, own = spec.config.train.init_from, spec.record.network
    model = spec.config.model
    base = load(
        source,
        network=own.module if own else None,
        preconditioning=spec.record.preconditioning,
        dtype=model.dtype,
        cudnn_attention=False,
    )
    free = (*EXECUTION, "model.dropout", "model.conditional")
    shaping = ("data.channels", "diffusion.preconditioning", *(() if own else ("model.",)))
    shaping += tuple(f"doubler.{name}" for name in ("channels", "multipliers", "blocks", "patch"))
    changes = changed_settings(base.config, spec.config).items()
    refused = [line for name, line in changes if name.startswith(shaping) and name not in free]
    was, now = (shape[2] if shape else 0 for shape in (base.spec.given_shape, spec.given_shape))
    refused += [f"The channels of the given images: was {was}, now {now}"] * (was != now)
    if refused:
        raise InputError(
            f"train.init_from={source} is a different network:{listed(refused)}\n"
            "Put these back to fine-tune it."
        )
    note(logger, f"Starting from the weights of {source}.")
    weights = jax.device_get(devices.release(base.weights))
    if own:  # Where it keeps its classes is its own affair.
        checkpoints.check_fit(Path(source), weights, spec.weight_shapes)
        return weights
    if spec.cascade:
        return weights | {FIRST: _with_classes(weights[FIRST], base.class_names, spec.class_names)}
    return _with_classes(weights, base.class_names, spec.class_names)


def _with_classes(weights: Weights, before: tuple[str, ...], now: tuple[str, ...]) -> Weights:
    """Gives a shipped network's weights a label embedding for other classes."""
    width = len(weights["step2"]["bias"])
    table = weights.pop("label", {"embedding": np.zeros((1, width), np.float32)})["embedding"]
    if now:
        # A new class starts as "no class", which is the last row.
        known = {_identity(name): row for row, name in enumerate(before)}
        rows = [known.get(_identity(name), -1) for name in now]
        weights["label"] = {"embedding": table[[*rows, -1]]}
    else:
        weights["step2"]["bias"] = weights["step2"]["bias"] + table[-1]
    return weights


def _identity(class_name: str) -> str:
    """Strips the words from a WordNet id, which names the same class without them."""
    return class_name.partition(", ")[0] if re.match(r"n\d{8}, ", class_name) else class_name
