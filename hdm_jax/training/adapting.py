"""Giving a trained model a spectrum or other heat, with no training."""

import warnings
from typing import Any

from ml_collections import FrozenConfigDict

from hdm_jax.config import replaced
from hdm_jax.config.defaults import DEFAULTS
from hdm_jax.data import open_dataset
from hdm_jax.diffusion.bases import Boundary
from hdm_jax.diffusion.operator import DiffusionNumber
from hdm_jax.diffusion.preconditioning import MEASURED
from hdm_jax.errors import InputError, known_as, spell
from hdm_jax.model.building import rebuilt
from hdm_jax.model.drawing import own_spectrum
from hdm_jax.model.params import Params, check_params
from hdm_jax.training.statistics import data_spectra

# The order of the fields in `diffusion.trained_heat`.
HEAT_FIELDS = ("K", "theta", "boundary", "steps", "max_gain")


def with_heat(
    params: Params,
    data: Any = None,
    steps: float = 1.0,
    *,
    K: DiffusionNumber | None = None,
    theta: float | None = None,
    boundary: Boundary | None = None,
    max_gain: float | None = None,
) -> Params:
    """Turns a trained model, such as a DDPM, into one with other heat, without training it.

    The weights stay as they are. A preconditioning recolours the noise to what the network knows,
    which is exact for a Gaussian and approximate for real images.

    Args:
      params: A model, from `load` or `train`.
      data: Images like the model's, for their spectrum: anything that `open_dataset` takes. Without
        them, a model that stores no spectrum measures its own samples.
      steps: Steps of the heat equation over the whole process, of either sign. 0 is DDPM.
      K: The diffusion number. The default is the model's, or 0.095 if that is 0.
      theta: The weight of the explicit scheme. The default is the model's.
      boundary: Any that `heat_operator` takes. The default is the model's.
      max_gain: A cap on the gain, of at least 1. The default is the model's.

    Returns:
      A model that samples, edits, scores, exports and trains on like any other.

    Example:
      >>> import hdm_jax
      >>> print(f"{with_heat(hdm_jax.load('cifar10'), steps=2).process.gain:.1f}")
      5.0
    """
    check_params(params)
    spec, heat = params.spec, params.config.heat
    if spec.record.operator or heat.random_basis:
        raise InputError(
            "with_heat needs a model of the heat equation or of none, not another operator."
        )
    K = (heat.K or DEFAULTS["heat"]["K"]) if K is None else K
    asked = dict(zip(HEAT_FIELDS, (K, theta, boundary, steps, max_gain), strict=True))
    config = replaced(params.config, {f"heat.{k}": v for k, v in asked.items() if v is not None})
    config = replaced(config, {"diffusion.trained_heat": trained_heat(params.config, config)})
    with known_as({f"heat.{name}": name for name in HEAT_FIELDS}):
        heated = rebuilt(spec, config=config)
    if heated.periodic != spec.periodic:
        raise InputError(
            f"{spell('boundary')} cannot change which axes are periodic, since the network's "
            f"padding follows them. The model's is {heat.boundary!r}."
        )
    spectrum = with_spectrum(params, data).spec.spectrum
    return Params(params.weights, rebuilt(heated, spectrum=spectrum))


def with_spectrum(params: Params, data: Any = None) -> Params:
    """Gives a model the spectrum that the spectral sampler and emphasis need. `export` keeps it.

    Args:
      params: A model, from `load` or `train`.
      data: Images like the model's: anything that `open_dataset` takes. Without them, a model that
        stores no spectrum measures 64 of its own samples.

    Returns:
      The same model, with a spectrum.

    Example:
      >>> import hdm_jax
      >>> with_spectrum(hdm_jax.load("fashion_mnist"), "digits").spec.spectrum.power.shape
      (1, 28, 28)
    """
    check_params(params)
    spec = params.spec
    is_built_in = (
        spec.config.diffusion.preconditioning in MEASURED or spec.given_shape or spec.cascade
    )
    if spec.spectrum and data is not None and (is_built_in or params.config.data.standardise):
        warnings.warn(
            "This model was trained with its spectrum and keeps it, so data is not used.",
            stacklevel=2,
        )
        return params
    if data is None:
        spectra = {"spectrum": spec.spectrum or own_spectrum(params)}
    else:
        with known_as({"data.source": "data"}):
            spectra = data_spectra(spec, open_dataset(data, spec.image_shape, labels_from="none"))
    return Params(params.weights, rebuilt(spec, **spectra))


def trained_heat(base: FrozenConfigDict, new: FrozenConfigDict) -> tuple[Any, ...] | None:
    """Returns the heat that the network of `base` knows, or None if `new` has that heat too."""
    known = base.diffusion.trained_heat or tuple(base.heat[name] for name in HEAT_FIELDS)
    wanted = tuple(new.heat[name] for name in HEAT_FIELDS)
    are_white = all(not (K and steps) for K, _, _, steps, _ in (known, wanted))
    return None if are_white or (known == wanted and not new.heat.random_basis) else known
