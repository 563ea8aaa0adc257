"""A chosen part of a source, at one shape, with bad images replaced."""

import logging
import math
import operator
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from hdm_jax.config.images import CENTRE, CROP, FITS
from hdm_jax.data.decode.fitting import kept_spans
from hdm_jax.data.decode.pixels import as_floats
from hdm_jax.data.decode.ranges import EIGHT_BITS, UNIT, described
from hdm_jax.data.decode.sources import DecodedSource, own_shapes
from hdm_jax.data.discover.coordinates import resized
from hdm_jax.data.errors import BadImageError
from hdm_jax.data.given import PairedSource
from hdm_jax.data.opening import open_source
from hdm_jax.data.options import (
    DataOptions,
    Shape,
    ValueRange,
    Wanted,
    check_shape,
    checked_options,
)
from hdm_jax.data.randomness import Purpose, permutation, random_words
from hdm_jax.data.source import Notes, Record, digest
from hdm_jax.devices import usable_cores
from hdm_jax.errors import InputError, check_choice, check_integer, printable, spell

logger = logging.getLogger(__name__)

MAX_BAD_PERCENT = 1
SMALL_SET_IMAGES = 1024  # A set this small is read whole when opened, and kept if it fits.
CACHE_BYTES = 512 * 2**20
INSPECTION_ROUND = 128
MAX_INSPECTED = 4096
MAX_THREADS = 16
# One decoding of a large file gives crops that add up to this share of its area, within a limit.
CROPPED_SHARE, MAX_CROPS_PER_READ = 1 / 4, 128
DARK_SAMPLE, DARKEST = 16, 1 / 16

Example = tuple[np.ndarray, int]


class Dataset:
    """Images of one shape, read on demand from any thread. Made by `open_dataset`.

    `dataset[i]` is a float32 image in [0, 1] and its label, which is 0 if there are no labels.
    `dataset.record(i)` also has its given image. With `standardise`, both keep their own units.

    Attributes:
        shape: (height, width, channels) of every image.
        class_names: The name of each label; empty if there are none.
        fingerprint: Identifies the images, labels and order, wherever they are stored.
        misreadings: Sentences on how an earlier version read this source differently, if one did.
        given_shape: The shape of every given image, or None if there are none.
        given_is_vector: Whether they are continuous labels, of shape (1, 1, k) in raw values.
        fit: "centre" or "crop".
        crops_per_read: How many crops `batches` may cut from one decoding of a file.
        inspected: How many images were checked for faults when it was opened.
    """

    def __init__(
        self,
        source: DecodedSource,
        shape: Shape,
        indices: np.ndarray | None = None,
        request: DataOptions | None = None,
        fit: str = CENTRE,
    ) -> None:
        self.source, self.options = source, request or DataOptions()
        self.notes: Notes = getattr(source, "notes", Notes())
        self.misreadings = self.notes.misreadings
        self.shape = shape
        self.class_names = source.class_names
        self.fingerprint = source.fingerprint
        if indices is not None:
            self.fingerprint = digest([source.fingerprint, indices.astype("<i8").tobytes()])
        if fit == CROP:
            self.fingerprint = digest([self.fingerprint, fit])
        pairs = source if isinstance(source, PairedSource) else None
        self.given_shape = pairs.given_shape(shape) if pairs else None
        self.given_is_vector = pairs is not None and pairs.given_source is None
        self.fit, self._factor = fit, pairs.factor if pairs else 1
        self._setting = spell("data.source")  # Reading threads do not know the caller's terms.
        self._smaller_crops = (
            f"lower {spell('data.image_size')}, or set {spell('data.fit', CENTRE)}"
        )
        self._indices = range(len(source)) if indices is None else indices
        self.inspected = 0
        self._bad: dict[int, str] = {}
        self._lock = threading.Lock()
        self._cache: dict[int, Record] = {}
        values = math.prod(shape) + math.prod(self.given_shape or (0,))
        self._keeps_images = len(self) <= SMALL_SET_IMAGES and len(self) * values * 4 <= CACHE_BYTES
        self._whole: dict[int, Record] = {}
        self._keeps_whole, self.crops_per_read = False, 1
        if fit == CROP:
            shapes = own_shapes(source, source.identity.total_bytes)
            area = np.mean([height * width for height, width, _ in shapes.elements()])
            crops = area / (shape[0] * shape[1])
            value_bytes = 1 if source.value_range == EIGHT_BITS and shape[2] in (1, 3) else 4
            self._keeps_whole = bool(len(self) * crops * values * value_bytes <= CACHE_BYTES)
            if not self._keeps_whole:
                self.crops_per_read = int(np.clip(crops * CROPPED_SHARE, 1, MAX_CROPS_PER_READ))

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: int) -> Example:
        return self.record(index)[:2]

    def record(self, index: int) -> Record:
        """Reads the `image`, `label` and `given` image at an index. A crop is always the same."""
        return _in_floats(self.decoded(index))

    def records(self, index: int, count: int) -> list[Record]:
        """Reads `count` crops of one image, which are always the same, or else its one record."""
        if count == 1:
            return [self.record(index)]
        words = random_words(count, Purpose.FIXED_CROP, 0, self._indices[index])
        return list(map(_in_floats, self.crops(index, words)))

    def decoded(self, index: int) -> Record:
        """Reads a record whose 8-bit images are still bytes. Its arrays must not be changed."""
        return self._or_stand_in(index, self._read)

    def crops(self, index: int, words: Iterable[int]) -> list[Record]:
        """Decodes an image once, and cuts the crop that each random word chooses."""
        whole = self._or_stand_in(index, self._read_whole)
        return [self._crop(whole, int(word)) for word in words]

    def __iter__(self) -> Iterator[Example]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"Dataset({len(self)} images of {self.shape}, {len(self.class_names)} classes)"

    @property
    def summary(self) -> str:
        """One line on what was read."""
        splits, value_range = self.notes.splits, self.source.value_range
        classes, others = len(self.class_names), len(splits) - 1
        parts = [
            f"{len(self):,} image{'s' * (len(self) != 1)} of {'×'.join(map(str, self.shape))}",
            f"{classes:,} class{'es' * (classes != 1)}" if classes else "no labels",
            f"chosen from {len(self.source):,}" * (len(self) != len(self.source)),
            f"split {self.options.split} of {'/'.join(splits)}" * (others > 0),
            f"values {described(value_range)}" * (value_range not in (UNIT, EIGHT_BITS)),
            "in their own units" * self.options.standardise,
            "cropped at random" * (self.fit == CROP),
            f"given {'×'.join(map(str, self.given_shape or ()))}" * bool(self.given_shape),
            f"at least {len(self._bad):,} bad" * bool(self._bad),
        ]
        return ", ".join(filter(None, parts))

    @property
    def labels(self) -> np.ndarray | None:
        """Every image's label, or None if they can be had only by reading the images."""
        return None if self.source.labels is None else self.source.labels[self._indices]

    @property
    def metadata(self) -> dict[str, Any] | None:
        """The "variables" and the grid's two "dimensions", if the source names them, as JSON.

        Each has a "name" and "attributes". A dimension also has its "size" and "coordinates", which
        follow any resizing. Crops have no place of their own, so they keep the whole grid's.
        """
        metadata = self.source.metadata
        if not metadata or "dimensions" not in metadata or self.fit == CROP:
            return metadata
        sides = metadata["dimensions"]
        spans = kept_spans([side["size"] for side in sides], self.shape, self._factor)
        return metadata | {"dimensions": list(map(resized, sides, spans, self.shape))}

    @property
    def given_metadata(self) -> dict[str, Any] | None:
        """The same for the given fields, of their own file or as other variables of the source."""
        given = getattr(self.source, "given_source", None)
        if given is not None and given.metadata:
            return given.metadata
        names = [{"name": name} for name in self.options.given_columns]
        return self.metadata | {"variables": names} if names and self.metadata else None

    @property
    def bad_images(self) -> list[str]:
        """The name and the fault of each bad image met so far."""
        with self._lock:
            return [self._bad[index] for index in sorted(self._bad)]

    @property
    def reads_slowly(self) -> bool:
        """Whether reading is worth spreading over threads."""
        return self.source.encoded and not self._keeps_images

    @property
    def crops_slowly(self) -> bool:
        """Whether `crops` is worth spreading over threads."""
        return not self._keeps_whole

    def inspect(self, thoroughly: bool = False) -> None:
        """Looks for bad images now: in a sample of a large set, unless `thoroughly`, or in all.

        The sample grows while too many in it are bad. Only an exact count ever stops a run.
        """
        needs_all = thoroughly or len(self) <= SMALL_SET_IMAGES
        order = np.arange(len(self))
        if not needs_all:
            order = permutation(len(self), Purpose.INSPECTION, 0)[:MAX_INSPECTED]
        with reader_threads() as pool:
            each = pool.map if self.source.encoded else map
            for start in range(0, len(order), INSPECTION_ROUND):
                seen = start + INSPECTION_ROUND
                for _ in each(self._read, order[start:seen].tolist()):
                    pass
                self.inspected = min(seen, len(order))
                if not (needs_all or self._too_many_bad(seen)):
                    return

    def _or_stand_in(self, index: int, read: Callable[[int], Record | None]) -> Record:
        wanted = range(len(self))[operator.index(index)]
        record, attempt = read(wanted), 0
        # The stand-in depends on the index alone, so every run and host picks the same one.
        while record is None:
            word = random_words(1, Purpose.REPLACEMENT, wanted, attempt)[0]
            record, attempt = read(int(word) % len(self)), attempt + 1
        return record

    def _read(self, index: int) -> Record | None:
        """Returns a record at our shape, or None for a bad image."""
        if index in self._cache:
            return self._cache[index]
        record = self._read_whole(index) if self.fit == CROP else self._decode(index, self.shape)
        if record and self.fit == CROP:
            word = random_words(1, Purpose.FIXED_CROP, 0, self._indices[index])[0]
            record = self._crop(record, int(word))
        if record and self._keeps_images:
            self._cache[index] = record
        return record

    def _read_whole(self, index: int) -> Record | None:
        record = self._whole.get(index) or self._decode(index, (None, None, self.shape[2]))
        if record and self._keeps_whole:
            self._whole[index] = record
        return record

    def _decode(self, index: int, shape: Wanted) -> Record | None:
        """Returns None for a bad image, and raises once there are too many."""
        try:
            record = Record(*self.source.read(int(self._indices[index]), shape))
            height, width = record.image.shape[:2]
            if height < self.shape[0] or width < self.shape[1]:
                raise BadImageError(
                    f"at {height}×{width} it is smaller than the crops of {self.shape[0]}×"
                    f"{self.shape[1]}; {self._smaller_crops}"
                )
        except BadImageError as error:
            self._report(index, str(error))
            return None
        return record

    def _crop(self, whole: Record, word: int) -> Record:
        """Cuts the same part from an image and its given image, on the given image's grid."""
        image, label, given = whole
        factor, (height, width, _) = self._factor, self.shape
        rest, top = divmod(word, (image.shape[0] - height) // factor + 1)
        left = rest % ((image.shape[1] - width) // factor + 1)
        if self.given_shape and not self.given_is_vector:
            given = given[top:, left:][: self.given_shape[0], : self.given_shape[1]].copy()
        return Record(image[top * factor :, left * factor :][:height, :width].copy(), label, given)

    def _report(self, index: int, reason: str) -> None:
        with self._lock:
            is_new = index not in self._bad
            self._bad[index] = f"{self.source.name(int(self._indices[index]))}: {reason}"
            if self._too_many_bad(len(self)):
                examples = "".join(f"\n  {self._bad[bad]}" for bad in sorted(self._bad)[:10])
                raise InputError(
                    f"{self._setting}: more than {MAX_BAD_PERCENT}% of the images are bad (at "
                    f"least {len(self._bad)} of {len(self)}). Remove or replace them:{examples}"
                ) from None
            if is_new:
                logger.warning(printable(f"Skipping {self._bad[index]}."))

    def _too_many_bad(self, among: int) -> bool:
        return 100 * len(self._bad) > MAX_BAD_PERCENT * among


def open_dataset(
    source: Any,
    shape: Shape,
    *,
    split: str = "train",
    subset: int | None = None,
    held_out: int = 0,
    subset_seed: int = 0,
    value_range: ValueRange | None = None,
    images_from: str | None = None,
    labels_from: str | None = None,
    colour_profiles: bool = True,
    tfds_dir: str | os.PathLike[str] | None = None,
    manual_dir: str | os.PathLike[str] | None = None,
    part: str = "train",
    given: Any = None,
    fit: str = CENTRE,
    variables: Sequence[str] | str | None = None,
    standardise: bool = False,
    axes: str | None = None,
    configuration: str | None = None,
    hold_out: str = "last",
    history: int = 0,
) -> Dataset:
    """Opens a data set and checks that it can be read. Keywords but `part` are `data.*` fields.

    Args:
        source: A name or a path, as `data.source` takes, or images in memory. Those may be an
            array of (count, height, width, channels), an (images, labels) pair, or anything with
            `__len__` and `__getitem__`, such as a Grain, torch or Hugging Face data set. Its items
            are images, (image, label) pairs or dicts. An image is a Pillow image, an array with
            its channels first or last, or a file's path or bytes.
        shape: (height, width, channels) to bring every image to.
        split: The source's own split, such as "test", or "all" to ignore its splits.
        subset: How many images to choose at random, or None for all.
        held_out: How many of those to keep from training.
        subset_seed: Decides the subset and the held-out images. At least 0.
        value_range: The stored values of black and white, where they are ambiguous, or one such
            pair for each channel.
        images_from: The column, array or member that holds the images, where several could, or
            "pictures" for a folder's loose image files.
        labels_from: The column or array that holds the labels, "folders", or "none".
        colour_profiles: Whether to convert embedded colour profiles to sRGB.
        tfds_dir: Where TFDS keeps prepared data.
        manual_dir: Where TFDS finds archives that must be downloaded by hand.
        part: "train" or "held_out".
        given: What a model is shown beside each image: an array or a sequence of as many images,
            a second folder or archive whose files have the same names, or the names of other
            columns, arrays or variables. They may be smaller by a whole factor. Numbers of
            (count,) or (count, k) are continuous labels. An item's "given" entry is read unasked.
        fit: "centre" resizes each image and keeps its centre. "crop" cuts random crops at the
            file's own resolution.
        variables: The NetCDF variables or named arrays that are the channels, in order.
        standardise: Whether to keep the data's own units, with NaN in missing cells, for a model
            that standardises each channel itself.
        axes: The order of an image's axes in an array, "HWC" or "CHW", where both are plausible.
            "HW" makes each page of a TIFF a grey image, whatever channels it declares.
        configuration: Which of the configurations in a Hugging Face data set's card to read.

    Returns:
        A `Dataset`, whose items are a float32 image in [0, 1] and its label.

    Example:
        >>> images = np.zeros((10, 16, 16, 3), np.uint8)
        >>> open_dataset((images, [0, 1] * 5), (8, 8, 3), held_out=2).summary
        '8 images of 8×8×3, 2 classes, chosen from 10'
    """
    shape = check_shape(shape)
    _check_part(subset, held_out, subset_seed, part)
    check_choice("data.fit", fit, FITS)
    options = checked_options(
        split=split,
        value_range=value_range,
        images_from=images_from,
        labels_from=labels_from,
        colour_profiles=colour_profiles,
        tfds_dir=tfds_dir,
        manual_dir=manual_dir,
        shape=shape,
        given=given,
        variables=variables,
        standardise=standardise,
        axes=axes,
        configuration=configuration,
        history=history,
    )
    opened = open_source(source, options, given)
    for warning in opened.notes.warnings:
        logger.warning(printable(warning))
    chosen = choose_part(len(opened), subset, held_out, subset_seed, part)
    dataset = Dataset(opened, shape, chosen, options, fit)
    dataset.inspect()
    if not standardise:
        _warn_if_dark(dataset)
    return dataset


def _warn_if_dark(dataset: Dataset) -> None:
    """Warns of dark images: one hot pixel can stretch a range, and masks can pass for a class."""
    count = min(len(dataset), DARK_SAMPLE)
    images = (dataset[place * len(dataset) // count][0] for place in range(count))
    dark = sum(image.min() < image.max() < DARKEST for image in images)
    if 4 * dark > count:
        logger.warning(
            f"{dark} of {count} sampled images are nearly black. If they should not be, set "
            f"{spell('data.value_range')}. If they are masks, move them out of the source."
        )


def _in_floats(record: Record) -> Record:
    given = None if record.given is None else np.array(as_floats(record.given))
    return Record(np.array(as_floats(record.image)), record.label, given)


def reader_threads() -> ThreadPoolExecutor:
    """Makes a thread for each usable core. Pillow releases the GIL while it decodes."""
    return ThreadPoolExecutor(min(usable_cores(), MAX_THREADS), thread_name_prefix="hdm-jax-reader")


def choose_part(
    count: int, subset: int | None, held_out: int, seed: int, part: str
) -> np.ndarray | None:
    """Returns the sorted indices of one part, or None for the whole source."""
    _check_part(subset, held_out, seed, part)
    size, among = count if subset is None else subset, f", for a source of {count} images,"
    check_integer(spell("data.subset") + among, size, 1, count)
    check_integer(spell("data.held_out") + among, held_out, 0, size - 1)
    if size == count and held_out == 0:
        return None
    # Held-out images come first, so they stay the same when only the subset's size changes.
    order = permutation(count, Purpose.SUBSET, seed)
    return np.sort(order[:held_out] if part == "held_out" else order[held_out:size])


def _check_part(subset: int | None, held_out: int, seed: int, part: str) -> None:
    check_choice("part", part, ("train", "held_out"))
    if subset is not None:
        check_integer("data.subset", subset, 1)
    check_integer("data.held_out", held_out, 0, subset - 1 if subset else math.inf)
    check_integer("data.subset_seed", seed, 0)
    if part == "held_out" and held_out == 0:
        raise InputError(
            f"No images are held out. Set some aside with {spell('data.held_out', 'COUNT')}."
        )
