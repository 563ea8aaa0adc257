"""Images that are in Python already: arrays, and anything with `__len__` and `__getitem__`."""

import contextlib
import logging
import os
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hdm_jax.data import labels as labelling
from hdm_jax.data import splits
from hdm_jax.data.arrays import ImageArray
from hdm_jax.data.faults import BadImageError, blaming_the_image, unusable
from hdm_jax.data.formats import Record
from hdm_jax.data.named_arrays import open_named
from hdm_jax.data.records import Records, contents
from hdm_jax.data.request import NO_LABELS, Request
from hdm_jax.data.source import Source, digest

logger = logging.getLogger(__name__)

ORIGIN = "the given data"
# Others, such as torch's, are written for one thread in each of several processes.
THREAD_SAFE_PACKAGES = ("builtins", "datasets", "grain", "hdm_jax")
ANNOUNCED_SCAN = 10_000  # images


def is_indexable(data: Any) -> bool:
    has_methods = hasattr(data, "__len__") and hasattr(data, "__getitem__")
    return has_methods and not isinstance(data, str | bytes)


def is_array(data: Any) -> bool:
    """A vector, such as of paths or Pillow images, is a list of items instead."""
    return hasattr(data, "dtype") and len(getattr(data, "shape", [0])) != 1


def open_memory(data: Any, request: Request) -> Source:
    if isinstance(data, Mapping):
        return _open_mapping(data, request)
    images, labels = data if _is_pair(data) else (data, None)
    labels = None if labels is None else as_array(labels)
    if is_array(images):
        return ImageArray(ORIGIN, _kept(images), labels, request=request)
    return Items(images, labels, request)


def as_array(values: Any) -> np.ndarray:
    if hasattr(values, "detach"):  # a torch tensor, which may be on a GPU or in a graph
        values = values.detach().cpu()
        values = (values.float() if values.is_floating_point() else values).numpy()
    array = np.asarray(values)
    return array.astype(np.float32) if array.dtype.name == "bfloat16" else array


class Items(Records):
    """Items that are each an image, an (image, label) pair, or a dict that holds them."""

    def __init__(self, items: Any, labels: np.ndarray | None, request: Request) -> None:
        self._items, self._count = items, len(items)
        is_safe = _package(items) in THREAD_SAFE_PACKAGES
        self._lock = contextlib.nullcontext() if is_safe else threading.Lock()
        self._picture_lock = threading.Lock()
        if not self._count:
            raise unusable(f"{ORIGIN} is empty. Give at least one image.")
        self._image_key, self._label_key = self._find_keys(items[0], request)
        names = self._stated_classes() if labels is None else ()
        if request.labels_from == NO_LABELS:
            labels, names = None, ()
        elif labels is None and self._label_key is not None:
            labels = self._all_labels(bool(names))
        if labels is not None and labelling.are_secret(labels):
            labels, names = None, ()
        if labels is not None or not names:
            self.labels, names = labelling.numbered(labels, self._count, ORIGIN, names)
        self.class_names = names
        known = b"" if self.labels is None else self.labels.astype("<i4").tobytes()
        listing = [digest([str(self._count), *names], [known])]
        self._settle(ORIGIN, request, listing, self._count * self._first_size())
        if self._is_random():
            self.fingerprint = digest(listing)
            request.findings.warnings.append(
                "The given data returns another image each time that an item is read, as random "
                "augmentation does. A run on it resumes, but not exactly, and a small set is read "
                "only once."
            )

    def __len__(self) -> int:
        return self._count

    def record(self, index: int) -> tuple[Record, int]:
        item = self._item(index)
        if self.labels is not None:
            return self._image(index, item), int(self.labels[index])
        label = as_array(item[self._label_key])
        number = labelling.numbered(label[None], 1, self.name(index), self.class_names)[0]
        return self._image(index, item), int(number[0])

    def name(self, index: int) -> str:
        return f"item {index} of {ORIGIN}"

    def _identity(self, record: Record, label: int) -> bytes:
        return b"%d:%b" % (label, contents(record))

    def _item(self, index: int) -> Any:
        with self._lock:
            return self._items[index]

    def _image(self, index: int, item: Any = None) -> Record:
        item = self._item(index) if item is None else item
        image = item if self._image_key is None else item[self._image_key]
        if isinstance(image, Mapping):  # Hugging Face's images, when it does not decode them
            image = image.get("bytes") or image.get("path")
        if isinstance(image, str | os.PathLike):
            with blaming_the_image("cannot be read"):
                return Path(image).expanduser().read_bytes()
        if isinstance(image, Image.Image):
            # The same picture may be asked for twice at once, and its file has one position.
            with self._picture_lock, blaming_the_image("is truncated or damaged"):
                image.load()
            return image
        return image if isinstance(image, bytes) else as_array(image)

    def _find_keys(self, item: Any, request: Request) -> tuple[Any, Any]:
        """How to index an item for its image and its label. None where it has no such part."""
        if isinstance(item, Mapping) and "bytes" not in item:
            features = getattr(self._items, "features", None) or {}
            pictures = [key for key in item if _is_image(item[key])]
            image_key = labelling.image_column(item, pictures, ORIGIN, request)
            others = [key for key in item if key != image_key]
            classes = [key for key in others if hasattr(features.get(key), "names")]
            return image_key, labelling.label_column(others, classes, ORIGIN, request)
        if isinstance(item, tuple | list) and item and _is_image(item[0]) and not _is_nested(item):
            return 0, 1 if len(item) > 1 else None
        if _is_image(item):
            return None, None
        raise unusable(
            f"the items of {ORIGIN} are of type {type(item).__name__}. Each must be an image, an "
            "(image, label) pair, or a dict with an image in it."
        )

    def _stated_classes(self) -> tuple[str, ...]:
        """Class names, where Hugging Face, torchvision or we keep them."""
        if self._label_key is None:
            return ()
        features = getattr(self._items, "features", None)
        feature = features.get(self._label_key) if isinstance(features, Mapping) else None
        places = (feature, "names"), (self._items, "classes"), (self._items, "class_names")
        for holder, attribute in places:
            if isinstance(names := getattr(holder, attribute, None), Sequence | np.ndarray):
                return tuple(map(str, names))
        return ()

    def _all_labels(self, are_named: bool) -> np.ndarray | None:
        """None if they can wait until each image is read."""
        if getattr(self._items, "class_names", None) == ():  # our own unlabelled `Dataset`
            return None
        # Hugging Face can read a column without the images, unless a transform needs them.
        is_table = hasattr(self._items, "select_columns")
        if is_table and self._items.format["type"] != "custom":
            return as_array(self._items.select_columns([self._label_key])[:][self._label_key])
        if are_named:
            return None
        if self._count >= ANNOUNCED_SCAN:
            logger.info(
                f"Reading all {self._count:,} items to find their classes. A `classes` attribute "
                "that lists their names would spare this."
            )
        labels = [as_array(self._item(i)[self._label_key]).tolist() for i in range(self._count)]
        try:
            return np.array(labels)
        except ValueError:  # of ragged shapes, which `numbered` explains
            return np.empty((self._count, 0))

    def _first_size(self) -> int:
        with contextlib.suppress(BadImageError):
            return len(contents(self._image(0)))
        return 0

    def _is_random(self) -> bool:
        with contextlib.suppress(BadImageError):
            indices = range(min(self._count, 16))
            return any(contents(self._image(i)) != contents(self._image(i)) for i in indices)
        return False


def _open_mapping(data: Mapping[Any, Any], request: Request) -> Source:
    """Arrays by name, as from `np.load`, or data sets by split, as from Hugging Face."""
    names = {splits.canonical(str(name)): name for name in data}
    if not names.keys() & splits.SPELLINGS.keys():
        arrays = {str(name): [lambda name=name: _kept(data[name])] for name in data}
        return open_named(arrays, ORIGIN, request)
    chosen = splits.choose(names, ORIGIN, request)
    if len(chosen) > 1:
        raise unusable(f"{ORIGIN} has several splits, which cannot be joined. Choose one.")
    return open_memory(data[names[chosen[0]]], request)


def _kept(images: Any) -> Any:
    """HDF5's and Zarr's arrays stay on disk."""
    return images if _package(images) in ("h5py", "zarr") else as_array(images)


def _is_pair(data: Any) -> bool:
    """Tells (images, labels) from two items."""
    if not (isinstance(data, tuple | list) and len(data) == 2 and is_indexable(data[0])):
        return False
    images, labels = data
    if labels is None:
        return True
    if isinstance(images, Mapping) or isinstance(labels, Mapping) or not is_indexable(labels):
        return False
    if not (len(images) and len(labels)):
        return True
    first_label = next(iter(labels))
    if isinstance(first_label, str):  # Two items may be (path, label).
        return not (isinstance(images, tuple) and isinstance(data, list))
    is_flat = len(getattr(images, "shape", ())) == 2 and np.ndim(first_label) == 0
    is_batch = len(images.shape) > 3 if hasattr(images, "shape") else _is_image(images[0])
    is_grey_batch = len(getattr(images, "shape", ())) == 3 and np.ndim(first_label) <= 1
    return not _is_image(first_label) and (is_flat or is_batch or is_grey_batch)


def _is_image(value: Any) -> bool:
    if isinstance(value, Mapping):
        return "bytes" in value
    if isinstance(value, Image.Image | bytes | os.PathLike):
        return True
    if isinstance(value, str):
        return os.path.isfile(os.path.expanduser(value))  # noqa: PTH111, PTH113
    return len(getattr(value, "shape", ())) >= 2 or _is_nested(value)


def _is_nested(value: Any) -> bool:
    """Whether it is an image as lists of lists, which is how Arrow's arrays come."""
    return isinstance(value, list) and bool(value) and all(isinstance(v, list) for v in value)


def _package(value: Any) -> str:
    return type(value).__module__.partition(".")[0]
