"""From the input pipeline's examples to the model's: units, crops, given images, missing cells."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.config.degradation import MIXED
from hdm_jax.config.images import CROP
from hdm_jax.data import Dataset
from hdm_jax.data.dataset import reader_threads
from hdm_jax.diffusion.arrays import image_keys
from hdm_jax.model.spec import ModelSpec
from hdm_jax.training.augmentation import random_crop
from hdm_jax.training.jpeg import random_jpeg

# "image" and any "given", in [-1, 1] or for fields in their own units, and "label".
Batch = dict[str, Any]

# How often each filter shrinks an image, where they are mixed. "box" takes the means of blocks.
FILTER_SHARES = {"box": 0.4, "cubic": 0.4, "lanczos3": 0.12, "linear": 0.08}


class Example(NamedTuple):
    """An image in the model's units, with its given image, and for a field the cells it knows."""

    u0: Any
    given: Any = None
    known: Any = None


def model_example(spec: ModelSpec, row: Batch, key: jax.Array, crop: float = 1.0) -> Example:
    """Converts one row of a batch. Missing cells take the mean image's values."""
    crop_key = jax.random.fold_in(key, 1)
    u0 = random_crop(crop_key, spec.units.from_batch(row["image"]), crop)
    if (known := spec.units.known(u0)) is not None:
        u0 = jnp.where(known, u0, spec.spectrum.mean if spec.spectrum else 0)
    if spec.degradation:
        return Example(u0, _degraded(spec, u0, known, jax.random.fold_in(key, 2)), known)
    if not spec.given_shape:
        return Example(u0, None, known)
    given = spec.given_units.from_batch(row["given"])
    is_picture = spec.given_units.known(given) is None
    return Example(
        u0, random_crop(crop_key, given, crop) if is_picture else jnp.nan_to_num(given), known
    )


def fixed_examples(spec: ModelSpec, batch: Batch) -> Example:
    """Converts a whole batch on the host, the same way every time."""
    if not spec.given_shape and spec.units.known(batch["image"][:1]) is None:
        return Example(batch["image"])
    keys = image_keys(jax.random.key(0), np.arange(len(batch["image"])))
    return jax.device_get(jax.lax.map(lambda row: model_example(spec, *row), (batch, keys)))


def spread_batch(dataset: Dataset, most: int) -> Batch:
    """Reads up to `most` examples from all over a data set, the same ones whatever the seed.

    A few large images give several crops each.
    """
    chosen = np.sort(np.random.RandomState(0).permutation(len(dataset))[:most])
    repeats = most // len(chosen) if dataset.fit == CROP else 1
    count, read = repeats * len(chosen), functools.partial(dataset.records, count=repeats)
    shapes = {"image": dataset.shape, "given": dataset.given_shape}
    batch = {name: np.empty((count, *shape), "f4") for name, shape in shapes.items() if shape}
    raw = list(batch) if dataset.options.standardise else ["given"] * dataset.given_is_vector
    labels = np.empty(count, np.int32)
    with reader_threads() as pool:
        each = pool.map if dataset.reads_slowly else map
        for row, record in enumerate(itertools.chain.from_iterable(each(read, chosen))):
            labels[row] = record.label
            for name, images in batch.items():
                image = getattr(record, name)
                images[row] = image if name in raw else 2 * image - 1
    return batch | {"label": labels}


def _degraded(spec: ModelSpec, u0: jax.Array, known: jax.Array | None, key: jax.Array) -> jax.Array:
    """Damages an image in the data's own units, with which the model's need not be linear."""
    damage, (noise_key, jpeg_key) = spec.degradation, jax.random.split(key)
    assert damage is not None
    image = spec.units.from_model(u0, exact=True)[None]
    given = damage.apply(image, known)[0]
    if damage.filter == MIXED:
        whole = damage._replace(scale=1).apply(image)[0]
        others = [jax.image.resize(whole, given.shape, name) for name in list(FILTER_SHARES)[1:]]
        shares, filter_key = np.array(list(FILTER_SHARES.values())), jax.random.fold_in(key, 3)
        given = jax.random.choice(filter_key, jnp.stack([given, *others]), p=shares)
    if damage.noise:
        given += damage.noise * jax.random.normal(noise_key, given.shape)
    given = spec.units.to_model(given)
    if known is not None:  # A block with no known cell is average.
        return jnp.where(damage.apply(known[None].astype(u0.dtype))[0] > 0, given, 0)
    given = given.clip(-1, 1)
    return random_jpeg(jpeg_key, given, damage.jpeg) if damage.jpeg else given
