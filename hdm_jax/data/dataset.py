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

from hdm_jax.data.arrays import ValueRange
from hdm_jax.data.images import BadImageError
from hdm_jax.data.lookup import open_source
from hdm_jax.data.pixels import Shape, check_shape
from hdm_jax.data.randomness import Purpose, permutation, random_words
from hdm_jax.data.source import Source, digest
from hdm_jax.errors import InputError, check_choice, check_integer, check_number

logger = logging.getLogger(__name__)

MAX_BAD_PERCENT = 1
SMALL_SET_IMAGES = 1024  # A set this small is read whole when opened, and kept if it fits.
CACHE_BYTES = 512 * 2**20
INSPECTION_ROUND = 128
MAX_INSPECTED = 4096
MAX_THREADS = 16

Example = tuple[np.ndarray, int]


class Dataset:
    """Images of one shape, read on demand from any thread. Made by `open_dataset`.

    `dataset[i]` is a float32 image in [0, 1] and its label, which is 0 if there are no labels.

    Attributes:
        shape: (height, width, channels) of every image.
        class_names: The name of each label; empty if there are none.
        fingerprint: Identifies the images, labels and order, wherever they are stored.
    """

    def __init__(self, source: Source, shape: Shape, indices: np.ndarray | None = None) -> None:
        self.shape = shape
        self.class_names = source.class_names
        self.fingerprint = source.fingerprint
        if indices is not None:
            self.fingerprint = digest([source.fingerprint, indices.astype("<i8").tobytes()])
        self._source = source
        self._indices = range(len(source)) if indices is None else indices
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
    def reads_slowly(self) -> bool:
        """Whether reading is worth spreading over threads."""
        return self._source.encoded and not self._keeps_images

    def inspect(self) -> None:
        """Looks for bad images now: in all of a small set, or in a sample of a large one.

        The sample grows while too many in it are bad. Only an exact count ever stops a run.
        """
        order = permutation(len(self), Purpose.INSPECTION, 0)[:MAX_INSPECTED].tolist()
        with reader_threads() as pool:
            each = pool.map if self._source.encoded else map
            for start in range(0, len(order), INSPECTION_ROUND):
                seen = start + INSPECTION_ROUND
                for _ in each(self._read, order[start:seen]):
                    pass
                if len(self) > SMALL_SET_IMAGES and not self._too_many_bad(seen):
                    return

    def _read(self, index: int) -> Example | None:
        """Returns None for a bad image, and raises once there are too many."""
        if index in self._cache:
            return self._cache[index]
        try:
            example = self._source.read(int(self._indices[index]), self.shape)
        except BadImageError as error:
            self._report(index, str(error))
            return None
        if self._keeps_images:
            self._cache[index] = example
        return example

    def _report(self, index: int, reason: str) -> None:
        with self._lock:
            is_new = index not in self._bad
            self._bad[index] = f"{self._source.name(int(self._indices[index]))}: {reason}"
            if self._too_many_bad(len(self)):
                examples = "".join(f"\n  {self._bad[bad]}" for bad in sorted(self._bad)[:10])
                raise InputError(
                    f"data.source: more than {MAX_BAD_PERCENT}% of the images are bad (at least "
                    f"{len(self._bad)} of {len(self)}). Remove or replace them:{examples}"
                ) from None
            if is_new:
                logger.warning(f"Skipping {self._bad[index]}.")

    def _too_many_bad(self, among: int) -> bool:
        return 100 * len(self._bad) > MAX_BAD_PERCENT * among


def open_dataset(
    source: str | os.PathLike[str],
    shape: Shape,
    *,
    split: str = "train",
    subset: int | None = None,
    held_out: int = 0,
    subset_seed: int = 0,
    value_range: ValueRange | None = None,
    tfds_dir: str | os.PathLike[str] | None = None,
    manual_dir: str | os.PathLike[str] | None = None,
    part: str = "train",
) -> Dataset:
    """Opens a data set and checks that it can be read. Keywords but `part` are `data.*` fields.

    Args:
        source: "digits", a TFDS name, a folder or zip of images, an .npy or .npz file, an IDX
            file or a folder of them, or an LSUN LMDB folder.
        shape: (height, width, channels) to bring every image to, with 1 or 3 channels.
        split: The source's own split, for TFDS and folders of IDX files.
        subset: How many images to choose at random, or None for all.
        held_out: How many of those to keep from training.
        subset_seed: Decides the subset and the held-out images.
        value_range: The values of black and white, for an array in which they are ambiguous.
        tfds_dir: Where TFDS keeps prepared data.
        manual_dir: Where TFDS finds archives that must be downloaded by hand.
        part: "train" or "held_out".
    """
    shape = check_shape(shape)
    check_choice("part", part, ("train", "held_out"))
    if not isinstance(split, str):
        raise InputError(f"data.split must be a name such as 'train' or 'test'; got {split!r}.")
    if subset is not None:
        check_integer("data.subset", subset, 1)
    check_integer("data.held_out", held_out, 0, subset - 1 if subset else math.inf)
    check_integer("data.subset_seed", subset_seed, 0)
    if part == "held_out" and held_out == 0:
        raise InputError(
            "No images are held out. Set some aside with --config.data.held_out=COUNT."
        )
    opened = open_source(source, split, _check_value_range(value_range), tfds_dir, manual_dir)
    dataset = Dataset(opened, shape, _choose(len(opened), subset, held_out, subset_seed, part))
    dataset.inspect()
    return dataset


def reader_threads() -> ThreadPoolExecutor:
    """A thread for each usable core. Pillow releases the GIL while it decodes and resizes."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(min(cores or 1, MAX_THREADS), thread_name_prefix="hdm-jax-reader")


def _choose(
    count: int, subset: int | None, held_out: int, seed: int, part: str
) -> np.ndarray | None:
    """The sorted indices of one part, or None for the whole source."""
    size = count if subset is None else subset
    check_integer(f"data.subset, for a source of {count} images,", size, 1, count)
    check_integer(f"data.held_out, for a source of {count} images,", held_out, 0, size - 1)
    if size == count and held_out == 0:
        return None
    # Held-out images come first, so they stay the same when only the subset's size changes.
    order = permutation(count, Purpose.SUBSET, seed)
    return np.sort(order[:held_out] if part == "held_out" else order[held_out:size])


def _check_value_range(value_range: Any) -> ValueRange | None:
    if value_range is None:
        return None
    if not isinstance(value_range, tuple | list) or len(value_range) != 2:
        raise InputError(f"data.value_range must be (low, high) or None; got {value_range!r}.")
    low, high = value_range
    check_number("The low end of data.value_range", low, -math.inf, ends="()")
    check_number("The high end of data.value_range", high, low, ends="()")
    return float(low), float(high)
