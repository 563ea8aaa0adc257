"""The runs behind a study. Every study in one work folder shares them."""

import json
import logging
from pathlib import Path

import numpy as np
from ml_collections import FrozenConfigDict

from hdm_jax import checkpoints
from hdm_jax.checkpoints.migrations import current_config
from hdm_jax.config import changed_fields, flatten, resolve
from hdm_jax.data import Dataset
from hdm_jax.diffusion.bases import axis_boundaries
from hdm_jax.errors import InputError, spell
from hdm_jax.evaluation.studies.grids import Cell
from hdm_jax.files import replacing
from hdm_jax.model.spec import TrainingData
from hdm_jax.training.starting import latest_checkpoint

logger = logging.getLogger(__name__)

BASE, RUNS, SCORES = "base.json", "arms", "scores"
# The names in a work folder that a study's own folder must not take.
RESERVED = (BASE, RUNS, SCORES, ".lock")
# These may differ between the studies of one folder, so each table states them.
REPORTED = ("seed", "heat.", "sample.")
# Changing these leaves the runs comparable. The images are compared by their fingerprint.
_FREE = (
    *REPORTED,
    "data.source",
    "data.tfds_dir",
    "data.manual_dir",
    "train.steps",
    "train.log_every",
    "train.validate_every",
    "train.validation_images",
    "train.checkpoint_every",
    "train.keep_checkpoints",
    "train.sample_every",
    "train.grid_images",
)


def run_config(base: FrozenConfigDict, cell: Cell, seed: int) -> FrozenConfigDict:
    """Returns the config of the run behind `cell`: the base, with another heat and seed."""
    fields = base.to_dict() | {"seed": seed}
    fields["heat"] |= cell.heat
    heat = fields["heat"]
    if not (np.any(heat["K"]) and heat["steps"]):
        # Every way of writing DDPM is one run, but periodic edges also shape the network.
        is_periodic = "periodic" in axis_boundaries(heat["boundary"])
        fields["heat"] = {"K": 0.0} | ({"boundary": heat["boundary"]} if is_periodic else {})
    return resolve(fields)


def reported_settings(base: FrozenConfigDict) -> str:
    """Lists the settings that may differ between the studies of one folder."""
    fields = flatten(base).items()
    return ", ".join(f"{name}={value}" for name, value in fields if name.startswith(REPORTED))


def run_folder(workdir: Path, config: FrozenConfigDict) -> Path:
    """Returns a run's work folder, which is named after its heat and its seed."""
    heat = config.heat
    K, boundary = ("x".join(map(str, np.ravel(v))) for v in (np.float64(heat.K), heat.boundary))
    parts = [f"K{K}", f"theta{float(heat.theta)}", f"T{float(heat.steps)}"]
    parts += [boundary] + ["random"] * heat.random_basis
    parts += [] if heat.max_gain is None else [f"gain{float(heat.max_gain)}"]
    if not heat.K:
        parts = ["ddpm"] + [boundary] * ("periodic" in boundary)
    return workdir / RUNS / "_".join(parts) / f"seed{config.seed}"


def stored_base(workdir: Path) -> FrozenConfigDict | None:
    """Reads the base config of the studies in `workdir`, if there are any."""
    path = workdir / BASE
    return resolve(current_config(json.loads(path.read_bytes()))) if path.exists() else None


def keep_runs_comparable(
    workdir: Path, base: FrozenConfigDict, dataset: Dataset | None = None
) -> None:
    """Stores the base config, unless earlier runs were trained differently or on other data."""
    runs = {
        run: steps for run in workdir.glob(f"{RUNS}/*/*") if (steps := checkpoints.saved_steps(run))
    }
    trained = [steps[-1] for steps in runs.values()]
    if trained and (stored := stored_base(workdir)):
        before = flatten(stored)
        changes = changed_fields(before, flatten(base))
        changed = [f"\n  {line}" for name, line in changes.items() if not name.startswith(_FREE)]
        if max(trained) > base.train.steps:
            changed.append(f"\n  train.steps: reached {max(trained)}, now {base.train.steps}")
        if not changed and dataset and (checkpoint := latest_checkpoint(min(runs))):
            earlier = checkpoint.description
            known = TrainingData(earlier.data_fingerprint, earlier.image_count)
            changed += [f"\n  data.source: {text}" for text in [known.difference(dataset)] if text]
        if changed:
            raise InputError(
                f"{workdir} holds runs with other settings:{''.join(changed)}\n"
                f"Put them back, or choose another {spell('workdir')}."
            )
        if other := [f"\n  {line}" for name, line in changes.items() if name.startswith(REPORTED)]:
            logger.warning(
                f"This study's tables and plots will be for the new settings:{''.join(other)}\n"
                "Earlier scores are kept, and running with the old settings reports them again."
            )
    with replacing(workdir / BASE) as file:
        file.write(json.dumps(base.to_dict(), indent=2).encode())
