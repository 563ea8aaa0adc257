"""Where a run starts: its latest checkpoint, another model's weights, or the seed."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import FrozenConfigDict

from hdm_jax import checkpoints, devices
from hdm_jax.config import changed_fields, flatten, image_shape, resolve
from hdm_jax.errors import InputError
from hdm_jax.model.params import ModelSpec, Weights
from hdm_jax.model.storage import load
from hdm_jax.training.state import TrainState, init_state, shardings

logger = logging.getLogger(__name__)

# These change how the network is computed, and not what it is.
_EXECUTION = ("model.dtype", "model.remat", "model.cudnn_attention")
_SELECTION = ("data.source", "data.split", "data.subset", "data.held_out", "data.subset_seed")


def stored_trees(state: TrainState) -> dict[str, Any]:
    """The average is a tree of its own, so that `load` reads a quarter of a checkpoint."""
    rest = {"step": state.step, "weights": state.weights, "optimiser": state.optimiser}
    return {"ema": state.ema, "training": rest}


def starting_state(
    workdir: Path, layout: TrainState, description: checkpoints.Description
) -> TrainState:
    spec = layout.spec
    if not checkpoints.saved_steps(workdir):
        weights = _weights_to_tune(spec) if spec.config.train.init_from else None
        return jax.jit(init_state, static_argnums=0, out_shardings=shardings(layout))(spec, weights)

    def targets(stored: checkpoints.Description) -> dict[str, Any]:
        _check_same_run(workdir, stored, description)
        return stored_trees(layout)

    step, _, trees = checkpoints.read_latest(workdir, targets)
    logger.info(f"Resuming from step {step:,}.")
    return dataclasses.replace(layout, ema=trees["ema"], **trees["training"])


def _check_same_run(
    workdir: Path, stored: checkpoints.Description, wanted: checkpoints.Description
) -> None:
    changes = _changes(resolve(stored.config), resolve(wanted.config))
    fixed = ("seed", "heat.", "diffusion.", "model.", "data.image_size", "data.channels")
    refused = [
        change
        for name, change in changes.items()
        if name.startswith((*fixed, "data.value_range")) and name not in _EXECUTION
    ]
    if stored.data_fingerprint != wanted.data_fingerprint:
        selection = [changes[name] for name in _SELECTION if name in changes]
        refused += selection or ["data.source: its images or labels have changed"]
    if refused:
        raise InputError(
            f"{workdir} holds a run with other settings:{_listed(refused)}\n"
            "Put them back to resume it, or choose another --workdir."
        )
    if changes:
        logger.info(f"Changed since the checkpoint:{_listed(list(changes.values()))}")


def _weights_to_tune(spec: ModelSpec) -> Weights:
    """The weights of `train.init_from`, with the label embedding fitted to this run's classes."""
    base = load(spec.config.train.init_from)
    shaping = ("channels", "multipliers", "blocks", "attention_levels", "heads", "groups")
    names = ["data.channels", *(f"model.{name}" for name in shaping)]
    changes = _changes(base.config, spec.config)
    if refused := [changes[name] for name in names if name in changes]:
        raise InputError(
            f"train.init_from={spec.config.train.init_from} is a different network:"
            f"{_listed(refused)}\nPut these back to fine-tune it."
        )
    logger.info(f"Starting from the weights of {spec.config.train.init_from}.")
    weights = jax.device_get(devices.release(base.weights))
    width = len(weights["step2"]["bias"])
    table = weights.pop("label", {"embedding": np.zeros((1, width), np.float32)})["embedding"]
    if spec.class_names:
        # A new class starts as "no class", which is the last row.
        known = {name: row for row, name in enumerate(base.class_names)}
        weights["label"] = {"embedding": table[[*(known.get(c, -1) for c in spec.class_names), -1]]}
    else:
        weights["step2"]["bias"] = weights["step2"]["bias"] + table[-1]
    return weights


def _changes(old: FrozenConfigDict, new: FrozenConfigDict) -> dict[str, str]:
    before, after = (
        flatten(config) | {"data.image_size": image_shape(config)[:2]} for config in (old, new)
    )
    return changed_fields(before, after)


def _listed(lines: list[str]) -> str:
    return "".join(f"\n  {line}" for line in lines)
