"""Where a run starts: its latest checkpoint, another model's weights, or the seed."""

import dataclasses
import functools
import logging
from pathlib import Path
from typing import Any, NamedTuple

import jax

from hdm_jax import checkpoints, devices
from hdm_jax.checkpoints import finished
from hdm_jax.config import resolve
from hdm_jax.data import Dataset
from hdm_jax.errors import InputError, spell
from hdm_jax.model.spec import ModelSpec, Weights
from hdm_jax.model.storage import described
from hdm_jax.progress import note
from hdm_jax.training.changes import check_same_run
from hdm_jax.training.finetuning import weights_to_tune
from hdm_jax.training.optimisers import decay_start
from hdm_jax.training.state import TrainState, arrays_of, init_state, shardings, with_float32_ema

logger = logging.getLogger(__name__)


def stored_trees(state: TrainState) -> dict[str, Any]:
    """Splits a state into the trees of a checkpoint. `load` reads only the one with the average."""
    rest = {"step": state.step, "weights": state.weights, "optimiser": state.optimiser}
    if state.float32_ema:
        rest["float32_ema"] = state.float32_ema
    return {"ema": state.ema, "training": rest}


def trees_to_read(layout: TrainState, stored: checkpoints.Description) -> dict[str, Any]:
    """Returns the layout of the trees that a checkpoint with this description holds."""
    if not stored.has_float32_ema:
        layout = dataclasses.replace(layout, float32_ema=None)
    return stored_trees(layout)


def restored_state(layout: TrainState, trees: dict[str, Any]) -> TrainState:
    """Joins the trees of a checkpoint into a state."""
    state = dataclasses.replace(layout, ema=trees["ema"], **trees["training"])
    return state if "float32_ema" in trees["training"] else with_float32_ema(state)


def latest_checkpoint(workdir: Path) -> checkpoints.Checkpoint | None:
    """Reads the step and the description of the run in `workdir`, if there is one."""
    if not checkpoints.saved_steps(workdir):
        return None
    return checkpoints.read_latest(workdir, lambda _: {})


class Start(NamedTuple):
    """The state from which a run continues.

    Attributes:
      went_back_to: The step at which an earlier decay of the rate began, if the run undoes it.
      has_decayed: Whether the state was trained with a falling rate.
      finished_step: The step of the finished model that the run leaves behind by going back.
    """

    state: TrainState
    went_back_to: int | None = None
    has_decayed: bool = False
    finished_step: int | None = None


def find_start(
    workdir: Path, checkpoint: checkpoints.Checkpoint | None, layout: TrainState, dataset: Dataset
) -> Start:
    """Restores the run in `workdir`, if its settings and data allow, or else begins a new one."""
    now = layout.spec.config.train
    if checkpoint is None:
        return Start(first_state(layout, weights_to_tune(layout.spec) if now.init_from else None))

    waiting = finished.waiting_step(workdir)
    latest, stored, _ = checkpoint
    check_same_run(
        workdir, stored, described(layout.spec), dataset, is_finished=latest >= now.steps
    )
    is_called_off = waiting and now.steps <= waiting
    if waiting and is_called_off:
        devices.wait_for_every_host()
        if devices.is_first_host():
            finished.put_back(workdir, waiting)
        devices.wait_for_every_host()

    before = resolve(stored.config).train
    is_new_schedule = (decay_start(before), before.steps) != (decay_start(now), now.steps)
    if is_new_schedule and 0 < decay_start(before) < latest < now.steps and not is_called_off:
        target = max(checkpoints.kept_step(workdir) or 0, decay_start(before))
        step, _, trees = _read_before_decay(workdir, layout, target)
        note(logger, f"Resuming from step {step:,}, before the rate decayed.")
        leaves_finished = step < latest and latest >= before.steps
        return Start(
            restored_state(layout, trees), target, False, latest if leaves_finished else None
        )
    step, _, trees = checkpoints.read_latest(workdir, functools.partial(trees_to_read, layout))
    finished_at = f"The run finished at step {step:,}. Raise {spell('train.steps')} to train on."
    note(logger, finished_at if step >= now.steps else f"Resuming from step {step:,}.")
    return Start(restored_state(layout, trees), has_decayed=step > decay_start(before))


def first_state(layout: TrainState, weights: Weights | None = None) -> TrainState:
    """Makes the state before the first step on the devices, from `weights` or from the seed."""
    start = jax.jit(_first_arrays, static_argnums=2, out_shardings=shardings(arrays_of(layout)))
    arrays = start(layout.spec.without_record(), weights, layout.own_optimiser)
    return dataclasses.replace(arrays, spec=layout.spec)


def _first_arrays(spec: ModelSpec, *rest: Any) -> TrainState:
    return arrays_of(init_state(spec, *rest))


def _read_before_decay(workdir: Path, layout: TrainState, step: int) -> checkpoints.Checkpoint:
    """Reads the checkpoint of `step`, or an earlier one, from which the same steps follow."""
    targets = functools.partial(trees_to_read, layout)
    found = next(checkpoints.readable(workdir, targets, at_most=step), None)
    if found and found.step == step:
        return found
    fault = "damaged" if step in checkpoints.saved_steps(workdir) else "missing"
    problem = f"The checkpoint of step {step:,}, from before the rate decayed, is {fault}."
    if found:
        logger.warning(f"{problem} The steps after {found.step:,} are taken again.")
        return found
    sound = sorted(checkpoint.step for checkpoint in checkpoints.readable(workdir, targets))
    raise InputError(
        f"{problem} Those of steps {sound} are sound, and were trained with a falling rate. To "
        f"extend the run from one of them, create the empty file "
        f"{workdir / checkpoints.FOLDER}/STEP.keep and run again. Or fine-tune the model in "
        f"another {spell('workdir')}, with {spell('train.init_from', str(workdir))}."
    )
