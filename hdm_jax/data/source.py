"""A table with its columns understood: the images, their labels and their given images."""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from hdm_jax.config.images import RANDOM
from hdm_jax.data import labels, splits
from hdm_jax.data.columns import image_column, label_column
from hdm_jax.data.dataset import Dataset, whole_factor
from hdm_jax.data.errors import unusable
from hdm_jax.data.given import with_given
from hdm_jax.data.open import open_table
from hdm_jax.data.options import ALL_SPLITS, FOLDERS, DataOptions, checked_options
from hdm_jax.data.pictures import (
    EIGHT_BITS,
    UNIT,
    AmbiguousRangeError,
    BadImageError,
    Decoding,
    Shape,
    ValueRange,
    Wanted,
    check_shape,
    choose_decoding,
    contents,
    own_shape,
)
from hdm_jax.data.randomness import Purpose, permutation
from hdm_jax.data.table import GIVEN, SAMPLE_BYTES, Column, Table, digest, sample_rows
from hdm_jax.errors import InputError, check_choice, check_integer, known_as, spell

SAMPLED_PAIRS = 128
SCANNED_BYTES = 4 * 2**30  # An array up to this size is searched whole for its extremes.


@dataclasses.dataclass(frozen=True)
class Survey:
    """What a source holds, to choose a shape by.

    Attributes:
        count: How many images there are.
        class_names: The name of each label; empty if there are none.
        shapes: How often each stored (height, width, channels) occurs among up to 1,024 images.
        given_channels: The channels of the given images or the length of their vectors, or None.
        given_factor: How many times smaller they are. A chosen size must be a multiple of it.
    """

    count: int
    class_names: tuple[str, ...]
    shapes: collections.Counter[Shape]
    given_channels: int | None = None
    given_factor: int = 1

    @property
    def size(self) -> tuple[int, int]:
        """The (height, width) of the image whose shorter side is the median."""
        sizes = sorted((shape[:2] for shape in self.shapes.elements()), key=lambda s: (min(s), s))
        return sizes[len(sizes) // 2]

    @property
    def channels(self) -> int:
        """The most of any image. A picture's alpha does not count, and an array's bands all do."""
        return max(channels for _, _, channels in self.shapes)

    @property
    def has_one_size(self) -> bool:
        return len({shape[:2] for shape in self.shapes}) == 1


class Source:
    """An open source, from which a survey and any number of data sets are made.

    Attributes:
        table: The rows of the wanted split.
        images: The column of images, as they are stored.
        labels: The column of class numbers, with their names.
        given: The column of given images or of vectors, or None.
        given_channels: The channels of a given image or the length of a vector, or None.
        factor: How many times smaller a given image is than its image.
    """

    def __init__(self, source: Any, options: DataOptions) -> None:
        self.options, self.table = options, (table := open_table(source, options))
        _check_settings(table, options)
        image_key, label_key = image_column(table, options), label_column(table, options)
        self.images = table.columns[image_key]
        self.labels = _labels(table, label_key, options)
        if splits.canonical(options.split) not in (splits.TRAIN, ALL_SPLITS) and label_key:
            self._number_as_in_training(source, label_key)
        used = {image_key, label_key, FOLDERS, GIVEN, *options.given_columns}
        unread = sorted(table.columns.keys() - used)
        if unread and not table.metadata:
            settings = f"{spell('data.labels_from')} and {spell('data.given')}"
            self.table = table.ignoring(f"The columns {unread[:20]}, which {settings} can name.")
        self.given: Column | None = None
        self.given_channels: int | None = None
        self.factor, self._decodings = 1, dict[int, Decoding]()
        if options.given is not None or GIVEN in table.columns.keys() - {image_key, label_key}:
            size = self.shapes.most_common(1)[0][0]
            with known_as({"data.source": "data.given"}):
                self.table = with_given(self.table, self.images, size, options)
                self.given = self.table.columns[GIVEN]
                self.given_channels, self.factor = self._pairing(self.given)

    def __len__(self) -> int:
        return len(self.table)

    def survey(self) -> Survey:
        """Describes the source. The count is that of `subset`, with any held-out images."""
        count = min(self.options.subset or len(self), len(self))
        return Survey(count, self.labels.class_names, self.shapes, self.given_channels, self.factor)

    def dataset(
        self, shape: Shape, part: str = "train", held_out: int | None = None, fit: str | None = None
    ) -> Dataset:
        """Makes the `Dataset` of one part. `held_out` and `fit` replace the source's own."""
        dataset = Dataset(self, shape, self.rows(part, held_out), fit or self.options.fit)
        dataset.inspect()
        return dataset

    def rows(self, part: str = "train", held_out: int | None = None) -> np.ndarray:
        """Returns the sorted rows of the part "train" or "held_out"."""
        options, count = self.options, len(self)
        held_out = options.held_out if held_out is None else held_out
        size, among = options.subset or count, f", for a source of {count} images,"
        check_choice("part", part, ("train", "held_out"))
        check_integer(spell("data.subset") + among, size, 1, count)
        check_integer(spell("data.held_out") + among, held_out, 0, size - 1)
        if part == "held_out" and not held_out:
            raise InputError(
                f"No images are held out. Set some aside with {spell('data.held_out', 'COUNT')}."
            )
        # Held-out images come first, so they stay the same when only the subset's size changes.
        order = permutation(count, Purpose.SUBSET, options.subset_seed)
        held, others = order[:held_out], order[held_out:]
        if held_out and options.hold_out != RANDOM and (parts := self._unleaking_parts(held_out)):
            held, others = parts[1], order[np.isin(order, parts[0])]
        others = others[: size - held_out] if options.subset else others
        return np.sort(held if part == "held_out" else others)

    @functools.cached_property
    def shapes(self) -> collections.Counter[Shape]:
        """Counts the stored shapes in a sample."""
        shapes, reason = collections.Counter[Shape](), ""
        for row in sample_rows(len(self), self.images.nbytes):
            try:
                shapes[self.shape_of(self.images, row)] += 1
            except BadImageError as error:
                reason = f"{self.table.name(row)}: {error}"
        if not shapes:
            raise unusable(f"none of its images can be read. Remove or replace them:\n  {reason}")
        return shapes

    def shape_of(self, column: Column, row: int) -> Any:
        wanted = self.options.shape if column is self.images else None
        return column.shape or own_shape(column.read(row), wanted, self.options.axes)

    @functools.cached_property
    def fingerprint(self) -> str:
        """Identifies the images, labels and order, wherever they are stored."""
        numbers = self.labels.whole().astype("<i4").tobytes() if self.labels.whole else b""
        columns = [self.images, *([self.given] if self.given else [])]
        if not self.labels.whole:
            columns.append(dataclasses.replace(self.labels, nbytes=self.images.nbytes))
        samples = [map(_bytes, self._sample(column, 2 * SAMPLE_BYTES)) for column in columns]
        listing = [str(len(self)), numbers, *self.labels.class_names]
        return digest(listing, self.table.listing(), *(samples if self.table.is_repeatable else ()))

    def decoding(self, shape: Wanted) -> Decoding:
        """Chooses how all the images are decoded to a shape."""
        if shape[2] not in self._decodings:
            stated = self.images.value_range or self.options.value_range
            self._decodings[shape[2]] = self._decoding(self.images, shape, stated)
        return self._decodings[shape[2]]

    @functools.cached_property
    def given_decoding(self) -> Decoding | None:
        """The same for given images. The images' range holds for neither bytes nor [0, 1]."""
        if not (self.given and self.given.holds_images and self.given_channels):
            return None
        asked, shape = self.options.value_range, (None, None, self.given_channels)
        with contextlib.suppress(AmbiguousRangeError):
            plain = self._decoding(self.given, shape, None)
            if plain.value_range in (EIGHT_BITS, UNIT) or not asked:
                return plain
        if not asked:
            raise InputError(
                f"{spell('data.given')}: black and white are ambiguous. Give floats in [0, 1], or "
                f"keep their values with {spell('data.standardise', True)}."
            )
        return self._decoding(self.given, shape, asked)

    def _decoding(self, column: Column, shape: Wanted, value_range: ValueRange | None) -> Decoding:
        # Bytes have no extremes to find, nor does a range that is given need any.
        is_known = value_range or (column.blocks and next(column.blocks()).dtype == np.uint8)
        return choose_decoding(
            self._sample(column, SAMPLE_BYTES if is_known else SCANNED_BYTES),
            self.table.origin,
            shape,
            value_range=value_range,
            colour_profiles=self.options.colour_profiles,
            axes=self.options.axes,
            own_units=self.options.standardise,
        )

    def _sample(self, column: Column, most_bytes: int = 0) -> Iterator[Any]:
        """Yields all of an array of up to `most_bytes`, a block at a time, or else some cells."""
        if column.blocks and column.nbytes <= most_bytes:
            yield from column.blocks()
            return
        for row in sample_rows(len(self), column.nbytes):
            with contextlib.suppress(BadImageError):
                yield column.read(row)

    def _pairing(self, given: Column) -> tuple[int, int]:
        """Finds the channels and the factor from a sample. A pair that differs is a bad image."""
        if not given.holds_images:
            return np.size(given.read(0)), 1
        factors, channels, fault = collections.Counter[int](), 1, "none of the pairs can be read"
        sample = sample_rows(len(self), self.images.nbytes)
        for row in sample[:: -(-len(sample) // SAMPLED_PAIRS)]:
            with contextlib.suppress(BadImageError):
                size, shape = self.shape_of(self.images, row), self.shape_of(given, row)
                channels = max(channels, shape[2])
                if factor := whole_factor(size, shape, self.options.standardise):
                    factors[factor] += 1
                fault = f"one is {shape[0]}×{shape[1]} beside an image of {size[0]}×{size[1]}"
        if not factors:
            raise unusable(f"{fault}. Make them that size, or smaller by a whole factor.")
        return channels, factors.most_common(1)[0][0]

    def _unleaking_parts(self, held_out: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Neighbours in a series are alike, and unlabelled fields in an array may be a series."""
        if self.table.hold_out:
            return self.table.hold_out(held_out)
        if not self.options.standardise or self.labels.class_names:
            return None
        return np.arange(len(self) - held_out), np.arange(len(self) - held_out, len(self))

    def _number_as_in_training(self, source: Any, key: str) -> None:
        if self.table.columns[key].class_names:  # They are declared for all the splits.
            return
        options = dataclasses.replace(self.options, split=splits.TRAIN)
        with contextlib.suppress(InputError):  # A fault in another split must not stop this one.
            training = open_table(source, options)
            known = _labels(training, label_column(training, options), options).class_names
            files = self.images.files if FOLDERS in self.table.columns else ()
            self.labels = labels.as_in_training(self.labels, known, files)


def open_dataset(source: Any, shape: Shape, *, part: str = "train", **fields: Any) -> Dataset:
    """Opens a data set and checks that it can be read.

    Args:
        source: A name or a path, as `data.source` takes, or images in memory. Those may be an
            array of (count, height, width, channels), an (images, labels) pair, or anything with
            `__len__` and `__getitem__`, such as a Grain, torch or Hugging Face data set. Its items
            are images, (image, label) pairs or dicts. An image is a Pillow image, an array with
            its channels first or last, or a file's path or bytes.
        shape: (height, width, channels) to bring every image to.
        part: "train" or "held_out".
        **fields: The `data.*` fields below, with the defaults that a config has.

            - `split`: The source's own split, such as "test", or "all" to ignore its splits.
            - `subset`: How many images to choose at random, or None for all.
            - `held_out`: How many of those to keep from training.
            - `hold_out`: "last" holds out the last block of time or whole runs of fields, and
              random pictures. "random" holds out random fields too.
            - `subset_seed`: Decides the subset and the held-out images. At least 0.
            - `value_range`: The stored values of black and white, where they are ambiguous, or one
              such pair for each channel.
            - `images_from`: The column, array or member that holds the images, where several could,
              or "pictures" for a folder's loose image files.
            - `labels_from`: The column or array that holds the labels, "folders", or "none".
            - `colour_profiles`: Whether to convert embedded colour profiles to sRGB.
            - `tfds_dir`: Where TFDS keeps prepared data.
            - `manual_dir`: Where TFDS finds archives that must be downloaded by hand.
            - `given`: What a model is shown beside each image: an array or a sequence of as many
              images, a second folder or archive whose files have the same names, or the names of
              other columns, arrays or variables. They may be smaller by a whole factor. Numbers of
              (count,) or (count, k) are continuous labels. An item's "given" entry is read unasked.
            - `fit`: "centre" resizes each image and keeps its centre. "crop" cuts random crops at
              the file's own resolution.
            - `variables`: The NetCDF variables or named arrays that are the channels, in order.
            - `standardise`: Whether to keep the data's own units, with NaN in missing cells, for a
              model that standardises each channel itself.
            - `axes`: The order of an image's axes in an array, "HWC" or "CHW", where both are
              plausible. "HW" makes each page of a TIFF a grey image, whatever channels it declares.
            - `configuration`: Which of the configurations in a Hugging Face data set's card to
              read.
            - `history`: How many earlier states each field is given, for a model that forecasts.
            - `match`: "date" pairs given fields by their dates, and takes a repeated date as one
              field. "place" pairs them in order, and keeps every field.

    Returns:
        A `Dataset`, whose items are a float32 image in [0, 1] and its label.

    Example:
        >>> images = np.zeros((10, 16, 16, 3), np.uint8)
        >>> open_dataset((images, [0, 1] * 5), (8, 8, 3), held_out=2).summary
        '8 images of 8×8×3, 2 classes, chosen from 10'
    """
    return open_source(source, check_shape(shape), **fields).dataset(shape, part)


def open_source(source: Any, shape: Wanted | None = None, **fields: Any) -> Source:
    """Opens a source once, for its `survey()` and for the `dataset(shape, part)` of each part.

    The arguments are those of `open_dataset`. A `shape` only tells an array's axes apart.
    """
    return Source(source, checked_options(shape=shape, **fields))


def _labels(table: Table, key: str | None, options: DataOptions) -> Column:
    if key is None:
        return labels.no_labels(len(table))
    found = labels.class_numbers(table, key, was_asked_for=bool(options.labels_from))
    if found.class_names or options.labels_from or FOLDERS not in table.columns:
        return found
    return labels.class_numbers(table, FOLDERS, was_asked_for=False)  # Its list has no labels.


def _bytes(cell: Any) -> bytes:
    if isinstance(cell, np.ndarray | int):
        cell = np.asarray(cell)
        return f"{cell.shape[-3:]} {cell.dtype.str}".encode() + cell.tobytes()
    with contextlib.suppress(BadImageError):
        return contents(cell)
    return b""


def _check_settings(table: Table, options: DataOptions) -> None:
    """Refuses the settings that this source cannot follow."""
    # Ignoring a split could pass training images off as test images.
    if splits.canonical(options.split) not in (splits.TRAIN, ALL_SPLITS) and not table.splits:
        raise InputError(
            f"{spell('data.split')} is {options.split!r}, but {table.origin} has no splits. Leave "
            f"it at 'train', and set images aside with {spell('data.held_out', 'COUNT')}."
        )
    if options.variables and not table.metadata:
        raise InputError(
            f"{spell('data.variables')} names the variables of NetCDF, Zarr or named arrays, and "
            f"{table.origin} has none. Leave it out."
        )
    if options.history and not (table.given_metadata and options.standardise):
        raise InputError(
            f"{spell('data.history')} needs fields with their times, in their own units. Give "
            f"NetCDF, Zarr or an xarray object, and set {spell('data.standardise', True)}."
        )
