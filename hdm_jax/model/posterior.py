"""Fields that agree with a measurement: the one path of `inpaint`, `restore` and `assimilate`."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from hdm_jax.diffusion.arrays import HashedByValue, is_traced, is_under_jit
from hdm_jax.diffusion.degradation import Degradation
from hdm_jax.diffusion.posterior import Measurement, draw_posterior, hybrid_covariance, restart_step
from hdm_jax.diffusion.spectrum import flat_spectrum
from hdm_jax.errors import InputError, spell
from hdm_jax.model.batching import joined
from hdm_jax.model.drawing import FromNoise, Inputs, Scene, draw
from hdm_jax.model.images import given_for
from hdm_jax.model.measurements import Operator, as_columns
from hdm_jax.model.options import Options
from hdm_jax.model.params import Params
from hdm_jax.model.spec import ModelSpec

# Of the draw from the prior, and again of the short run.
STEPS = 10
# The prior's covariance is measured on as many samples as hold this many values, within these ends.
SAMPLE_VALUES, FEWEST_SAMPLES, MOST_SAMPLES = 2**20, 64, 512


def fill_fields(params: Params, key: jax.Array, options: Options, fields: Any) -> jax.Array:
    """Draws the cells of `fields` that are NaN. The others come back exactly."""
    xp: Any = jnp if is_traced(fields) else np
    hidden = xp.isnan(fields)
    # Single cells commute with any transform, so they are met in the model's units.
    inputs = Inputs(xp.where(hidden, np.float32("nan"), params.spec.units.to_model(fields)), hidden)
    filled = draw_fields(
        params, key, options, inputs, fields.shape[1:3], Partial(jnp.asarray), None
    )
    return jnp.where(hidden, filled, fields)


def restore_fields(
    params: Params,
    key: jax.Array,
    options: Options,
    measured: Any,
    damage: Degradation | Operator,
    noise: Any,
) -> jax.Array:
    """Draws a field for each of `measured`, which `damage` and then `noise` made of one.

    All are in the data's units, and NaN stands for a value that is not known.
    """
    spec = params.spec
    least_gain: Any = 0.0
    if isinstance(damage, Degradation):
        size = _fine_size(spec, measured.shape[1:3], damage.scale)
        known = None if spec.units.missing is None else ~spec.units.missing
        B = Partial(_applying(damage), known=known)
    else:
        size = spec.image_shape[:2]
        B, measured, noise, least_gain = as_columns(damage, measured, noise, spec)
    extra = np.asarray(noise, np.float32), least_gain
    return draw_fields(params, key, options, Inputs(measured), size, B, spec.units, *extra)


@functools.cache
def _applying(damage: Degradation) -> Any:
    """Returns the same function for the same damage, so that compiled code is found again."""
    return damage.apply


def _fine_size(spec: ModelSpec, coarse: tuple[int, int], scale: int) -> tuple[int, int]:
    """Returns the size that a `coarse` one stands for. The model's may end in partial blocks."""
    height, width, _ = spec.image_shape
    own = math.ceil(height / scale), math.ceil(width / scale)
    if coarse == own:
        return height, width
    if height % scale or width % scale:
        raise InputError(
            f"At {spell('scale', scale)} this model needs fields of {own[0]} by {own[1]} cells, "
            f"the means of blocks of its {height} by {width}; got {coarse[0]} by {coarse[1]}."
        )
    return scale * coarse[0], scale * coarse[1]


def draw_fields(
    params: Params,
    key: jax.Array,
    options: Options,
    inputs: Inputs,
    size: tuple[int, int],
    B: Partial,
    units: Any,
    noise: Any = 0.0,
    least_gain: Any = 0.0,
) -> jax.Array:
    """Draws a field of `size` for each measurement in `inputs.images`.

    `B` measures fields in the `units` of a codec, or with None in the model's.
    """
    spec, process, count = params.spec, params.process, len(inputs.images)
    options = Options(emphasis=1, steps=min(STEPS, process.num_steps)) | options
    inputs = inputs._replace(given=given_for(spec, options.get("given"), count, size))
    task = _Posterior(
        restart_step(process, spec.spectrum or flat_spectrum(spec.image_shape)), units
    )
    extra = B, noise, least_gain, _prior_samples(params, size)
    batches = draw(task, params, key, options, inputs, count, size=size, extra=extra)
    return joined(map(spec.units.from_model, batches))


@dataclasses.dataclass(frozen=True)
class _Posterior:
    restart: int
    units: Any

    def __call__(self, scene: Scene, inputs: Inputs) -> jax.Array:
        B, noise, least_gain, samples = scene.extra
        measurement = Measurement(inputs.images, noise, B, least_gain)
        if units := self.units:
            measurement = measurement._replace(
                decode=functools.partial(units.from_model, exact=True),
                encode=None if units.is_linear else units.to_model,
            )
        # The prior's draw takes the scene's own noise, and the rest must not repeat it.
        fresh = jnp.vectorize(jax.random.fold_in)(scene.keys.keys, 2**31 - 1)
        return draw_posterior(
            scene.gaussian,
            scene.denoiser,
            scene.sampler,
            scene.keys._replace(keys=fresh),
            FromNoise()(scene, Inputs()),
            measurement,
            hybrid_covariance(scene.gaussian, samples),
            scene.settings.timesteps(scene.gaussian, self.restart),
            scene.correct,
        )


def _prior_samples(params: Params, size: tuple[int, int]) -> Any:
    """Returns samples for the prior's covariance, or None where its spectrum must serve.

    That is on large grids, where too few could be drawn, and where each field has its own prior.
    """
    spec = params.spec
    count = min(SAMPLE_VALUES // math.prod(spec.image_shape), MOST_SAMPLES)
    if count < FEWEST_SAMPLES or spec.given_shape or tuple(size) != spec.image_shape[:2]:
        return None
    traced = is_under_jit() or is_traced(params)
    return (_samples.__wrapped__ if traced else _samples)(spec, _Weights(params.weights), count)


@dataclasses.dataclass(frozen=True, eq=False)
class _Weights(HashedByValue):
    tree: Any


@functools.lru_cache(maxsize=1)
def _samples(spec: ModelSpec, weights: _Weights, count: int) -> jax.Array:
    params, key = Params(weights.tree, spec), jax.random.key(2**31 - 1)
    options = Options(emphasis=1, progress=False)
    return joined(draw(FromNoise(), params, key, options, Inputs(), count, pick_labels=True))
