"""True images beside what a model draws from their given images, or from shrunken copies."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from PIL import Image

from hdm_jax.config.degradation import degrades
from hdm_jax.data import Dataset
from hdm_jax.data.fields import Fields
from hdm_jax.errors import InputError, check_integer, spell
from hdm_jax.evaluation.image_sets import check_drawn, chosen_indices
from hdm_jax.model.images import given_factor
from hdm_jax.model.params import Params
from hdm_jax.model.restoration import restore
from hdm_jax.model.sampling import sample
from hdm_jax.training.examples import fixed_examples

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
    dataset: Dataset
    count: int
    scale: int | None
    options: Mapping[str, Any]

    def __post_init__(self) -> None:
        spec, (height, width, _) = self.params.spec, self.dataset.shape
        if unused := [name for name in ("labels", "noise") if name in self.options]:
            raise InputError(f"Leave out {spell(unused[0])}: the reference decides what is drawn.")
        if spec.given_shape and not (self.dataset.given_shape or degrades(spec.config.degrade)):
            raise InputError(
                f"This model needs a given image for each image of {spell('reference')}. Give them "
                f"as {spell('given')}."
            )
        if self.scale is not None:
            check_integer("scale", self.scale, 2)
            if spec.given_shape and self.scale != given_factor(spec):
                raise InputError(f"This model has given images. Leave out {spell('scale')}.")
        if self.factor and (height % self.factor or width % self.factor):
            raise InputError(
                f"The images of {height} by {width} cannot be shrunk by {self.factor}. Change "
                f"{spell('size' if spec.given_shape else 'scale')}."
            )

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
                yield np.broadcast_to(enlarged, self.dataset.shape)

    def drawn(self, member: int = 0) -> Iterator[np.ndarray]:
        """Draws an image for each example. Each `member` of an ensemble has its own noise."""
        params, member_key = self.params, jax.random.fold_in(self.key, member)
        for index, (_, given, labels) in enumerate(self._chunks()):
            key = jax.random.fold_in(member_key, index)
            options = {**self.options, "labels": labels, "progress": False}
            if params.spec.given_shape:
                options |= {"given": given, "size": self.dataset.shape[:2]}
                images = np.asarray(sample(params, key, **options))
            else:
                images = np.asarray(restore(params, key, given, scale=self.scale or 1, **options))
            check_drawn(images, params.spec.units)
            yield from images

    def _chunks(self) -> Iterator[_Chunk]:
        spec, dataset = self.params.spec, self.dataset
        indices = chosen_indices(len(dataset), self.count)
        size = max(CHUNK_VALUES // math.prod(dataset.shape), 1)
        for start in range(0, self.count, size):
            truth, labels, given = zip(*map(dataset.record, indices[start:][:size]), strict=True)
            names = dataset.class_names if spec.class_names else None
            images = np.stack(truth)
            yield _Chunk(
                images, self._given(images, given), [names[i] for i in labels] if names else None
            )

    def _given(self, truth: np.ndarray, stored: tuple[Any, ...]) -> np.ndarray:
        spec = self.params.spec
        if not spec.given_shape:
            return block_means(truth, self.scale or 1)
        if self.dataset.given_shape:
            return np.stack(stored)
        batch = {"image": 2 * truth - 1 if not isinstance(spec.units, Fields) else truth}
        given = spec.given_units.from_model(fixed_examples(spec, batch).given)
        if not isinstance(spec.units, Fields):
            return given
        return np.where(np.isnan(block_means(truth, self.factor or 1)), np.nan, given)


def block_means(images: np.ndarray, scale: int) -> np.ndarray:
    """Averages the known cells in each block of `scale` by `scale`. A block with none is NaN."""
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
