"""The two sides of a comparison, as 8-bit images that are read or drawn when they are needed."""

import dataclasses
import re
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from hdm_jax.config.images import source_fields
from hdm_jax.data import Dataset, open_dataset, survey
from hdm_jax.data.containers.memory import as_array, is_array
from hdm_jax.data.dataset import reader_threads
from hdm_jax.data.pixels import Shape
from hdm_jax.errors import InputError, check_integer
from hdm_jax.model.params import ModelSpec, Params
from hdm_jax.model.sampling import sample_batches
from hdm_jax.pictures import to_bytes
from hdm_jax.progress import progress_bar
from hdm_jax.spelling import spell

MAX_IMAGES = 2_000_000
READ_AHEAD = 64


@dataclasses.dataclass(frozen=True)
class ImageSet:
    """`count` uint8 images of `shape`. Each pass over them gives the same ones."""

    count: int
    shape: Shape
    read: Callable[[], Iterator[np.ndarray]]

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.read()


def drawn_images(params: Params, key: jax.Array, num: int, **options: Any) -> ImageSet:
    """`num` samples, or one for each label if `options`, as for `sample`, give labels."""
    check_integer("num", num, 1, MAX_IMAGES)
    count = num if options.get("labels") is None else np.size(options["labels"])
    sample_batches(params, key, count, **options)  # Checks the options now, and draws nothing.

    def read() -> Iterator[np.ndarray]:
        for batch in sample_batches(params, key, count, progress=False, **options):
            if not np.isfinite(batch).all():
                raise InputError("The model drew NaN pixels. Check its weights and its gain.")
            yield from to_bytes(batch)

    return ImageSet(count, params.image_shape, read)


def stored_images(dataset: Dataset, num: int | None = None, seed: int = 0) -> ImageSet:
    """All of `dataset`, or a random `num` of its images."""
    if num is not None:
        check_integer("The number of images to use", num, 1)
    count = len(dataset) if num is None else min(num, len(dataset))
    if count > MAX_IMAGES:
        raise InputError(f"At most {MAX_IMAGES:,} images are scored; got {count:,}. Use fewer.")
    chosen = np.sort(np.random.RandomState(seed).permutation(len(dataset))[:count])

    def read() -> Iterator[np.ndarray]:
        with reader_threads() as pool:
            each = pool.map if dataset.reads_slowly else map
            for start in range(0, count, READ_AHEAD):
                examples = each(dataset.__getitem__, chosen[start : start + READ_AHEAD])
                yield from (to_bytes(image) for image, _ in examples)

    return ImageSet(count, dataset.shape, read)


def compared_shape(images: ImageSet) -> Shape:
    """One channel if all the images are grey, since `.npz` batches keep even those as RGB."""
    is_grey = images.shape[2] == 3 and all((image == image[..., :1]).all() for image in images)
    return (*images.shape[:2], 1) if is_grey else images.shape


def spread_images(images: ImageSet, most: int) -> np.ndarray:
    """Evenly spaced images, since sources are often sorted by class, as floats in [0, 1]."""
    count = min(most, images.count)
    wanted = {place * images.count // count for place in range(count)}
    return np.stack([image for i, image in enumerate(images) if i in wanted]) / np.float32(255)


def spooled(images: ImageSet, description: str, progress: bool) -> np.ndarray:
    """One pass over `images`, kept in a temporary file that goes when the array does."""
    with tempfile.TemporaryFile() as file:
        with progress_bar(progress, iterable=images, total=images.count, desc=description) as bar:
            file.writelines(image.tobytes() for image in bar)
        file.flush()
        return np.memmap(file, np.uint8, "r", shape=(images.count, *images.shape))


def open_images(
    source: Any, shape: tuple[int, ...] | None = None, split: str = "train", **fields: Any
) -> Dataset:
    """Anything that `open_dataset` takes. Images keep their own value of what `shape` leaves out.

    Args:
      split: "train", "held_out", or one of the source's own splits.
      **fields: Other `data.*` fields, such as `held_out`.
    """
    _check_spelling(split)
    fields["part" if split == "held_out" else "split"] = split
    if is_array(source) and not fields.get("value_range"):
        source = as_array(source)
        fields["value_range"] = _array_range(source)
    if shape is None or len(shape) == 2:
        found = survey(source, **fields)
        if not (shape or found.has_one_size):
            raise InputError(
                f"The images of {spell('data.source')} have no single size. Give one to fit them "
                f"to, as {spell('shape')}."
            )
        shape = (*(shape or found.size), 3 if found.channels == 1 else found.channels)
    return open_dataset(source, shape, **fields)  # type: ignore[arg-type]


def model_data(spec: ModelSpec, split: str, **changes: Any) -> Dataset:
    """The images that a model trained on, those held out from them, or another split whole."""
    _check_spelling(split)
    fields = source_fields(spec.config.data)
    if split in ("train", "held_out"):
        fields["part"] = split
    else:
        fields |= {"split": split, "subset": None, "held_out": 0}
    return open_dataset(shape=spec.image_shape, **(fields | changes))


def _check_spelling(split: str) -> None:
    if split != "held_out" and re.sub("[^a-z]", "", split.lower()) in ("heldout", "holdout"):
        raise InputError(f"{spell('data.split')} is {split!r}. Did you mean 'held_out'?")


def _array_range(array: np.ndarray) -> tuple[int, int] | None:
    """Arrays are taken as models give and take them, so that nothing depends on their values."""
    if array.dtype.kind == "f" and array.size and not (array.min() >= 0 and array.max() <= 1):
        raise InputError(
            f"Expected uint8 images, or finite floats in [0, 1]; got values from {array.min():.4g} "
            f"to {array.max():.4g}. For others, give {spell('data.value_range')}."
        )
    return (0, 255) if array.dtype == np.uint8 else None
