"""A weights-only model: one `.npz` file, with the description as JSON and an array per weight."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from hdm_jax.checkpoints.description import Description
from hdm_jax.checkpoints.failures import DamageError, read_patiently
from hdm_jax.errors import InputError
from hdm_jax.files import replacing


def write_export(path: Path, description: Description, weights: Any) -> None:
    record = np.frombuffer(json.dumps(description.to_record()).encode(), np.uint8)
    arrays = flatten_dict({"description": record, "weights": weights}, sep="/")
    with replacing(path) as file:
        np.savez_compressed(file, **arrays)


def read_export(path: Path) -> tuple[Description, Any]:
    try:
        return read_patiently(path, _read)
    except DamageError as error:
        raise InputError(
            f"{path} is damaged, or is not an exported model ({error}). Give a work folder, or a "
            "file written by `hdm-jax export`."
        ) from error


def _read(path: Path) -> tuple[Description, Any]:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        description = Description.from_record(json.loads(bytes(archive["description"])), path)
        return description, unflatten_dict(dict(archive), sep="/")["weights"]
