"""What a run measures of its data before it starts: the units and the spectrum."""

import dataclasses
import math
from typing import Any

import numpy as np

from hdm_jax import devices
from hdm_jax.config.degradation import degraded_shape, degrades
from hdm_jax.data import Dataset
from hdm_jax.data.fields import Fields, measure_fields
from hdm_jax.diffusion.spectrum import Spectrum, measure_spectrum
from hdm_jax.errors import InputError, spell
from hdm_jax.model.params import ModelSpec
from hdm_jax.training.examples import Batch, fixed_examples, spread_batch

MAX_IMAGES, MIN_IMAGES = 4096, 64
MAX_VALUES = 2**27


def with_data_units(spec: ModelSpec, dataset: Dataset) -> ModelSpec:
    """Adds the shape of the given images, and the units of whatever is not a picture."""
    degrade, are_fields = spec.config.degrade, spec.config.data.standardise
    given_shape = dataset.given_shape
    if degrades(degrade) and given_shape:
        raise InputError(
            "The data has given images of its own, and the degrade settings would make others. "
            f"Leave out {spell('given')}, or use a config without them."
        )
    units, given_units = spec.units, spec.given_units
    if are_fields or dataset.given_is_vector:
        batch = _measured_batch(dataset)
        if are_fields:
            units = given_units = _from_first_host(measure_fields(batch["image"], dataset.metadata))
        if given_shape:
            given_units = _from_first_host(measure_fields(batch["given"], dataset.given_metadata))
    if degrades(degrade):
        given_shape = degraded_shape(degrade, spec.image_shape)
    if not given_shape:
        given_units = spec.given_units
    elif isinstance(given_units, Fields):
        given_units = dataclasses.replace(given_units, missing=None)
    return dataclasses.replace(spec, units=units, given_shape=given_shape, given_units=given_units)


def data_spectrum(spec: ModelSpec, dataset: Dataset) -> Spectrum:
    """Measures the spectrum in the model's units. All hosts must call this together."""
    u0, given, known = fixed_examples(spec, _measured_batch(dataset))
    found = measure_spectrum(
        u0 if known is None else np.where(known, u0, np.nan),
        spec.config.data.flip,
        given=given,
        periodic=spec.periodic,
        floor=spec.config.diffusion.power_floor,
    )
    return _from_first_host(found)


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
