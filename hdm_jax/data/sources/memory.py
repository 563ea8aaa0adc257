"""Images that are in Python already: arrays, and anything with `__len__` and `__getitem__`."""

import contextlib
import dataclasses
import functools
import logging
import math
import os
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hdm_jax.data import splits
from hdm_jax.data.columns import image_column, usual_label
from hdm_jax.data.errors import unusable
from hdm_jax.data.labels import one_each
from hdm_jax.data.options import DataOptions, names_a_file
from hdm_jax.data.pictures import BadImageError, blaming_the_image, channels_last, contents
from hdm_jax.data.sources.arrays import array_table, named_table
from hdm_jax.data.table import IMAGE, LABEL, Column, Table
from hdm_jax.errors import InputError

logger = logging.getLogger(__name__)

ORIGIN = "the given data"
# Others, such as torch's, are written for one thread in each of several processes.
THREAD_SAFE_PACKAGES = ("builtins", "datasets", "grain", "hdm_jax")
ANNOUNCED_SCAN, PROBED_ITEMS = 10_000, 16


def read_memory(data: Any, options: DataOptions) -> Table:
    """Reads an array, an (images, labels) pair, a mapping, or a sequence of items."""
    if isinstance(data, Mapping):
        return _read_mapping(data, options)
    if _package(data) == "pandas":  # It is indexed by names, and not by places.
        data = data.to_dict("records") if data.ndim == 2 else data.tolist()
    images, labels = data if _is_pair(data) else (data, None)
    labels = None if labels is None else as_array(labels)
    if is_array(images):
        return array_table(ORIGIN, lazy_array(images, options), labels, options)
    if not len(images):
        return Table(ORIGIN, 0, {}, str)
    table = _read_items(_Items(images, options), options)
    if labels is None:
        return table
    return table.with_columns(**{options.label_column or LABEL: Column.of(labels)})


def is_indexable(data: Any) -> bool:
    has_methods = hasattr(data, "__len__") and hasattr(data, "__getitem__")
    return has_methods and not isinstance(data, str | bytes)


def not_indexable(data: Any) -> InputError:
    return unusable(
        f"a {type(data).__name__} cannot be read in any order. Give something with `__len__` and "
        "`__getitem__`, such as a loader's `dataset`, or a list."
    )


def is_array(data: Any) -> bool:
    """Tells an array of images from a list of items, which a vector of paths also is."""
    return hasattr(data, "dtype") and len(getattr(data, "shape", [0])) != 1


def as_array(values: Any, masked_as_nan: bool = False) -> np.ndarray:
    """Converts an array or a tensor of any library to NumPy."""
    if _package(values) == "netCDF4":  # Only a slice of its variables is masked.
        values = values[:]
    if masked_as_nan and np.ma.is_masked(values):
        return values.astype(np.float32).filled(np.nan)
    if hasattr(values, "detach"):  # a torch tensor, which may be on a GPU or in a graph
        values = values.detach().cpu()
        values = (values.float() if values.is_floating_point() else values).numpy()
    array = np.asarray(values)
    return array.astype(np.float32) if array.dtype.name == "bfloat16" else array


def lazy_array(values: Any, options: DataOptions) -> Any:
    """Converts to NumPy, but leaves HDF5's and Zarr's arrays on disk."""
    return values if _package(values) in ("h5py", "zarr") else as_array(values, options.standardise)


def is_image(value: Any) -> bool:
    if isinstance(value, Mapping):  # Hugging Face's images, when it does not decode them
        return "bytes" in value
    if isinstance(value, Image.Image | bytes | os.PathLike) or names_a_file(value):
        return True
    if isinstance(value, list):  # Arrow's arrays come as lists of lists.
        return bool(value) and all(isinstance(row, list) for row in value)
    return len(shape := getattr(value, "shape", ())) >= 2 and math.prod(shape) > 1


def _read_mapping(data: Mapping[Any, Any], options: DataOptions) -> Table:
    """Reads arrays by name, as from `np.load`, or data sets by split, as from Hugging Face."""
    names = {splits.canonical(str(name)): name for name in data}
    if not names.keys() & splits.SPELLINGS.keys():
        arrays: Any = [(str(key), lambda key=key: lazy_array(data[key], options)) for key in data]
        return named_table(arrays, ORIGIN, options)
    chosen, known = splits.choose(names, ORIGIN, options.split)
    if len(chosen) > 1:
        raise unusable(f"{ORIGIN} has several splits, which cannot be joined. Choose one.")
    return dataclasses.replace(read_memory(data[names[chosen[0]]], options), splits=known)


def _read_items(items: "_Items", options: DataOptions) -> Table:
    columns = {key: items.column(key) for key in items.places}
    table = Table(ORIGIN, len(items), columns, lambda index: f"item {index} of {ORIGIN}")
    images, probed = columns[image_column(table, options)], range(min(len(items), PROBED_ITEMS))

    def image_bytes(index: int) -> bytes:
        with contextlib.suppress(BadImageError):
            return contents(images.read(index))
        return b""

    if any(image_bytes(index) != image_bytes(index) for index in probed):
        table = dataclasses.replace(table, is_repeatable=False)
        logger.warning(
            "The given data returns another image each time that an item is read, as random "
            "augmentation does. A run on it resumes, but not exactly."
        )
    nbytes = len(items) * len(image_bytes(0))
    sized = {key: dataclasses.replace(column, nbytes=nbytes) for key, column in columns.items()}
    return table.with_columns(**sized)


class _Items:
    """Items that are each an image, a tuple that starts with one, or a dict that holds one."""

    def __init__(self, items: Any, options: DataOptions) -> None:
        self._items, self._options, self._last = items, options, threading.local()
        is_safe = _package(items) in THREAD_SAFE_PACKAGES
        self._lock = contextlib.nullcontext() if is_safe else threading.Lock()
        self._picture_lock = threading.Lock()
        try:
            self.places = self._places(items[0])
        except (NotImplementedError, KeyError):  # as from torch's IterableDataset
            raise not_indexable(items) from None

    def __len__(self) -> int:
        return len(self._items)

    def cell(self, index: int, key: str) -> Any:
        """Reads an entry. An item is read once for all of them, lest augmentation part a pair."""
        last = self._last
        if getattr(last, "index", None) != index or key in last.keys:
            with self._lock:
                last.item, last.index, last.keys = self._items[index], index, set()
        last.keys.add(key)
        return last.item if self.places[key] is None else last.item[self.places[key]]

    def column(self, key: str) -> Column:
        first = self.cell(0, key)
        # A class may have the name of a file, but a mask is never a class.
        if is_image(first) and not (key == LABEL and isinstance(first, str | list)):
            return Column(lambda index: self._image(self.cell(index, key)), holds_images=True)
        features = getattr(self._items, "features", None)
        names = getattr(features.get(key), "names", ()) if isinstance(features, Mapping) else ()
        if key == usual_label(self.places, self._options):
            names = names or self._stated_classes()
        # Hugging Face can read a column without the images, unless a transform needs them.
        is_table = hasattr(self._items, "select_columns") and self._items.format["type"] != "custom"

        def read(index: int) -> Any:
            return as_array(self.cell(index, key))

        @functools.cache
        def whole() -> np.ndarray:
            if is_table:
                return _stacked(self._items.select_columns([key])[:][key])
            if len(self) >= ANNOUNCED_SCAN:
                one_each([read(0)], ORIGIN)  # Attributes and boxes are refused before the wait.
                logger.info(f"Reading all {len(self):,} items for their {key!r}.")
            return _stacked([read(index).tolist() for index in range(len(self))])

        return Column(read, None if names and not is_table else whole, class_names=tuple(names))

    def _stated_classes(self) -> tuple[str, ...]:
        """Looks for class names where torchvision or we keep them, also behind a `Subset`."""
        items = self._items
        while hasattr(items, "dataset") and hasattr(items, "indices"):
            items = items.dataset
        names = getattr(items, "classes", getattr(items, "class_names", ()))
        return tuple(map(str, names)) if isinstance(names, Sequence | np.ndarray) else ()

    def _image(self, image: Any) -> Any:
        """Turns an entry into bytes, a loaded picture, or an array with its channels last."""
        if isinstance(image, Mapping):
            image = image.get("bytes") or image.get("path")
        with blaming_the_image():
            if isinstance(image, str | os.PathLike):
                return Path(image).expanduser().read_bytes()
            if isinstance(image, Image.Image):
                # The same picture may be asked for twice at once, and its file has one position.
                with self._picture_lock:
                    image.load()
            if isinstance(image, Image.Image | bytes):
                return image
            options = self._options
            return channels_last(as_array(image, options.standardise), options.axes, options.shape)

    def _places(self, item: Any) -> dict[str, Any]:
        """Names the entries of an item, with None as the place of an item that is its image."""
        if isinstance(item, Mapping) and "bytes" not in item:
            return {str(key): key for key in item}
        if is_image(item):
            return {IMAGE: None}
        if not (isinstance(item, tuple | list) and item and is_image(item[0])):
            raise unusable(
                f"the items of {ORIGIN} are of type {type(item).__name__}. Each must be an image, "
                "an (image, label) pair, or a dict with an image in it."
            )
        is_unlabelled = getattr(self._items, "class_names", None) == ()  # as our `Dataset` may be
        labels = [at for at, x in enumerate(item) if at and (type(x) is str or not is_image(x))]
        return {IMAGE: 0} | ({LABEL: labels[0]} if labels and not is_unlabelled else {})


def _stacked(cells: Any) -> np.ndarray:
    try:
        return as_array(cells)
    except ValueError:  # of ragged shapes, which their user refuses
        return np.empty((len(cells), 0))


def _is_pair(data: Any) -> bool:
    """Tells (images, labels) from two items, whose second is an image or starts with one."""
    if not (isinstance(data, tuple | list) and len(data) == 2 and is_indexable(data[0])):
        return False
    images, labels = data
    if not is_indexable(labels) or isinstance(labels, Mapping):
        return labels is None
    first = next(iter(labels), 0)
    if isinstance(first, str):  # Two items may be (path, label).
        return not (isinstance(images, tuple) and isinstance(data, list))
    # A grey image has one axis more than a row of another, and a batch has two more than a label.
    return not is_image(first) and (np.ndim(first), getattr(images, "ndim", 0)) != (1, 2)


def _package(value: Any) -> str:
    return type(value).__module__.partition(".")[0]
