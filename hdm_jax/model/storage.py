"""Opening and exporting models."""

import functools
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hdm_jax import checkpoints, devices
from hdm_jax.checkpoints.diffusers import Scheduler, write_pipeline
from hdm_jax.config import replaced, resolve
from hdm_jax.config.networks import DTYPES
from hdm_jax.config.parts import Parts, built
from hdm_jax.data.fields import Fields
from hdm_jax.diffusion.preconditioning.interface import checked_preconditioning
from hdm_jax.errors import InputError, check_choice, check_integer, spell
from hdm_jax.files import local_path
from hdm_jax.model.building import build_spec
from hdm_jax.model.finding import locate
from hdm_jax.model.kernels import suited_to_machine
from hdm_jax.model.params import Params, check_params
from hdm_jax.model.spec import ModelSpec, TrainingData
from hdm_jax.networks import as_network

FORMATS = ("npz", "diffusers")

SpecMaker = Callable[[checkpoints.Description], ModelSpec]


def load(
    source: str | os.PathLike[str] | None = None,
    network: Any = None,
    *,
    preconditioning: Any = None,
    step: int | None = None,
    dtype: str | None = None,
    cudnn_attention: bool | None = None,
    scheduler: Scheduler | None = None,
    workdir: str | os.PathLike[str] | None = None,
) -> Params:
    """Opens a model. Nothing that the model names is ever imported or run.

    Args:
      source: A run's work folder, a file written by `export`, a bundled model ("cats",
        "cifar10", "fashion_mnist" or "enlarge2"), or a folder or a Hugging Face name, such as
        "google/ddpm-cifar10-32", that holds an export or a diffusers model. A run or a file of
        yours with such a name comes first.
      network: The Flax module, if the model was trained with one of your own, or a function that
        makes it from the stored config.
      preconditioning: Your own, if the model was trained with one.
      step: Which of a work folder's checkpoints to open. The default is the latest that is whole.
      dtype: "float32" or "bfloat16" for the activations, in place of the stored choice.
      cudnn_attention: Whether to use cuDNN's flash attention, in place of the stored choice.
      scheduler: For a diffusers model, the noise schedule that it was trained with: a dict of its
        scheduler's settings, or the path of a `scheduler_config.json`. A `checkpoint-N` needs it.
      workdir: Another name for `source`.

    Returns:
      The averaged weights, with all that is needed to use them.

    Example:
      >>> load("fashion_mnist", dtype="bfloat16").config.model.dtype
      'bfloat16'
    """
    source = workdir if source is None else source
    if dtype is not None:
        check_choice("dtype", dtype, DTYPES)
    asked = {"model.dtype": dtype, "model.cudnn_attention": cudnn_attention}
    changes = {name: value for name, value in asked.items() if value is not None}
    path, pipeline = locate(source, step, scheduler)
    parts = Parts(network=network, preconditioning=preconditioning)
    make_spec = functools.partial(_spec, path, parts, changes)
    if not (pipeline or path.is_file()):
        return _load_run(path, make_spec, step)
    if step is not None:
        raise InputError(f"{source} is one set of weights, so it has no {spell('step')} to choose.")
    if not pipeline:
        return _load_export(path, make_spec)
    spec = make_spec(pipeline.description)
    return Params(jax.device_put(pipeline.read_weights(spec.weight_shapes)), spec)


def export(
    params: Params,
    path: str | os.PathLike[str],
    dtype: str = "float32",
    *,
    format: str = "npz",
    overwrite: bool = False,
) -> None:
    """Writes the weights and their description, which `load` opens.

    Args:
      params: The model.
      path: The `.npz` file to write, or the folder for a pipeline.
      dtype: "float32", or "float16", which halves the file and rounds each weight to three digits.
      format: "npz" for one file, or "diffusers" for a `DDPMPipeline`, which can hold only an
        unconditional U-Net without heat. The error lists whatever stands in the way.
      overwrite: Whether to replace the file, or the pipeline's files, if they are there.

    Example:
      >>> export(load("fashion_mnist"), "garments.npz", "float16")
      >>> load("garments.npz").image_shape
      (28, 28, 1)
    """
    check_params(params)
    check_choice("dtype", dtype, ("float32", "float16"))
    check_choice("format", format, FORMATS)
    path, is_folder = local_path(path), format == "diffusers"
    if path.exists() and path.is_dir() != is_folder:
        kind = "folder" if is_folder else "file"
        raise InputError(f"{path} already exists, and is not a {kind}. Name a new {kind}.")
    if holds_files(path) and not overwrite:
        raise InputError(f"{path} already exists. Choose a new name, or pass overwrite=True.")
    with np.errstate(over="ignore"):
        weights = jax.tree.map(lambda weight: np.asarray(weight).astype(dtype), params.weights)
    if not all(np.isfinite(weight).all() for weight in jax.tree.leaves(weights)):
        raise InputError(f"Some weights are not finite in {dtype}. Export them as float32.")
    if is_folder:
        spec = params.spec
        spec.refuse_cascade("A diffusers pipeline")
        if spec.given_shape or spec.config.diffusion.trained_heat or isinstance(spec.units, Fields):
            raise InputError(
                "diffusers' pipelines have no given images, units or adapted heat, and this model "
                f"has one of them. Give {spell('format', 'npz')}."
            )
        write_pipeline(path, params.config, weights)
    else:
        checkpoints.write_export(path, described(params.spec), weights)


def holds_files(path: Path) -> bool:
    """Returns whether a path is a file, or a folder with one somewhere inside."""
    return path.is_file() or any(inner.is_file() for inner in path.rglob("*"))


def described(spec: ModelSpec) -> checkpoints.Description:
    record = spec.record
    return checkpoints.Description(
        spec.config.to_dict(),
        spec.class_names,
        *record.trained_on,
        spectrum=spec.spectrum,
        network=record.network.name if record.network else None,
        preconditioning=type(record.preconditioning).__name__ if record.preconditioning else None,
        operator=record.operator,
        units=spec.units if isinstance(spec.units, Fields) else None,
        given_shape=spec.given_shape,
        given_units=spec.given_units if isinstance(spec.given_units, Fields) else None,
        doubler_spectrum=spec.cascade.doubler.spectrum if spec.cascade else None,
        temperature=record.temperature,
    )


def measured(stored: checkpoints.Description) -> dict[str, Any]:
    """Returns what a stored model measured of its data, as arguments of `build_spec`."""
    names = ("spectrum", "units", "given_shape", "given_units", "doubler_spectrum", "temperature")
    return {name: getattr(stored, name) for name in names}


def check_own_preconditioning(path: Path | str, stored: str | None, own: Any) -> None:
    """Requires a preconditioning of the user's own if, and only if, the model was trained so."""
    if stored and own is None:
        raise InputError(
            f"{path} was trained with a preconditioning of its author's own, {stored:.300}. Give "
            f"it as {spell('preconditioning')}."
        )
    if own is not None and not stored:
        raise InputError(
            f"{path} has a shipped preconditioning. Leave out {spell('preconditioning')}."
        )
    if stored and stored != (name := type(own).__name__):
        warnings.warn(f"{path} was trained with {stored}, and is given {name}.", stacklevel=2)


def check_own_network(path: Path, stored: str | None, given: str | None) -> None:
    """Compares networks by name alone. Whether the weights fit is checked when they are read."""
    if stored and not given:
        raise InputError(
            f"{path} was trained with a network of its author's own, {stored:.300}. Give that "
            f"module as {spell('network')}."
        )
    if given and not stored:
        raise InputError(f"{path} has one of the shipped networks. Leave out {spell('network')}.")
    # A class may have gained attributes since.
    if not set(re.findall(r"[^(), ]+", stored or "")) <= set(re.findall(r"[^(), ]+", given or "")):
        warnings.warn(f"{path} was trained with {stored}, and is given {given}.", stacklevel=2)


def _spec(
    path: Path, parts: Parts, changes: dict[str, Any], stored: checkpoints.Description
) -> ModelSpec:
    config = suited_to_machine(replaced(resolve(stored.config), changes))
    network = None if parts.network is None else as_network(built(parts.network, config))
    check_own_network(path, stored.network, network.name if network else None)
    preconditioning = checked_preconditioning(built(parts.preconditioning, config))
    check_own_preconditioning(path, stored.preconditioning, preconditioning)
    return build_spec(
        config,
        stored.class_names,
        network=network,
        operator=stored.operator,
        preconditioning=preconditioning,
        trained_on=TrainingData(stored.data_fingerprint, stored.image_count),
        **measured(stored),
    )


def _load_run(workdir: Path, make_spec: SpecMaker, step: int | None) -> Params:
    if step is not None:
        check_integer("step", step, 1)
        if (steps := checkpoints.saved_steps(workdir)) and step not in steps:
            raise InputError(f"{workdir} has no checkpoint at step {step}. It has {steps}.")
    specs = []

    def targets(description: checkpoints.Description) -> dict[str, Any]:
        # One host needs only one copy. Several must all take part in the reading.
        sharding = devices.replicated(devices.make_mesh(1 if jax.process_count() == 1 else None))
        specs.append(make_spec(description))
        return {"ema": jax.tree.map(lambda s: s.update(sharding=sharding), specs[-1].weight_shapes)}

    checkpoint = checkpoints.read_latest(workdir, targets, at_most=step)
    return Params(devices.release(checkpoint.trees["ema"]), specs[-1])


def _load_export(path: Path, make_spec: SpecMaker) -> Params:
    description, weights = checkpoints.read_export(path)
    spec = make_spec(description)
    # An export has one type throughout, whatever the types of the network's weights.
    stored_type = jax.tree.leaves(weights)[0].dtype
    wanted = jax.tree.map(lambda shape: shape.update(dtype=stored_type), spec.weight_shapes)
    checkpoints.check_fit(path, weights, wanted)
    typed = jax.tree.map(lambda w, shape: w.astype(shape.dtype), weights, spec.weight_shapes)
    return Params(jax.device_put(typed), spec)
