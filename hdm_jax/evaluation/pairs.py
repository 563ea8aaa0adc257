"""True images beside what a model draws from their given images, or from shrunken copies."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from PIL import Image

from hdm_jax.data import Shape
from hdm_jax.data.fields import Fields
from hdm_jax.errors import InputError, check_integer, spell
from hdm_jax.evaluation.image_sets import check_drawn, chosen_indices, default_num
from hdm_jax.evaluation.request import Aligned, Request
from hdm_jax.model.images import checked_size, given_factor
from hdm_jax.model.options import Options, refuse_options
from hdm_jax.model.params import Params
from hdm_jax.model.restoration import restore
from hdm_jax.model.sampling import sample
from hdm_jax.training.examples import fixed_examples

PAIRS = 100  # by default
CHUNK_VALUES = 2**22
BICUBIC_REACH = 2  # pixels


class _Chunk(NamedTuple):
    truth: np.ndarray
    given: np.ndarray
    labels: list[str] | None


@dataclasses.dataclass(frozen=True)
class Pairs:
    """`count` examples of a data set. Each method yields one image for each, in the data's units.

    A model without given images `restore`s them from their means over blocks of `scale`.
    """

    params: Params
    key: jax.Array
    real: Aligned
    shape: Shape
    count: int
    scale: int | None
    options: Options

    @property
    def factor(self) -> int | None:
        """How many times smaller the given images are, or None for continuous labels."""
        return self.scale or given_factor(self.params.spec)

    @property
    def baseline_name(self) -> str | None:
        """What `baseline` yields, or None if the given images are no estimate of the true ones."""
        spec = self.params.spec
        channels = (spec.given_shape or spec.image_shape)[2]
        if not (self.factor and (channels == spec.image_shape[2] or spec.config.degrade.grey)):
            return None
        return "bicubic" if self.factor > 1 else "given image"

    def truth(self) -> Iterator[np.ndarray]:
        for chunk in self._chunks():
            yield from chunk.truth

    def baseline(self) -> Iterator[np.ndarray]:
        for chunk in self._chunks():
            for given in chunk.given:
                enlarged = bicubic(given, self.factor or 1, self.params.spec.periodic)
                yield np.broadcast_to(enlarged[: self.shape[0], : self.shape[1]], self.shape)

    def drawn(self, member: int = 0) -> Iterator[np.ndarray]:
        """Draws an image for each example. Each `member` of an ensemble has its own noise."""
        params, member_key = self.params, jax.random.fold_in(self.key, member)
        for index, (_, given, labels) in enumerate(self._chunks()):
            key = jax.random.fold_in(member_key, index)
            options: Any = {**self.options, "size": None, "labels": labels, "progress": False}
            if params.spec.given_shape:
                options |= {"given": given, "size": self.shape[:2]}
                images = np.asarray(sample(params, key, **options))
            else:
                images = np.asarray(restore(params, key, given, scale=self.scale or 1, **options))
            check_drawn(images, params.spec.units)
            yield from images

    def _chunks(self) -> Iterator[_Chunk]:
        spec, dataset = self.params.spec, self.real.dataset
        indices = chosen_indices(len(dataset), self.count)
        size = max(CHUNK_VALUES // math.prod(self.shape), 1)
        for start in range(0, self.count, size):
            truth, labels, given = zip(*map(dataset.record, indices[start:][:size]), strict=True)
            names = dataset.class_names if spec.class_names else None
            images = self.real.image(np.stack(truth))
            yield _Chunk(
                images, self._given(images, given), [names[i] for i in labels] if names else None
            )

    def _given(self, truth: np.ndarray, stored: tuple[Any, ...]) -> np.ndarray:
        spec = self.params.spec
        if not spec.given_shape:
            return block_means(truth, self.scale or 1)
        if self.real.dataset.given_shape:
            return self.real.given(np.stack(stored))
        made = fixed_examples(spec, {"image": spec.units.to_batch(truth)}).given
        given = spec.given_units.from_model(made)
        if not np.isnan(truth).any():
            return given
        return np.where(np.isnan(block_means(truth, self.factor or 1)), np.nan, given)


def open_pairs(
    params: Params,
    key: jax.Array,
    num: int | None,
    scale: int | None,
    options: Options,
    request: Request,
) -> Pairs:
    """Opens the true images, with the given images that the model will draw from."""
    spec, noun = params.spec, params.spec.units.noun
    if not spec.given_shape:
        refuse_options(request.data, ("given",), f"this model takes no given {noun}")
    if scale is not None:
        check_integer("scale", scale, 2)
        if spec.given_shape and scale != given_factor(spec):
            raise InputError(f"This model has given {noun}. Leave out {spell('scale')}.")
    if factor := scale or given_factor(spec):
        request = request.unseen_by(spec)

    shape = (*checked_size(options.get("size") or spec.image_shape[:2]), spec.image_shape[2])
    if isinstance(spec.units, Fields):
        if shape != spec.image_shape:
            refuse_options(options, ("size",), "fields are scored on the model's own grid")
        real = request.real_fields(spec, shape, spec.units.metadata)
    elif factor and (shape[0] % factor or shape[1] % factor):
        raise InputError(
            f"Images of {shape[0]} by {shape[1]} cannot be shrunk by {factor}. Change "
            f"{spell('size' if spec.given_shape else 'scale')}."
        )
    else:
        real = Aligned(request.real_data(spec, shape))
    if spec.given_shape and not (real.dataset.given_shape or spec.degradation):
        raise InputError(
            f"This model needs the given {noun} that go with {spell('reference')}. Give them as "
            f"{spell('given')}."
        )
    count = min(num or (PAIRS if factor else default_num(spec)), len(real.dataset))
    return Pairs(params, key, real, shape, count, scale, options)


def block_means(images: np.ndarray, scale: int) -> np.ndarray:
    """Averages the known cells in each block of `scale` by `scale`. A block with none is NaN.

    The last blocks are smaller where `scale` does not divide a side.
    """
    beyond = [(0, 0), *((0, -side % scale) for side in images.shape[1:3]), (0, 0)]
    images = np.pad(np.asarray(images, np.float32), beyond, constant_values=np.nan)
    count, height, width, channels = images.shape
    blocks = images.reshape(count, height // scale, scale, width // scale, scale, channels)
    sums = np.nansum(blocks, axis=(2, 4), dtype=np.float64)
    with np.errstate(invalid="ignore"):
        return (sums / (~np.isnan(blocks)).sum(axis=(2, 4))).astype(np.float32)


def bicubic(image: np.ndarray, factor: int, periodic: tuple[bool, bool]) -> np.ndarray:
    """Enlarges one image. Missing cells first take the value of the nearest known one."""
    from scipy.ndimage import distance_transform_edt

    top, left = (BICUBIC_REACH * wraps for wraps in periodic)
    height, width = image.shape[:2]
    box, channels = (left, top, left + width, top + height), []
    for channel in np.moveaxis(image.astype(np.float32), 2, 0):
        if (missing := np.isnan(channel)).any():
            nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
            channel = channel[tuple(nearest)]
        padded = Image.fromarray(np.pad(channel, ((top, top), (left, left)), "wrap"))
        size = (factor * width, factor * height)
        channels.append(np.asarray(padded.resize(size, Image.Resampling.BICUBIC, box)))
    return np.stack(channels, axis=2)
