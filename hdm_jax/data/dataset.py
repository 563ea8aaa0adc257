"""Some rows of a source, decoded to one shape, with bad images replaced."""

import logging
import math
import operator
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hdm_jax.config.images import CROP, FITS
from hdm_jax.data.errors import unusable
from hdm_jax.data.fields import resized_metadata
from hdm_jax.data.pictures import (
    EIGHT_BITS,
    UNIT,
    BadImageError,
    Shape,
    Wanted,
    as_floats,
    check_shape,
    decode,
    described,
    kept_spans,
    own_shape,
)
from hdm_jax.data.randomness import Purpose, permutation, random_words
from hdm_jax.data.table import digest
from hdm_jax.devices import usable_cores
from hdm_jax.errors import InputError, check_choice, printable, spell

if TYPE_CHECKING:
    from hdm_jax.data.source import Source

logger = logging.getLogger(__name__)

MAX_BAD_PERCENT = 1
SMALL_SET_IMAGES = 1024  # A set this small is checked whole when it is opened.
INSPECTION_ROUND, MAX_INSPECTED = 128, 4096
CACHE_BYTES = 2 * 2**30  # A set that fits is decoded only once.
RECORD_BYTES = 400  # what Python needs for a record, beside its values
MAX_THREADS = 16
# One decoding of a large file gives crops that add up to this share of its area, within a limit.
CROPPED_SHARE, MAX_CROPS_PER_READ = 1 / 4, 128

Example = tuple[np.ndarray, int]


class Record(NamedTuple):
    """An image of (height, width, channels), with its label and any given image."""

    image: np.ndarray
    label: int = 0
    given: Any = None


class Dataset:
    """Images of one shape, read on demand from any thread. Made by `open_dataset`.

    `dataset[i]` is a float32 image in [0, 1] and its label, which is 0 if there are no labels.
    `dataset.record(i)` also has its given image. With `standardise`, both keep their own units.

    Attributes:
        shape: (height, width, channels) of every image.
        class_names: The name of each label; empty if there are none.
        given_shape: The shape of every given image, or None if there are none.
        given_is_vector: Whether they are continuous labels, of shape (1, 1, k) in raw values.
        fit: "centre" or "crop".
        source: The open source, which can make its other parts.
        indices: The source's row of each image.
        crops_per_read: How many crops `batches` may cut from one decoding of a file.
        inspected: How many images were checked for faults when it was opened.
    """

    def __init__(self, source: "Source", shape: Shape, indices: np.ndarray, fit: str) -> None:
        check_choice("data.fit", fit, FITS)
        self.source, self.indices, self.options = source, indices, source.options
        self.shape, self.fit = check_shape(shape), fit
        self.class_names = source.labels.class_names
        self.given_is_vector = source.given is not None and not source.given.holds_images
        self.given_shape = self._given_shape()
        self._decoding, self._given_decoding = source.decoding(self.shape), source.given_decoding
        self.inspected = 0
        self._bad, self._lock = dict[int, str](), threading.Lock()
        self._setting = spell("data.source")  # Reading threads do not know the caller's terms.
        self._smaller_crops = f"lower {spell('data.image_size')}, or leave out {spell('data.fit')}"

        self._kept: dict[int, Record] = {}  # each image at our shape, or whole if we cut crops
        self._keeps, self.crops_per_read = False, 1
        self._plan_reading()

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> Example:
        return self.record(index)[:2]

    def __iter__(self) -> Iterator[Example]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"Dataset({len(self)} images of {self.shape}, {len(self.class_names)} classes)"

    def record(self, index: int) -> Record:
        """Reads the `image`, `label` and `given` image at an index. A crop is always the same."""
        return self.records(index, 1)[0]

    def records(self, index: int, count: int) -> list[Record]:
        """Reads `count` crops of one image, which are always the same, or else its one record."""
        if self.fit != CROP:
            return [_in_floats(self.decoded(index))]
        words = random_words(count, Purpose.FIXED_CROP, 0, self.indices[index])
        return list(map(_in_floats, self.crops(index, words)))

    def decoded(self, index: int) -> Record:
        """Reads a record before any crop, with 8-bit images as bytes. It must not be changed."""
        wanted = range(len(self))[operator.index(index)]
        record, attempt = self._read(wanted), 0
        # The stand-in depends on the index alone, so every run and host picks the same one.
        while record is None:
            word = random_words(1, Purpose.REPLACEMENT, wanted, attempt)[0]
            record, attempt = self._read(int(word) % len(self)), attempt + 1
        return record

    def crops(self, index: int, words: Iterable[int]) -> list[Record]:
        """Decodes an image once, and cuts the crop that each random word chooses."""
        whole = self.decoded(index)
        return [self._crop(whole, int(word)) for word in words]

    def column(self, name: str) -> list[Any]:
        """Reads another of the source's columns, with a cell for each image."""
        return list(map(self.source.table.columns[name].read, self.indices.tolist()))

    def check_unchanged(self) -> None:
        """Raises `InputError` if the source's files have changed since they were opened."""
        self.source.table.check_unchanged()

    @property
    def fingerprint(self) -> str:
        """Identifies the images, labels and order, wherever they are stored."""
        return digest([self.source.fingerprint, self.indices.astype("<i8").tobytes()])

    @property
    def summary(self) -> str:
        """One line on what was read."""
        splits, classes = self.source.table.splits, len(self.class_names)
        noun = "field" if self.options.standardise else "image"
        parts = [
            f"{len(self):,} {noun}{'s' * (len(self) != 1)} of {'×'.join(map(str, self.shape))}",
            f"{classes:,} class{'es' * (classes != 1)}" if classes else "no labels",
            f"chosen from {len(self.source):,}" * (len(self) != len(self.source)),
            f"split {self.options.split} of {'/'.join(splits)}" * (len(splits) > 1),
            f"values {described(self.value_range)}" * (self.value_range not in (UNIT, EIGHT_BITS)),
            "in their own units" * self.options.standardise,
            "cropped at random" * (self.fit == CROP),
            f"given {'×'.join(map(str, self.given_shape or ()))}" * bool(self.given_shape),
            f"at least {len(self._bad):,} bad" * bool(self._bad),
        ]
        return ", ".join(filter(None, parts))

    @property
    def value_range(self) -> Any:
        """The stored values of black and white."""
        return self._decoding.value_range

    @property
    def labels(self) -> np.ndarray | None:
        """Every image's label, or None if they can be had only by reading the images."""
        whole = self.source.labels.whole
        return whole()[self.indices] if whole else None

    @property
    def metadata(self) -> dict[str, Any] | None:
        """The "variables" and the grid's two "dimensions", if the source names them, as JSON.

        Each has a "name" and "attributes". A dimension also has its "size" and "coordinates", which
        follow any resizing. Crops have no place of their own, so they keep the whole grid's.
        """
        return self._fitted(self.source.table.metadata, self.shape, self.source.factor)

    @property
    def given_metadata(self) -> dict[str, Any] | None:
        """The same for the given fields, of their own file or as other variables of the source."""
        metadata, names = self.source.table.given_metadata, self.options.given_columns
        if not metadata and names and self.metadata:
            variables = [{"name": name, "attributes": {}} for name in names]
            return self.metadata | {"variables": variables}
        return self._fitted(metadata, self.given_shape, 1) if not self.given_is_vector else metadata

    @property
    def bad_images(self) -> list[str]:
        """The name and the fault of each bad image met so far."""
        with self._lock:
            return [self._bad[index] for index in sorted(self._bad)]

    @property
    def reads_slowly(self) -> bool:
        """Whether reading is worth spreading over threads."""
        is_decoded = len(self._kept) + len(self._bad) == len(self)
        return not (is_decoded or (self.source.images.shape and self.fit != CROP))

    def inspect(self, thoroughly: bool = False) -> None:
        """Looks for bad images now: in a sample of a large set, unless `thoroughly`, or in all.

        The sample grows while too many in it are bad. Only an exact count ever stops a run.
        """
        needs_all = thoroughly or len(self) <= SMALL_SET_IMAGES
        order = np.arange(len(self))
        if not needs_all:
            order = permutation(len(self), Purpose.INSPECTION, 0)[:MAX_INSPECTED]
        with reader_threads() as pool:
            each = pool.map if self.reads_slowly else map
            for start in range(0, len(order), INSPECTION_ROUND):
                seen = start + INSPECTION_ROUND
                for _ in each(self._read, order[start:seen].tolist()):
                    pass
                self.inspected = min(seen, len(order))
                if not (needs_all or self._too_many_bad(seen)):
                    return

    def _read(self, index: int) -> Record | None:
        """Returns None for a bad image, and raises once there are too many."""
        if (record := self._kept.get(index)) is not None:
            return record
        try:
            record = self._decode(int(self.indices[index]))
        except BadImageError as error:
            self._report(index, str(error))
            return None
        if self._keeps:
            self._kept[index] = record
        return record

    def _decode(self, row: int) -> Record:
        source, (height, width, channels) = self.source, self.shape
        wanted: Wanted = (None, None, channels) if self.fit == CROP else self.shape
        stored, label = source.images.read(row), int(source.labels.read(row))
        factor = source.factor if self._given_decoding else None
        image = decode(stored, wanted, self._decoding, factor)
        if image.shape[0] < height or image.shape[1] < width:
            raise BadImageError(
                f"at {image.shape[0]}×{image.shape[1]} it is smaller than the crops of "
                f"{height}×{width}; {self._smaller_crops}"
            )
        if source.given is None or self.given_shape is None:
            return Record(image, label)
        if self._given_decoding is None:
            return Record(image, label, np.reshape(source.given.read(row), self.given_shape))
        size = source.images.shape or own_shape(stored, wanted, self.options.axes)
        wanted = (None, None, self.given_shape[2]) if self.fit == CROP else self.given_shape
        try:
            given = source.given.read(row)
            own = own_shape(given, wanted, self.options.axes)
            if whole_factor(size, own, self.options.standardise) != factor:
                raise BadImageError(
                    f"it is {own[0]}×{own[1]} beside an image of {size[0]}×{size[1]}"
                )
            return Record(image, label, decode(given, wanted, self._given_decoding, 1))
        except BadImageError as error:
            raise BadImageError(f"its given image is bad, since {error}") from None

    def _crop(self, whole: Record, word: int) -> Record:
        """Cuts the same part from an image and its given image, on the given image's grid."""
        image, label, given = whole
        factor, (height, width, _) = self.source.factor, self.shape
        rest, top = divmod(word, (image.shape[0] - height) // factor + 1)
        left = rest % ((image.shape[1] - width) // factor + 1)
        if self.given_shape and not self.given_is_vector:
            given = given[top:, left:][: self.given_shape[0], : self.given_shape[1]].copy()
        return Record(image[top * factor :, left * factor :][:height, :width].copy(), label, given)

    def _report(self, index: int, reason: str) -> None:
        with self._lock:
            is_new = index not in self._bad
            self._bad[index] = f"{self.source.table.name(int(self.indices[index]))}: {reason}"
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

    def _given_shape(self) -> Shape | None:
        channels, factor = self.source.given_channels, self.source.factor
        if channels is None or self.given_is_vector:
            return (1, 1, channels) if channels else None
        size, own = self.shape[:2], self.source.survey().size
        sides = size if self.fit == CROP else () if size == own else (*size, *own)
        if any(side % factor for side in sides):
            raise unusable(
                f"the given images are {factor} times smaller, so {spell('data.image_size')} must "
                f"be a multiple of {factor}, and fields with partial coarse cells cannot be "
                f"resized from their {own[0]}×{own[1]}; got {size[0]}×{size[1]}."
            )
        return math.ceil(size[0] / factor), math.ceil(size[1] / factor), channels

    def _plan_reading(self) -> None:
        """Keeps what is decoded if all of it fits. Otherwise one decoding gives several crops."""
        image, _, given = self.decoded(0)
        pixel_bytes = (image.nbytes + getattr(given, "nbytes", 0)) / math.prod(image.shape[:2])
        shapes = self.source.shapes.elements() if self.fit == CROP else [self.shape]
        own_area = int(np.mean([height * width for height, width, _ in shapes]))
        fits = len(self) * (own_area * pixel_bytes + RECORD_BYTES) <= CACHE_BYTES
        is_stored_so = image.dtype == np.uint8 and image.shape == self.source.images.shape
        self._keeps = fits and self.source.table.is_repeatable and not is_stored_so
        crops = CROPPED_SHARE * own_area / math.prod(self.shape[:2])
        self.crops_per_read = 1 if fits else int(np.clip(crops, 1, MAX_CROPS_PER_READ))

    def _fitted(self, metadata: Any, shape: Any, factor: int) -> dict[str, Any] | None:
        if not metadata or "dimensions" not in metadata or self.fit == CROP:
            return metadata
        size = tuple(side["size"] for side in metadata["dimensions"])
        if size == shape[:2]:
            return metadata
        return resized_metadata(metadata, kept_spans(size, shape, factor), shape)


def reader_threads() -> ThreadPoolExecutor:
    """Makes a thread for each usable core. Pillow releases the GIL while it decodes."""
    return ThreadPoolExecutor(min(usable_cores(), MAX_THREADS), thread_name_prefix="hdm-jax-reader")


def whole_factor(size: Sequence[int], given: Sequence[int], in_own_units: bool) -> int:
    """Returns how many times larger `size` is on both sides, or 0 if that is no whole number.

    The last cell of a coarse field may stand for a partial block, as with 17 cells for 33.
    """
    factor = max(-(-size[0] // given[0]), -(-size[1] // given[1]))
    blocks = [math.ceil(side / factor) if in_own_units else side / factor for side in size[:2]]
    return factor if blocks == list(given[:2]) else 0


def _in_floats(record: Record) -> Record:
    given = None if record.given is None else np.array(as_floats(record.given))
    return Record(np.array(as_floats(record.image)), record.label, given)
