"""A cascade (Ho et al., 2022): a first stage draws small pictures, and one doubler enlarges them.

Both are ordinary models. The doubler is given the scale below and each pixel's place, and its label
says which doubling this is. All images here are in the model's units.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.config.cascade import first_size
from hdm_jax.diffusion.arrays import is_traced, is_under_jit
from hdm_jax.diffusion.scales import pyramid, with_places
from hdm_jax.errors import InputError, spell
from hdm_jax.model.batching import MAX_IMAGES, typed_key
from hdm_jax.model.blocks import check_pixels
from hdm_jax.model.drawing import FromNoise, Inputs, Task, draw
from hdm_jax.model.options import Options, refuse_options
from hdm_jax.model.params import Params
from hdm_jax.progress import progress_bar


def stages(params: Params) -> tuple[Params, Params]:
    """Returns the first stage and the doubler."""
    first, doubler = (
        Params(params.weights[name], spec) for name, spec in params.spec.stages.items()
    )
    return first, doubler


def draw_cascade(
    params: Params, key: jax.Array, options: Options, count: int, size: tuple[int, int]
) -> Iterator[Any]:
    """Checks the options at once, and returns an iterator over batches of new pictures."""
    check_pixels(size)
    doublings = params.spec.doublings
    small = first_size(size, doublings)
    first, quiet = _first_stage(params, options | Options(progress=False))
    batches = draw(FromNoise(), first, key, quiet, Inputs(), count, size=small, pick_labels=True)

    def doubled() -> Iterator[Any]:
        show, start = bool(options.get("progress", count > 1)) and not is_under_jit(), 0
        with progress_bar(show, total=count, desc="Sampling", unit="image") as bar:
            for images in batches:
                for scale in range(doublings):
                    parts = []
                    for part in _doubled(params, key, _shared(options), images, scale, start=start):
                        parts.append(part)
                        if scale == doublings - 1:  # The last doubling takes most of the time.
                            bar.update(len(part))
                    images = _concatenated(parts)
                start += len(images)
                yield images

    return doubled()


def edit_cascade(
    tasks: tuple[Task, Task], params: Params, key: jax.Array, options: Options, inputs: Inputs
) -> Iterator[Any]:
    """Edits images from the smallest scale up, with a task for each of the two stages."""
    doublings, (count, height, width, _) = params.spec.doublings, inputs.images.shape
    originals = pyramid(inputs.images, doublings)
    masks: list[Any] = [None] * len(originals)
    if inputs.mask is not None:  # A pixel is hidden if any of those that it stands for is.
        masks = [share > 0 for share in pyramid(inputs.mask.astype(np.float32), doublings)]
    scales = list(map(Inputs, originals, masks))
    first, chosen = _first_stage(params, options)
    batches = draw(tasks[0], first, key, chosen, scales[0], count, size=originals[0].shape[1:3])

    def edited() -> Iterator[Any]:
        images = _concatenated(batches)
        for scale, (below, above) in enumerate(itertools.pairwise(scales)):
            if below.mask is not None:
                images = (jnp if is_traced(images) else np).where(below.mask, images, below.images)
            parts = _doubled(params, key, _shared(options), images, scale, tasks[1], above)
            images = _concatenated(parts)
        yield images[:, :height, :width]

    return edited()


def enlarge(params: Params, key: jax.Array, options: Options, images: Any, factor: int) -> Any:
    """Doubles images until they have grown by `factor`, entering at the scale nearest their own."""
    doublings, passes = params.spec.doublings, round(math.log2(factor))
    if factor != 2**passes or not 1 <= passes <= doublings:
        powers = ", ".join(str(2**power) for power in range(1, doublings + 1))
        raise InputError(f"For this cascade {spell('scale')} must be {powers}; got {factor}.")
    refuse_options(options, ("guidance", "guide", "steer", "given"), "only the doubler enlarges")
    check_pixels((factor * images.shape[1], factor * images.shape[2]))
    area = math.prod(images.shape[1:3]) / math.prod(params.spec.shape[:2])
    entry = int(np.clip(round(math.log(area, 4)), 0, doublings - passes))
    for scale in range(entry, entry + passes):
        images = _concatenated(_doubled(params, key, options, images, scale))
    return images


def _first_stage(params: Params, options: Options) -> tuple[Params, Options]:
    """Returns the first stage, and the caller's options as they apply to it."""
    refuse_options(options, ("steer",), "no stage of a cascade sees the whole picture")
    guide = options.get("guide")
    if isinstance(guide, Params) and guide.spec.doublings:
        options = options | Options(guide=stages(guide)[0])
    return stages(params)[0], options


def _shared(options: Options) -> Options:
    """Returns the caller's options that hold for every stage."""
    shared: Any = {name: options[name] for name in options.keys() & {"temperature", "clip"}}  # type: ignore[literal-required]
    return shared | Options(progress=False)


def _doubled(
    params: Params,
    key: jax.Array,
    options: Options,
    small: Any,
    scale: int,
    task: Task | None = None,
    inputs: Inputs | None = None,
    start: int = 0,
) -> Iterator[Any]:
    """Draws the next `scale`, in batches. The first image is image `start` of the key."""
    assert params.spec.cascade is not None
    calls = params.spec.cascade.steps
    options = Options(steps=calls[min(scale, len(calls) - 1)]) | options | Options(labels=scale)
    inputs = (inputs or Inputs())._replace(given=with_places(small))
    own_key = jax.random.fold_in(typed_key(key), np.uint32(MAX_IMAGES + 1 + scale))
    size = (2 * small.shape[1], 2 * small.shape[2])
    arguments = (task or FromNoise(), stages(params)[1], own_key, options, inputs, len(small))
    return draw(*arguments, size=size, start=start)


def _concatenated(batches: Iterable[Any]) -> Any:
    parts = list(batches)
    return (jnp if is_traced(parts) else np).concatenate(parts)
