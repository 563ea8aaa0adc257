"""A chosen part of a source, at one shape, with bad images replaced."""

import logging
import math
import operator
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from hdm_jax.data.faults import BadImageError
from hdm_jax.data.lookup import open_request
from hdm_jax.data.pixels import Shape, check_shape
from hdm_jax.data.randomness import Purpose, permutation, random_words
from hdm_jax.data.ranges import EIGHT_BITS, UNIT
from hdm_jax.data.request import Request, ValueRange, checked_request
from hdm_jax.data.source import Source, digest
from hdm_jax.devices import usable_cores
from hdm_jax.errors import InputError, check_choice, check_integer, printable
from hdm_jax.spelling import spell

logger = logging.getLogger(__name__)

MAX_BAD_PERCENT = 1
SMALL_SET_IMAGES = 1024  # A set this small is read whole when opened, and kept if it fits.
CACHE_BYTES = 512 * 2**20
INSPECTION_ROUND = 128
MAX_INSPECTED = 4096
MAX_THREADS = 16
DARK_SAMPLE, DARKEST = 16, 1 / 16

Example = tuple[np.ndarray, int]


class Dataset:
    """Images of one shape, read on demand from any thread. Made by `open_dataset`.

    `dataset[i]` is a float32 image in [0, 1] and its label, which is 0 if there are no labels.

    Attributes:
        shape: (height, width, channels) of every image.
        class_names: The name of each label; empty if there are none.
        fingerprint: Identifies the images, labels and order, wherever they are stored.
        misreadings: Sentences on how version 0.1 read this source differently, if it did.
        inspected: How many images were checked for faults when it was opened.
    """

    def __init__(
        self,
        source: Source,
        shape: Shape,
        indices: np.ndarray | None = None,
        request: Request | None = None,
    ) -> None:
        self.source, self.request = source, request or Request()
        self.misreadings = tuple(self.request.findings.misreadings)
        self.shape = shape
        self.class_names = source.class_names
        self.fingerprint = source.fingerprint
        if indices is not None:
            self.fingerprint = digest([source.fingerprint, indices.astype("<i8").tobytes()])
        self._setting = spell("data.source")  # Reading threads do not know the caller's terms.
        self._indices = range(len(source)) if indices is None else indices
        self.inspected = 0
        self._bad: dict[int, str] = {}
        self._lock = threading.Lock()
        self._cache: dict[int, Example] = {}
        self._keeps_images = (
            len(self) <= SMALL_SET_IMAGES and len(self) * math.prod(shape) * 4 <= CACHE_BYTES
        )

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: int) -> Example:
        wanted = range(len(self))[operator.index(index)]
        example, attempt = self._read(wanted), 0
        # The stand-in depends on the index alone, so every run and host picks the same one.
        while example is None:
            word = random_words(1, Purpose.REPLACEMENT, wanted, attempt)[0]
            example, attempt = self._read(int(word) % len(self)), attempt + 1
        image, label = example
        return image.copy() if self._keeps_images else image, label

    def __iter__(self) -> Iterator[Example]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"Dataset({len(self)} images of {self.shape}, {len(self.class_names)} classes)"

    @property
    def summary(self) -> str:
        """One line on what was read."""
        findings, (low, high) = self.request.findings, self.source.value_range
        classes, others = len(self.class_names), len(findings.splits) - 1
        parts = [
            f"{len(self):,} image{'s' * (len(self) != 1)} of {'×'.join(map(str, self.shape))}",
            f"{classes:,} class{'es' * (classes != 1)}" if classes else "no labels",
            f"chosen from {len(self.source):,}" * (len(self) != len(self.source)),
            f"split {self.request.split} of {'/'.join(findings.splits)}" * (others > 0),
            f"values {low:g} to {high:g}" * ((low, high) not in (UNIT, EIGHT_BITS)),
            f"at least {len(self._bad):,} bad" * bool(self._bad),
        ]
        return ", ".join(filter(None, parts))

    @property
    def labels(self) -> np.ndarray | None:
        """Every image's label, or None if they can be had only by reading the images."""
        return None if self.source.labels is None else self.source.labels[self._indices]

    @property
    def bad_images(self) -> list[str]:
        """The name and the fault of each bad image met so far."""
        with self._lock:
            return [self._bad[index] for index in sorted(self._bad)]

    @property
    def reads_slowly(self) -> bool:
        """Whether reading is worth spreading over threads."""
        return self.source.encoded and not self._keeps_images

    def inspect(self, thoroughly: bool = False) -> None:
        """Looks for bad images now: in a sample of a large set, unless `thoroughly`, or in all.

        The sample grows while too many in it are bad. Only an exact count ever stops a run.
        """
        order = permutation(len(self), Purpose.INSPECTION, 0)
        order = order if thoroughly else order[:MAX_INSPECTED]
        needs_all = thoroughly or len(self) <= SMALL_SET_IMAGES
        with reader_threads() as pool:
            each = pool.map if self.source.encoded else map
            for start in range(0, len(order), INSPECTION_ROUND):
                seen = start + INSPECTION_ROUND
                for _ in each(self._read, order[start:seen].tolist()):
                    pass
                self.inspected = min(seen, len(order))
                if not (needs_all or self._too_many_bad(seen)):
                    return

    def _read(self, index: int) -> Example | None:
        """Returns None for a bad image, and raises once there are too many."""
        if index in self._cache:
            return self._cache[index]
        try:
            example = self.source.read(int(self._indices[index]), self.shape)
        except BadImageError as error:
            self._report(index, str(error))
            return None
        if self._keeps_images:
            self._cache[index] = example
        return example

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
        value_range: The stored values of black and white, where they are ambiguous.
        images_from: The column, array or member that holds the images, where several could, or
            "pictures" for a folder's loose image files.
        labels_from: The column or array that holds the labels, "folders", or "none".
        colour_profiles: Whether to convert embedded colour profiles to sRGB.
        tfds_dir: Where TFDS keeps prepared data.
        manual_dir: Where TFDS finds archives that must be downloaded by hand.
        part: "train" or "held_out".

    Returns:
        A `Dataset`, whose items are a float32 image in [0, 1] and its label.

    Example:
        >>> images = np.zeros((10, 16, 16, 3), np.uint8)
        >>> open_dataset((images, [0, 1] * 5), (8, 8, 3), held_out=2).summary
        '8 images of 8×8×3, 2 classes, chosen from 10'
    """
    shape = check_shape(shape)
    _check_part(subset, held_out, subset_seed, part)
    request = checked_request(
        split=split,
        value_range=value_range,
        images_from=images_from,
        labels_from=labels_from,
        colour_profiles=colour_profiles,
        tfds_dir=tfds_dir,
        manual_dir=manual_dir,
        shape=shape,
    )
    opened = open_request(source, request)
    for warning in request.findings.warnings:
        logger.warning(printable(warning))
    chosen = choose_part(len(opened), subset, held_out, subset_seed, part)
    dataset = Dataset(opened, shape, chosen, request)
    dataset.inspect()
    _warn_if_dark(dataset)
    return dataset


def _warn_if_dark(dataset: Dataset) -> None:
    """One hot pixel can stretch a range, and a folder of masks can pass for a class."""
    count = min(len(dataset), DARK_SAMPLE)
    images = (dataset[place * len(dataset) // count][0] for place in range(count))
    dark = sum(image.min() < image.max() < DARKEST for image in images)
    if 4 * dark > count:
        logger.warning(
            f"{dark} of {count} sampled images are nearly black. If they should not be, set "
            f"{spell('data.value_range')}. If they are masks, move them out of the source."
        )


def reader_threads() -> ThreadPoolExecutor:
    """A thread for each usable core. Pillow releases the GIL while it decodes and resizes."""
    return ThreadPoolExecutor(min(usable_cores(), MAX_THREADS), thread_name_prefix="hdm-jax-reader")


def choose_part(
    count: int, subset: int | None, held_out: int, seed: int, part: str
) -> np.ndarray | None:
    """The sorted indices of one part, or None for the whole source."""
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
