"""The one path from a caller's options to images, which sampling and every edit take.

`draw` checks the options and converts the inputs to the model's units. Inside compiled code, it
builds a `Scene` for each batch and hands it to a task, which holds the mathematics.
"""

import dataclasses
import functools
import itertools
import logging
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from hdm_jax.diffusion.arrays import (
    NoiseSource,
    enlarged,
    image_keys,
    image_noise,
    is_traced,
    is_under_jit,
)
from hdm_jax.diffusion.gaussian import Gaussian
from hdm_jax.diffusion.generation import (
    Correction,
    Denoiser,
    flows_on,
    run_sampler,
    start_from_noise,
)
from hdm_jax.diffusion.process import HeatProcess
from hdm_jax.diffusion.samplers import Sampler, find_sampler
from hdm_jax.diffusion.spectrum import Spectrum, flat_spectrum, measure_spectrum
from hdm_jax.diffusion.steering import steered
from hdm_jax.diffusion.tiling import Tiling, tiled
from hdm_jax.errors import InputError, check_number, spell
from hdm_jax.model.batching import in_batches, typed_key
from hdm_jax.model.blocks import BlockRows, cell_keys, plan_blocks
from hdm_jax.model.building import block_process, rebuilt
from hdm_jax.model.guidance import Condition, Guidance, chosen_guidance, guided_denoiser
from hdm_jax.model.labels import label_each, random_labels
from hdm_jax.model.options import Options
from hdm_jax.model.params import Params
from hdm_jax.model.settings import Settings, sampler_settings
from hdm_jax.progress import note

logger = logging.getLogger(__name__)

# A spectrum from a model's own samples takes this many, each in this many calls of UniPC.
OWN_SAMPLES, OWN_STEPS = 64, 10


class Inputs(NamedTuple):
    """What a task gets for each image, in the model's units. Any of them may be None."""

    images: Any = None
    mask: Any = None
    noise: Any = None
    given: Any = None


class Scene(NamedTuple):
    """What a task needs to draw one batch of `shape`. `extra` is the task's own pytree."""

    shape: tuple[int, ...]
    gaussian: Gaussian
    denoiser: Denoiser
    sampler: Sampler
    settings: Settings
    keys: NoiseSource
    correct: Correction | None
    extra: Any

    @property
    def process(self) -> HeatProcess:
        return self.gaussian.process

    def start_from_noise(self, noise: jax.Array | None) -> tuple[Sampler, jax.Array, jax.Array]:
        """Returns the sampler, the first v and the timesteps, from `noise` or else the keys."""
        keys = self.keys
        noise = image_noise(keys, 0, self.shape[1:]) if noise is None else noise * keys.temperature
        steps, spacing = self.settings.steps, self.settings.spacing
        return start_from_noise(self.gaussian, self.sampler, noise, steps, spacing)


# It returns images in the model's units. It must be hashable, as a frozen dataclass is.
Task = Callable[[Scene, Inputs], jax.Array]


@dataclasses.dataclass(frozen=True)
class FromNoise:
    """The task of drawing new images, or each image's whole `trajectory`."""

    trajectory: bool = False

    def __call__(self, scene: Scene, inputs: Inputs) -> jax.Array:
        sampler, v, timesteps = scene.start_from_noise(inputs.noise)
        parts = (scene.process, scene.denoiser, sampler, scene.keys)
        u0, path = run_sampler(*parts, v, timesteps, scene.correct, self.trajectory)
        return u0 if path is None else jnp.concatenate([path, u0[None]]).swapaxes(0, 1)


class _Shared(NamedTuple):
    """The arguments that all images share. `process` is that of a block, if there are blocks."""

    key: jax.Array
    start: Any
    guidance: Guidance
    temperature: Any
    steer: Partial | None
    extra: Any
    process: HeatProcess | None = None


def draw(
    task: Task,
    params: Params,
    key: jax.Array,
    options: Options,
    inputs: Inputs,
    count: int,
    *,
    size: tuple[int, int] | None = None,
    extra: Any = None,
    pick_labels: bool = False,
    start: int = 0,
) -> Iterator[Any]:
    """Checks the options at once, and returns an iterator over batches, in the model's units.

    With `pick_labels`, images that have no label get one at random. The first image is number
    `start` of the key.
    """
    spec, settings = params.spec, sampler_settings(params.spec, **options)
    pick_labels = pick_labels and "labels" not in options
    labels = None if pick_labels else label_each(spec, options.get("labels"), count)
    guidance = chosen_guidance(spec, options, labelled=pick_labels or labels is not None)
    # The caller's own noise stays as it is, so that an inversion returns to its images.
    usual_temperature = spec.sampling.temperature if inputs.noise is None else 1.0
    temperature = options.get("temperature", usual_temperature)
    if not is_traced(temperature):
        check_number("temperature", temperature, 0)
    steer = _checked_cost(options.get("steer"), spec.image_shape)
    shared = _Shared(typed_key(key), np.int32(start), guidance, temperature, steer, extra)
    if settings.needs_spectrum and not spec.spectrum:
        note(logger, "Measuring a spectrum from the model's samples. with_spectrum would keep one.")
        params = Params(params.weights, rebuilt(spec, spectrum=own_spectrum(params)))

    function = _DrawBatch(task, settings, pick_labels)
    run = functools.partial(
        in_batches, batch_size=options.get("batch_size"), progress=options.get("progress")
    )
    if size in (None, spec.image_shape[:2]):
        return run(function, params, shared, (inputs, labels, None), num=count)

    assert size is not None
    if steer:
        raise InputError(
            f"{spell('steer')} works only at the model's size, since tiles see a part."
        )
    sides = (leaf.shape[1] for leaf in jax.tree.leaves(inputs) if leaf.shape[1:3] != (1, 1))
    blocks = plan_blocks(spec, size, int(np.lcm.reduce([1, *(size[0] // side for side in sides)])))
    places = blocks.places(count, inputs.mask)
    rows = jax.tree.map(functools.partial(BlockRows, blocks, places), inputs)
    if inputs.noise is not None:  # Mirrored noise would look like a pattern.
        rows = rows._replace(noise=BlockRows(blocks, places, inputs.noise, "wrap"))
    rows = (rows, None if labels is None else labels[places[:, 0]], places)
    block = blocks.tiling.size
    shared = shared._replace(process=block_process(spec, block))
    function = dataclasses.replace(function, tiling=blocks.tiling)
    batches = (
        run(function, params, shared, rows, num=len(places), block=block) if len(places) else ()
    )
    return blocks.join(places, itertools.chain.from_iterable(batches), (count, spec.image_shape[2]))


def own_spectrum(params: Params) -> Spectrum:
    """Measures the spectrum of a model's own unguided samples."""
    if is_under_jit() or is_traced(params) or params.spec.given_shape:
        raise InputError(
            "This model stores no spectrum, and cannot measure its own samples under jit or "
            "without given images. First add one, with hdm_jax.with_spectrum(params, data)."
        )
    steps, key = min(OWN_STEPS, params.process.num_steps), jax.random.key(0)
    options = Options(sampler="unipc", steps=steps, spacing="tapered")
    options |= Options(guidance=1, emphasis=1, temperature=1.0)
    batches = draw(FromNoise(), params, key, options, Inputs(), OWN_SAMPLES, pick_labels=True)
    images = np.concatenate(list(batches))
    return measure_spectrum(images, params.config.data.flip, periodic=params.spec.periodic)


def as_argument(function: Callable[..., Any]) -> Partial:
    """Wraps a user's function as a pytree, so that it can be passed to compiled code.

    A plain function may read values that have changed since the last call, so it is traced anew.
    """
    return function if isinstance(function, Partial) else Partial(functools.partial(function))


def traced_result(name: str, function: Any, shape: tuple[int, ...]) -> Any:
    """Returns the shape and type of what a user's function gives for images of `shape`."""
    if not callable(function):
        raise InputError(f"{name} must be a function of a batch of images; got {function!r:.80}.")
    try:
        return jax.eval_shape(functools.partial(function), jnp.zeros(shape))
    except jax.errors.TracerArrayConversionError as error:
        raise InputError(
            f"{name} passes its images to NumPy, SciPy or the like, which JAX cannot "
            "differentiate. Write it with jax.numpy and jax.scipy."
        ) from error


def _checked_cost(steer: Any, shape: tuple[int, ...]) -> Partial | None:
    if steer is None:
        return None
    for count in (1, 2):
        found = traced_result("steer", steer, (count, *shape))
        if getattr(found, "shape", None) != (count,):
            raise InputError(
                "steer must return one cost for each image of a batch of any size. For shape "
                f"{(count, *shape)} it returned shape {getattr(found, 'shape', None)}. Reduce over "
                "axis=(1, 2, 3), and compare every image with the same target."
            )
    return as_argument(steer)


@dataclasses.dataclass(frozen=True)
class _DrawBatch:
    """The compiled part of `draw`. With a `tiling`, the images are blocks of larger pictures."""

    task: Task
    settings: Settings
    pick_labels: bool
    tiling: Tiling | None = None

    def __call__(self, params: Params, shared: _Shared, indices: jax.Array, rows: Any) -> jax.Array:
        (inputs, labels, places), spec, settings = rows, params.spec, self.settings
        keys = image_keys(shared.key, shared.start + (indices if places is None else places[:, 0]))
        if self.pick_labels and spec.class_names:
            labels = random_labels(spec, keys)
        condition = Condition(labels, inputs.given)
        spectrum = spec.spectrum or flat_spectrum(spec.image_shape)
        if self.tiling and shared.process:
            gaussian, denoiser = _in_tiles(
                self.tiling, params, shared, condition, spectrum, inputs.mask
            )
            keys = cell_keys(keys, places, self.tiling)
        else:
            gaussian = Gaussian(params.process, spectrum.conditioned(inputs.given))
            denoiser = guided_denoiser(params, condition, shared.guidance)
        if steer := shared.steer:
            decode = functools.partial(spec.units.from_model, exact=True)
            denoiser = steered(gaussian.process, denoiser, lambda u: steer(decode(u)))
        flows = flows_on(settings.clip, settings.steps)
        scene = Scene(
            shape=(len(indices), *gaussian.process.H.shape, spec.image_shape[2]),
            gaussian=gaussian,
            denoiser=denoiser,
            sampler=find_sampler(
                settings.sampler, settings.eta, settings.variance, gaussian, flows
            ),
            settings=settings,
            keys=NoiseSource(keys, shared.temperature),
            correct=spec.units.correction(settings.clip),
            extra=shared.extra,
        )
        return self.task(scene, inputs)


def _in_tiles(
    tiling: Tiling,
    params: Params,
    shared: _Shared,
    condition: Condition,
    spectrum: Spectrum,
    wanted: jax.Array | None,
) -> tuple[Gaussian, Denoiser]:
    """Returns the Gaussian and the denoiser of a batch of blocks."""
    assert shared.process is not None
    (labels, given), count = condition, tiling.rows.count * tiling.columns.count
    if labels is not None:
        labels = jnp.asarray(labels)[:, None].repeat(count, axis=1)
    if given is not None:
        given = tiling.cut(enlarged(jnp.asarray(given), tiling.size))
    means = spectrum.conditioned(given).mean + jnp.zeros((1, count, 1, 1, 1))
    tile_denoiser = functools.partial(guided_denoiser, params, guidance=shared.guidance)
    conditions = Condition(labels, given)
    denoiser = tiled(tiling, shared.process, params.process, tile_denoiser, conditions, wanted)
    return Gaussian(shared.process, spectrum.resized(tiling.blend(means))), denoiser
