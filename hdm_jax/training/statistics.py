"""What a run measures of its data before it starts: the units and the spectrum."""

import dataclasses
import math
from typing import Any

import numpy as np
from ml_collections import FrozenConfigDict

from hdm_jax import devices
from hdm_jax.config.degradation import degrades
from hdm_jax.data import Dataset
from hdm_jax.data.fields import measure_fields
from hdm_jax.diffusion.spectrum import Spectrum, measure_spectrum
from hdm_jax.errors import InputError, spell
from hdm_jax.model.spec import DOUBLER, FIRST, ModelSpec
from hdm_jax.training.examples import Batch, fixed_examples, spread_batch
from hdm_jax.training.stages import stage_batches

MAX_IMAGES, MIN_IMAGES = 4096, 64
MAX_VALUES = 2**27
PROVENANCE = "Drawn by an hdm-jax model that was trained on this source. These are not its data."


def data_units(config: FrozenConfigDict, dataset: Dataset) -> dict[str, Any]:
    """Measures the units of whatever is not a picture, as arguments of `build_spec`."""
    if degrades(config.degrade) and dataset.given_shape:
        raise InputError(
            "The data has given images of its own, and the degrade settings would make others. "
            f"Leave out {spell('given')}, or use a config without them."
        )
    units = given_units = None
    if config.data.standardise or dataset.given_is_vector:
        batch = _measured_batch(dataset)
        if config.data.standardise:
            units = _from_first_host(measure_fields(batch["image"], _marked(dataset.metadata)))
        if dataset.given_shape:
            given_units = _from_first_host(measure_fields(batch["given"], dataset.given_metadata))
    if degrades(config.degrade):
        given_units = units
    given_units = given_units and dataclasses.replace(given_units, missing=None)
    return {"units": units, "given_shape": dataset.given_shape, "given_units": given_units}


def data_spectra(spec: ModelSpec, dataset: Dataset) -> dict[str, Spectrum]:
    """Measures each stage's spectrum, as arguments of `build_spec`. All hosts must call this."""
    batch = _measured_batch(dataset)
    if not spec.cascade:
        return {"spectrum": _spectrum(spec, batch)}
    batches, stages = stage_batches(spec, batch), spec.stages
    first, doubler = (_spectrum(stages[name], batches[name]) for name in (FIRST, DOUBLER))
    return {"spectrum": first, "doubler_spectrum": doubler}


def _spectrum(spec: ModelSpec, batch: Batch) -> Spectrum:
    u0, given, known = fixed_examples(spec, batch)
    found = measure_spectrum(
        u0 if known is None else np.where(known, u0, np.nan),
        spec.config.data.flip,
        given=given,
        periodic=spec.periodic,
        floor=spec.config.diffusion.power_floor,
    )
    return _from_first_host(found)


def _marked(metadata: dict[str, Any] | None) -> dict[str, Any] | None:
    """Adds a line of history, since results carry their source's attributes and its credit."""
    if not (metadata and metadata.get("attributes")):
        return metadata
    lines = (metadata["attributes"].get("history"), PROVENANCE)
    history = "\n".join(str(line) for line in lines if line)
    return metadata | {"attributes": metadata["attributes"] | {"history": history}}


def _measured_batch(dataset: Dataset) -> Batch:
    most = int(np.clip(MAX_VALUES // math.prod(dataset.shape), MIN_IMAGES, MAX_IMAGES))
    return spread_batch(dataset, most)


def _from_first_host(measured: Any) -> Any:
    """Replaces a dataclass's arrays by the first host's, since hosts could round differently."""
    arrays = {
        name: value for name, value in vars(measured).items() if isinstance(value, np.ndarray)
    }
    first = {name: np.asarray(devices.from_every_host(array)[0]) for name, array in arrays.items()}
    return dataclasses.replace(measured, **first)
