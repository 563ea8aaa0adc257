"""The only code that knows the stored formats, which docs/checkpoints.md sets out."""

from hdm_jax.checkpoints.description import FORMAT_VERSION, Description
from hdm_jax.checkpoints.exports import read_export, write_export
from hdm_jax.checkpoints.folders import FOLDER, kept_step, saved_steps, set_aside, step_folder
from hdm_jax.checkpoints.runs import Checkpoint, Saver, read_latest, readable
from hdm_jax.checkpoints.trees import MismatchError, check_fit

__all__ = [
    "FOLDER",
    "FORMAT_VERSION",
    "Checkpoint",
    "Description",
    "MismatchError",
    "Saver",
    "check_fit",
    "kept_step",
    "read_export",
    "read_latest",
    "readable",
    "saved_steps",
    "set_aside",
    "step_folder",
    "write_export",
]
