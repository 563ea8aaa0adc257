"""Opening and exporting models."""

import os
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax import checkpoints, devices
from hdm_jax.config import resolve
from hdm_jax.errors import InputError, check_choice
from hdm_jax.files import local_path
from hdm_jax.model.params import ModelSpec, Params, check_params

BUNDLED = {"fashion_mnist": Path(__file__).parents[1] / "bundled" / "fashion_mnist.npz"}


def load(workdir: str | os.PathLike[str]) -> Params:
    """Opens the latest checkpoint in a work folder, or a file written by `export`.

    "fashion_mnist" is the bundled model, unless a run or a file of yours has that path.
    """
    path = local_path(workdir)
    if str(path) in BUNDLED and not (path.is_file() or checkpoints.saved_steps(path)):
        path = BUNDLED[str(path)]
    elif not path.exists() and (close := get_close_matches(str(path).lower(), BUNDLED, 1, 0.9)):
        raise FileNotFoundError(f"There is no model at {path}. The bundled one is {close[0]!r}.")
    return _load_export(path) if path.is_file() else _load_run(path)


def export(
    params: Params, path: str | os.PathLike[str], dtype: str = "float32", *, overwrite: bool = False
) -> None:
    """Writes the weights and their description as one file, which `load` opens.

    "float16" halves the file, and rounds each weight to three digits.
    """
    check_params(params)
    check_choice("dtype", dtype, ("float32", "float16"))
    if local_path(path).exists() and not overwrite:
        raise InputError(f"{path} already exists. Name a new file, or pass overwrite=True.")
    with np.errstate(over="ignore"):
        weights = jax.tree.map(lambda weight: np.asarray(weight).astype(dtype), params.weights)
    if not all(np.isfinite(weight).all() for weight in jax.tree.leaves(weights)):
        raise InputError(f"Some weights are not finite in {dtype}. Export them as float32.")
    description = checkpoints.Description(params.config.to_dict(), params.class_names)
    checkpoints.write_export(local_path(path), description, weights)


def _spec(description: checkpoints.Description) -> ModelSpec:
    return ModelSpec(resolve(description.config), description.class_names)


def _load_run(workdir: Path) -> Params:
    def targets(description: checkpoints.Description) -> dict[str, Any]:
        # One host needs only one copy. Several must all take part in the reading.
        sharding = devices.replicated(devices.make_mesh(1 if jax.process_count() == 1 else None))
        shapes = _spec(description).weight_shapes
        return {"ema": jax.tree.map(lambda shape: shape.update(sharding=sharding), shapes)}

    checkpoint = checkpoints.read_latest(workdir, targets)
    return Params(devices.release(checkpoint.trees["ema"]), _spec(checkpoint.description))


def _load_export(path: Path) -> Params:
    description, weights = checkpoints.read_export(path)
    spec = _spec(description)
    if jax.tree.map(np.shape, weights) != jax.tree.map(np.shape, spec.weight_shapes):
        raise InputError(f"The weights in {path} do not fit its own config. Export it again.")
    return Params(jax.tree.map(lambda w: jax.device_put(w.astype(jnp.float32)), weights), spec)
