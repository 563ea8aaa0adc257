"""The two sides of a comparison, as images that are read or drawn when they are needed."""

import dataclasses
import re
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from hdm_jax.config.images import source_fields
from hdm_jax.config.parts import IN_MEMORY
from hdm_jax.data import Dataset, Shape, as_array, is_array, open_source, reader_threads
from hdm_jax.data.codec import Codec
from hdm_jax.data.fields import Fields
from hdm_jax.errors import InputError, check_integer, spell
from hdm_jax.files import local_path
from hdm_jax.model.images import checked_size
from hdm_jax.model.params import Params
from hdm_jax.model.sampling import sample_batches
from hdm_jax.model.spec import ModelSpec
from hdm_jax.pictures import to_bytes
from hdm_jax.progress import progress_bar

MAX_IMAGES = 2_000_000
# How many pictures published scores use, and how many fields are drawn by default.
PUBLISHED_COUNT, FIELDS = 50_000, 1000
READ_AHEAD = 64


@dataclasses.dataclass(frozen=True)
class ImageSet:
    """A set of `count` uint8 pictures or float32 fields, which are the same on every pass."""

    count: int
    shape: Shape
    read: Callable[[], Iterator[np.ndarray]]

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.read()


def default_num(spec: ModelSpec) -> int:
    return FIELDS if isinstance(spec.units, Fields) else PUBLISHED_COUNT


def drawn_images(params: Params, key: jax.Array, num: int, **options: Any) -> ImageSet:
    """Returns a set of `num` samples, or of one for each label. `options` go to `sample`."""
    check_integer("num", num, 1, MAX_IMAGES)
    count = num if options.get("labels") is None else np.size(options["labels"])
    noise, size = options.get("noise"), options.get("size")
    count = count if noise is None else len(noise)
    sample_batches(params, key, count, **options)  # Checks the options now, and draws nothing.
    own_size = params.image_shape[:2] if noise is None else np.shape(noise)[1:3]
    height, width = own_size if size is None else checked_size(size)
    units = params.spec.units

    def read() -> Iterator[np.ndarray]:
        for batch in sample_batches(params, key, count, progress=False, **options):
            check_drawn(batch, units)
            yield from batch if isinstance(units, Fields) else to_bytes(batch)

    return ImageSet(count, (height, width, params.image_shape[2]), read)


def check_plain_pictures(spec: ModelSpec, user: str) -> None:
    """Refuses a model of fields, or one that cannot draw without given images."""
    if spec.given_shape or isinstance(spec.units, Fields):
        kind = "takes given images" if spec.given_shape else "draws fields"
        raise InputError(
            f"{user} scores pictures that are drawn from noise alone, and this model {kind}. Train "
            "it as usual, and score it with `evaluate`."
        )


def check_drawn(images: np.ndarray, units: Codec) -> None:
    """Refuses a model's images if any value is not finite, but for the cells that it never has."""
    if not (np.isfinite(images) | (False if units.missing is None else units.missing)).all():
        raise InputError(f"The model drew NaN {units.noun}. Check its weights and its gain.")


def chosen_indices(total: int, count: int, seed: int = 0) -> np.ndarray:
    """Chooses `count` of `total` indices at random, and sorts them."""
    return np.sort(np.random.RandomState(seed).permutation(total)[:count])


def stored_images(dataset: Dataset, num: int | None = None, seed: int = 0) -> ImageSet:
    """Returns a set of all of `dataset`, or of a random `num` of its images."""
    count = len(dataset) if num is None else min(num, len(dataset))
    if count > MAX_IMAGES:
        raise InputError(f"At most {MAX_IMAGES:,} images are scored; got {count:,}. Use fewer.")
    chosen, are_fields = chosen_indices(len(dataset), count, seed), dataset.options.standardise

    def read() -> Iterator[np.ndarray]:
        with reader_threads() as pool:
            each = pool.map if dataset.reads_slowly else map
            for start in range(0, count, READ_AHEAD):
                examples = each(dataset.__getitem__, chosen[start : start + READ_AHEAD])
                yield from (image if are_fields else to_bytes(image) for image, _ in examples)

    return ImageSet(count, dataset.shape, read)


def compared_shape(images: ImageSet) -> Shape:
    """Returns the shape to fit a reference to. It has one channel if every RGB image is grey."""
    is_grey = images.shape[2] == 3 and all((image == image[..., :1]).all() for image in images)
    return (*images.shape[:2], 1) if is_grey else images.shape


def spread_images(images: ImageSet, most: int) -> np.ndarray:
    """Picks evenly spaced images, since sources are often sorted by class, as floats in [0, 1]."""
    count = min(most, images.count)
    wanted = {place * images.count // count for place in range(count)}
    return np.stack([image for i, image in enumerate(images) if i in wanted]) / np.float32(255)


def on_disk(images: ImageSet, description: str, progress: bool) -> np.ndarray:
    """Reads `images` once into a temporary file, which goes when the returned array does."""
    with tempfile.TemporaryFile() as file:
        with progress_bar(progress, iterable=images, total=images.count, desc=description) as bar:
            for image in bar:
                dtype = np.uint8 if image.dtype == np.uint8 else np.float32
                file.write(image.astype(dtype, copy=False).tobytes())
        file.flush()
        return np.memmap(file, dtype, "r", shape=(images.count, *images.shape))


def open_images(
    source: Any, shape: tuple[int, ...] | None = None, split: str = "train", **fields: Any
) -> Dataset:
    """Opens any source of images. They keep their own size or channels where `shape` has none.

    Args:
      split: "train", "held_out", or one of the source's own splits.
      **fields: Other `data.*` fields, such as `held_out`.
    """
    _check_spelling(split)
    part = "held_out" if split == "held_out" else "train"
    fields["split"] = "train" if split == part else split
    are_fields = fields.get("standardise")
    if is_array(source) and not (are_fields or fields.get("value_range")):
        source = as_array(source)
        fields["value_range"] = _array_range(source)
    if shape and len(shape) == 3:
        return open_source(source, shape, **fields).dataset(shape, part)
    opened = open_source(source, **fields)
    found = opened.survey()
    if not (shape or found.has_one_size):
        raise InputError(
            f"The images of {spell('data.source')} have no single size. Give one to fit them to, "
            f"as {spell('shape')}."
        )
    height, width = shape or found.size
    channels = 3 if found.channels == 1 and not are_fields else found.channels
    return opened.dataset((height, width, channels), part)


def model_data(spec: ModelSpec, split: str, shape: Shape | None = None, **changes: Any) -> Dataset:
    """Opens the images that a model trained on, those held out from them, or another split."""
    _check_spelling(split)
    fields, shape = source_fields(spec.config.data), shape or spec.image_shape
    if split == "held_out":
        return _held_out(spec, shape, fields | changes)
    if split != "train":
        if fields["split"] in (split, "all"):
            raise InputError(
                f"This model trained on the {spec.units.noun} of the split {split!r}. Set "
                f"{spell('data.split')} to 'train' or 'held_out'."
            )
        fields |= {"split": split, "subset": None, "held_out": 0}
    return open_source(shape=shape, **fields | changes).dataset(shape)


def _held_out(spec: ModelSpec, shape: Shape, fields: dict[str, Any]) -> Dataset:
    """Opens the rest of a model's source, which is unseen only if the training part is as ever."""
    if not spec.config.data.held_out:
        raise nothing_held_out(spec)
    for name in ("held_out", "hold_out", "subset_seed"):
        if fields[name] != spec.config.data[name]:
            raise InputError(f"Leave out {spell(f'data.{name}')}: training chose what is held out.")
    source = open_source(shape=shape, **fields)
    if difference := spec.trained_on.difference(source.dataset(shape)):
        raise InputError(
            f"The data have changed since training ({difference}), so the model may have trained "
            f"on what is now held out. Put them back, or give unseen {spec.units.noun} as "
            f"{spell('reference')}, with no {spell('split')}."
        )
    return source.dataset(shape, "held_out")


def nothing_held_out(spec: ModelSpec) -> InputError:
    return InputError(
        f"No {spec.units.noun} were held out from this model's training. Give others as "
        f"{spell('reference')}, or score its training data with {spell('split', 'train')}."
    )


def inherited_fields(data: Any, source: Any) -> dict[str, Any]:
    """Returns those of a model's `data` settings that also say how to read another `source`."""
    fields = {"fit": data.fit, "standardise": data.standardise, "history": data.history}
    if not is_array(source):
        fields["variables"] = data.variables
        # A second folder pairs up with the training images alone, unlike the name of a column.
        if data.given not in (None, IN_MEMORY) and not local_path(data.given).exists():
            fields["given"] = data.given
    return fields


def _check_spelling(split: str) -> None:
    if split != "held_out" and re.sub("[^a-z]", "", split.lower()) in ("heldout", "holdout"):
        raise InputError(f"{spell('data.split')} is {split!r}. Did you mean 'held_out'?")


def _array_range(array: np.ndarray) -> tuple[int, int] | None:
    """Returns an array's range from its type alone, and refuses floats outside [0, 1]."""
    if array.dtype.kind == "f" and array.size and not (array.min() >= 0 and array.max() <= 1):
        raise InputError(
            f"Expected uint8 images, or finite floats in [0, 1]; got values from {array.min():.4g} "
            f"to {array.max():.4g}. For others, give {spell('data.value_range')}, or "
            f"for fields {spell('data.standardise', True)}."
        )
    return (0, 255) if array.dtype == np.uint8 else None
