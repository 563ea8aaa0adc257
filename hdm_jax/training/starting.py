"""Where a run starts: its latest checkpoint, another model's weights, or the seed."""

import dataclasses
import logging
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import FrozenConfigDict

from hdm_jax import checkpoints, devices
from hdm_jax.config import changed_fields, flatten, image_shape, resolve
from hdm_jax.config.images import READING_FIELDS
from hdm_jax.config.networks import EXECUTION
from hdm_jax.config.parts import IN_MEMORY
from hdm_jax.errors import InputError
from hdm_jax.model.params import ModelSpec, Variant, Weights
from hdm_jax.model.storage import check_own_network, load
from hdm_jax.progress import note
from hdm_jax.spelling import spell
from hdm_jax.training.optimisers import decay_start
from hdm_jax.training.state import TrainState, init_state, shardings

logger = logging.getLogger(__name__)

_FIXED = (
    *("seed", "heat.", "diffusion.", "model.", "train.optimiser"),
    *("data.image_size", "data.channels"),
)
# The data's fingerprint covers what these do.
_SELECTION = tuple(f"data.{name}" for name in ("source", *READING_FIELDS))


def stored_trees(state: TrainState) -> dict[str, Any]:
    """The average is a tree of its own, so that `load` reads a quarter of a checkpoint."""
    rest = {"step": state.step, "weights": state.weights, "optimiser": state.optimiser}
    return {"ema": state.ema, "training": rest}


def stored_description(workdir: Path) -> checkpoints.Description | None:
    if not checkpoints.saved_steps(workdir):
        return None
    return checkpoints.read_latest(workdir, lambda _: {}).description


class Start(NamedTuple):
    """`fork` is set if the run went back to it, and `has_decayed` if its rate has begun to fall."""

    state: TrainState
    fork: int | None = None
    has_decayed: bool = False


def starting_state(
    workdir: Path, layout: TrainState, description: checkpoints.Description
) -> TrainState:
    return find_start(workdir, layout, description).state


def find_start(
    workdir: Path,
    layout: TrainState,
    description: checkpoints.Description,
    misreadings: tuple[str, ...] = (),
) -> Start:
    """`misreadings` say how the first release read this run's data differently."""
    spec = layout.spec
    if not checkpoints.saved_steps(workdir):
        weights = weights_to_tune(spec) if spec.config.train.init_from else None
        generic = dataclasses.replace(layout, spec=spec.generic)
        start = jax.jit(_first_state, static_argnums=(0, 3), out_shardings=shardings(generic))
        state = start(spec.generic, spec.variant, weights, layout.own_optimiser)
        return Start(dataclasses.replace(state, spec=spec))

    latest, stored, _ = checkpoints.read_latest(workdir, lambda _: {})
    _check_same_run(workdir, stored, description, misreadings)
    before, now = resolve(stored.config).train, spec.config.train
    is_new_course = (decay_start(before), before.steps) != (decay_start(now), now.steps)
    goes_back = is_new_course and decay_start(before) < latest < now.steps
    fork = checkpoints.kept_step(workdir) if goes_back else None
    step, _, trees = checkpoints.read_latest(workdir, lambda _: stored_trees(layout), at_most=fork)
    note(logger, f"Resuming from step {step:,}{', before the rate decayed' if fork else ''}.")
    state = dataclasses.replace(layout, ema=trees["ema"], **trees["training"])
    return Start(state, fork, not fork and step > decay_start(before))


def _first_state(spec: ModelSpec, variant: Variant, *given: Any) -> TrainState:
    return dataclasses.replace(init_state(spec.given(variant), *given), spec=spec)


def _check_same_run(
    workdir: Path,
    stored: checkpoints.Description,
    wanted: checkpoints.Description,
    misreadings: tuple[str, ...],
) -> None:
    check_own_network(workdir, stored.network, wanted.network)
    changes = _changes(resolve(stored.config), resolve(wanted.config))
    refused = [
        change
        for name, change in changes.items()
        if name.startswith(_FIXED) and name not in EXECUTION
    ]
    if stored.data_fingerprint != wanted.data_fingerprint:
        selection = [changes[name] for name in _SELECTION if name in changes]
        refused += selection or ["data.source: it gives other images or labels than before"]
        if stored.config["data"]["source"] == IN_MEMORY:
            refused.append(f"Its images were given as {spell('data')}.")
        if "colour_profiles" not in stored.config["data"]:  # Only the first release lacks it.
            refused += misreadings
    if refused:
        raise InputError(
            f"{workdir} holds a run with other settings:{_listed(refused)}\n"
            f"Put them back to resume it, or choose another {spell('workdir')}."
        )
    if changes:
        note(logger, f"Changed since the checkpoint:{_listed(list(changes.values()))}")


def weights_to_tune(spec: ModelSpec) -> Weights:
    """The weights of `train.init_from`, with the label embedding fitted to this run's classes."""
    source, own = spec.config.train.init_from, spec.own_network
    model = spec.config.model
    base = load(source, own.module if own else None, dtype=model.dtype, cudnn_attention=False)
    free = (*EXECUTION, "model.dropout", "model.conditional")
    shaping = ("data.channels", "diffusion.preconditioning", *(() if own else ("model.",)))
    changes = _changes(base.config, spec.config).items()
    if refused := [line for name, line in changes if name.startswith(shaping) and name not in free]:
        raise InputError(
            f"train.init_from={source} is a different network:{_listed(refused)}\n"
            "Put these back to fine-tune it."
        )
    note(logger, f"Starting from the weights of {source}.")
    weights = jax.device_get(devices.release(base.weights))
    if own:  # Where it keeps its classes is its own affair.
        checkpoints.check_fit(Path(source), weights, spec.weight_shapes)
        return weights
    width = len(weights["step2"]["bias"])
    table = weights.pop("label", {"embedding": np.zeros((1, width), np.float32)})["embedding"]
    if spec.class_names:
        # A new class starts as "no class", which is the last row.
        known = {_identity(name): row for row, name in enumerate(base.class_names)}
        rows = [known.get(_identity(name), -1) for name in spec.class_names]
        weights["label"] = {"embedding": table[[*rows, -1]]}
    else:
        weights["step2"]["bias"] = weights["step2"]["bias"] + table[-1]
    return weights


def _identity(class_name: str) -> str:
    """A WordNet id is the same class with or without its words."""
    return class_name.partition(", ")[0] if re.match(r"n\d{8}, ", class_name) else class_name


def _changes(old: FrozenConfigDict, new: FrozenConfigDict) -> dict[str, str]:
    before, after = (
        flatten(config) | {"data.image_size": image_shape(config)[:2]} for config in (old, new)
    )
    return changed_fields(before, after)


def _listed(lines: list[str]) -> str:
    return "".join(f"\n  {line}" for line in lines)
