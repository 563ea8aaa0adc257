"""From a config to the parts of a model. The config stops here, and is kept only as a record."""

import dataclasses
import math
from typing import Any

import numpy as np
from ml_collections import FrozenConfigDict

from hdm_jax.config import image_shape, replaced
from hdm_jax.config.cascade import doubler_fields, first_stage_fields
from hdm_jax.config.degradation import degraded_shape, degrades
from hdm_jax.config.images import CROP
from hdm_jax.config.parts import CUSTOM
from hdm_jax.data.codec import Codec
from hdm_jax.data.pictures.codec import Pictures
from hdm_jax.diffusion.bases import axis_boundaries
from hdm_jax.diffusion.degradation import Degradation
from hdm_jax.diffusion.levels import default_mean, noise_scale
from hdm_jax.diffusion.operator import HeatOperator, heat_operator, random_operator
from hdm_jax.diffusion.preconditioning import MEASURED, PRECONDITIONINGS, Preconditioning
from hdm_jax.diffusion.preconditioning.heat_adapter import HeatAdapter
from hdm_jax.diffusion.process import HeatProcess, heat_process
from hdm_jax.diffusion.scales import PLACE_CHANNELS
from hdm_jax.diffusion.spectrum import Periodic, Spectrum
from hdm_jax.errors import InputError, check_choice, spell
from hdm_jax.model.spec import (
    Cascade,
    Conditioning,
    ModelSpec,
    Optimisation,
    Record,
    Sampling,
    Shape,
)
from hdm_jax.networks import Network, as_network, shipped_network


def build_spec(
    config: FrozenConfigDict,
    class_names: tuple[str, ...] = (),
    *,
    spectrum: Spectrum | None = None,
    units: Codec | None = None,
    given_shape: Shape | None = None,
    given_units: Codec | None = None,
    doubler_spectrum: Spectrum | None = None,
    **recorded: Any,
) -> ModelSpec:
    """Builds a model from a resolved config and what was measured of its data.

    Without `units`, it is a model of pictures. The other keywords are the fields of `Record`.
    """
    record, shape = Record(config, **recorded), image_shape(config)
    if config.model.doublings:
        stage = replaced(config, first_stage_fields(config, shape))
        first = build_spec(stage, class_names, spectrum=spectrum)
        return dataclasses.replace(first, record=record, cascade=_cascade(config, doubler_spectrum))
    pictures = Pictures(config.data.value_range, config.data.colour_profiles)
    degradation = Degradation(**config.degrade) if degrades(config.degrade) else None
    given_shape = degraded_shape(config.degrade, shape) if degradation else given_shape
    conditioning = Conditioning(
        class_names, config.train.label_dropout, given_shape, given_units or pictures, degradation
    )
    rows, columns = axis_boundaries(config.heat.boundary)
    periodic = rows == "periodic", columns == "periodic"
    noise_mean = config.train.noise_mean
    if noise_mean is None:
        noise_mean = default_mean(shape) + math.log(noise_scale(spectrum))
    return ModelSpec(
        process=_process(config, record.operator),
        seed=np.uint32(config.seed),
        noise_mean=np.float64(noise_mean),
        shape=shape,
        network=record.network or _network(config, conditioning, periodic),
        preconditioning=_preconditioning(config, spectrum, record.preconditioning),
        units=units or pictures,
        conditioning=conditioning,
        spectrum=spectrum,
        periodic=periodic,
        on_crops=config.data.fit == CROP,
        sampling=_sampling(config, record.temperature),
        optimisation=_optimisation(config),
        record=record,
    )


def rebuilt(spec: ModelSpec, **changes: Any) -> ModelSpec:
    """Builds a model again, with other values for some arguments of `build_spec`."""
    recorded = {
        field.name: getattr(spec.record, field.name) for field in dataclasses.fields(Record)
    }
    measured = ("class_names", "spectrum", "units", "given_shape", "given_units")
    recorded["doubler_spectrum"] = spec.cascade and spec.cascade.doubler.spectrum
    return build_spec(**recorded | {name: getattr(spec, name) for name in measured} | changes)


def block_process(spec: ModelSpec, size: tuple[int, int]) -> HeatProcess:
    """Returns the model's process for a block of a larger picture."""
    heat = spec.config.heat
    A = heat_operator(size, heat.K, heat.theta, "neumann_cell")
    return _heated(spec.config, A, heat.steps, heat.max_gain)


def _cascade(config: FrozenConfigDict, spectrum: Spectrum | None) -> Cascade:
    doublings, shape = config.model.doublings, image_shape(config)
    stage = replaced(config, doubler_fields(config, shape))
    height, width, channels = image_shape(stage)
    doubler = build_spec(
        stage,
        tuple(f"doubling {number}" for number in range(1, doublings + 1)),
        spectrum=spectrum,
        given_shape=(height // 2, width // 2, channels + PLACE_CHANNELS),
    )
    return Cascade(doubler, doublings, shape[:2], config.doubler.given_noise, config.doubler.steps)


def _process(config: FrozenConfigDict, own: HeatOperator | None) -> HeatProcess:
    heat = config.heat
    A = heat_operator(image_shape(config)[:2], heat.K, heat.theta, heat.boundary)
    A = A if own is None else own
    A = random_operator(A, config.seed) if heat.random_basis else A
    return _heated(config, A, heat.steps, heat.max_gain)


def _heated(
    config: FrozenConfigDict, A: HeatOperator, steps: float, max_gain: float | None
) -> HeatProcess:
    noise = config.diffusion
    betas = (noise.beta_start, noise.beta_end, noise.schedule)
    return heat_process(A, noise.num_steps, steps, max_gain, *betas)


def _network(config: FrozenConfigDict, conditioning: Conditioning, periodic: Periodic) -> Network:
    model = config.model
    if model.network == CUSTOM:
        raise InputError(f"model.network is {CUSTOM!r}. Give yours as {spell('network')}.")
    derived = {
        "remat": model.remat is True,
        "num_classes": len(conditioning.class_names),
        "out_channels": config.data.channels if conditioning.given_shape else None,
        "periodic": periodic,
    }
    return as_network(shipped_network(model.network, model.to_dict() | derived))


def _preconditioning(
    config: FrozenConfigDict, spectrum: Spectrum | None, own: Preconditioning | None
) -> Preconditioning | None:
    diffusion, shape = config.diffusion, image_shape(config)
    name = diffusion.preconditioning
    if own is None:
        check_choice("diffusion.preconditioning", name, PRECONDITIONINGS)
    if spectrum is None and (name in MEASURED or diffusion.trained_heat):
        return None
    inner = PRECONDITIONINGS[name](shape, spectrum, diffusion.kappa) if own is None else own
    if not (spectrum and diffusion.trained_heat):
        return inner
    K, theta, boundary, steps, max_gain = diffusion.trained_heat
    A = heat_operator(shape[:2], K, theta, boundary)
    return HeatAdapter(inner, _heated(config, A, steps, max_gain), spectrum)


def _sampling(config: FrozenConfigDict, calibrated: float | None) -> Sampling:
    sampling = Sampling(**config.sample)
    if sampling.temperature is None:
        return sampling._replace(temperature=calibrated or 1.0)
    return sampling


def _optimisation(config: FrozenConfigDict) -> Optimisation:
    train = config.train
    fields = {name: train[name] for name in Optimisation._fields if name in train}
    # A run without a decay may then be lengthened without compiling again.
    fields["steps"] = train.steps if train.final_decay else 0
    return Optimisation(**fields, remat=config.model.remat is True)
