"""The only code that knows the stored formats, which docs/checkpoints.md sets out."""

from hdm_jax.checkpoints.description import FORMAT_VERSION, Description
from hdm_jax.checkpoints.exports import read_export, write_export
from hdm_jax.checkpoints.runs import FOLDER, Checkpoint, Saver, read_latest, saved_steps

__all__ = [
    "FOLDER",
    "FORMAT_VERSION",
    "Checkpoint",
    "Description",
    "Saver",
    "read_export",
    "read_latest",
    "saved_steps",
    "write_export",
]
