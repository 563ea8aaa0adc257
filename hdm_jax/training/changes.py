"""What may change when a run is resumed, and how two configs differ."""

import logging
from pathlib import Path

from ml_collections import FrozenConfigDict

from hdm_jax.checkpoints import Description
from hdm_jax.config import changed_fields, flatten, image_shape, resolve
from hdm_jax.config.cascade import DOUBLER_SAMPLING
from hdm_jax.config.images import READING_FIELDS
from hdm_jax.config.networks import EXECUTION
from hdm_jax.config.parts import IN_MEMORY
from hdm_jax.data import Dataset
from hdm_jax.errors import InputError, spell
from hdm_jax.model.spec import TrainingData
from hdm_jax.model.storage import check_own_network
from hdm_jax.progress import note

logger = logging.getLogger(__name__)

_FIXED = (
    *("seed", "heat.", "diffusion.", "degrade.", "model.", "doubler.", "train.optimiser"),
    *("data.image_size", "data.channels"),
)
# These choose the images. The data's fingerprint covers what they do, where there is one.
_SELECTION = tuple(f"data.{name}" for name in READING_FIELDS)
_SUBSET = tuple(
    f"data.{name}"
    for name in ("subset", "held_out", "hold_out", "subset_seed", "fit", "variables", "standardise")
)
# These say how a run is computed and watched, and leave no mark on its model.
_HARMLESS = (
    *EXECUTION,
    *_SELECTION,
    *("data.source", "train.init_from", "train.steps", "custom."),
    *("train.accumulate", "train.device_batch", "train.shard_weights", "train.keep_checkpoints"),
    *("train.log_every", "train.checkpoint_every", "train.sample_every", "train.grid_images"),
    *("train.validate_every", "train.validation_images"),
)


def check_same_run(
    workdir: Path, stored: Description, wanted: Description, dataset: Dataset, is_finished: bool
) -> None:
    """Refuses to resume a run with other data, or with settings that could not take effect."""
    check_own_network(workdir, stored.network, wanted.network)
    changes = changed_settings(resolve(stored.config), resolve(wanted.config))
    refused = [
        line
        for name, line in changes.items()
        if name.startswith(_FIXED) and name not in (*EXECUTION, *DOUBLER_SAMPLING)
    ]
    advice = f"Put them back to resume it, or choose another {spell('workdir')}."
    if other_data := _other_data(stored, dataset, changes):
        refused += other_data
        advice += (
            " To go on with the new data, fine-tune its model there, with "
            f"{spell('train.init_from', str(workdir))}."
        )
    if refused:
        raise InputError(f"{workdir} holds a run with other settings:{listed(refused)}\n{advice}")
    for units, metadata in (
        (stored.units, dataset.metadata),
        (stored.given_units if dataset.given_shape else None, dataset.given_metadata),
    ):
        if units:
            units.check_same(metadata)
    idle = [line for name, line in changes.items() if not name.startswith(_HARMLESS)]
    if is_finished and idle:
        raise InputError(
            f"The run in {workdir} has finished, so these settings would have no effect:"
            f"{listed(idle)}\nRaise {spell('train.steps')} to train on with them, or choose "
            f"another {spell('workdir')}."
        )
    if changes:
        note(logger, f"Changed since the checkpoint:{listed(list(changes.values()))}")


def _other_data(stored: Description, dataset: Dataset, changes: dict[str, str]) -> list[str]:
    """Returns a line for each sign that a run's training set is not what it was."""
    difference = TrainingData(stored.data_fingerprint, stored.image_count).difference(dataset)
    # The words that follow a WordNet id do not make it another class.
    before, now = ([n.partition(", ")[0] for n in each.class_names] for each in (stored, dataset))
    if before and before != now:
        difference = difference or "it has other classes than before"
    if not difference:
        # Without a fingerprint, only the settings can show that other images were chosen.
        unchecked = () if stored.data_fingerprint else _SUBSET
        return [line for name, line in changes.items() if name in unchecked]
    lines = [line for name, line in changes.items() if name in ("data.source", *_SELECTION)]
    lines.append(f"data.source: {difference}")
    if stored.config["data"]["source"] == IN_MEMORY:
        lines.append(f"Its images were given as {spell('data')}.")
    return lines


def changed_settings(old: FrozenConfigDict, new: FrozenConfigDict) -> dict[str, str]:
    """Returns a line for each field that differs. The sizes 32 and (32, 32) count as the same."""
    before, after = (
        flatten(config) | {"data.image_size": image_shape(config)[:2]} for config in (old, new)
    )
    return changed_fields(before, after)


def listed(lines: list[str]) -> str:
    """Joins the lines as an indented list."""
    return "".join(f"\n  {line}" for line in lines)
