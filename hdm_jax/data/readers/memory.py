"""Images that are in Python already: arrays, and anything with `__len__` and `__getitem__`."""

import contextlib
import dataclasses
import itertools
import logging
import math
import os
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hdm_jax.data.decode.axes import arranged, channel_order
from hdm_jax.data.decode.formats import Stored, contents
from hdm_jax.data.discover import labels as labelling
from hdm_jax.data.discover import splits
from hdm_jax.data.discover.class_names import check_classes
from hdm_jax.data.discover.containers import IN_MEMORY_ORIGIN as ORIGIN
from hdm_jax.data.discover.containers import Found, is_indexable, not_indexable
from hdm_jax.data.errors import BadImageError, bad_image, unusable
from hdm_jax.data.options import NO_LABELS, DataOptions
from hdm_jax.data.readers.arrays import array_source, joined_cells, named_source
from hdm_jax.data.source import Identity, Notes, Record, Source, digest, misreading, warning
from hdm_jax.errors import InputError, spell

logger = logging.getLogger(__name__)

# Others, such as torch's, are written for one thread in each of several processes.
THREAD_SAFE_PACKAGES = ("builtins", "datasets", "grain", "hdm_jax")
ANNOUNCED_SCAN, LABEL_SAMPLE = 10_000, 16  # images


def is_array(data: Any) -> bool:
    """Tells an array of images from a list of items, which a vector of paths also is."""
    return hasattr(data, "dtype") and len(getattr(data, "shape", [0])) != 1


def read_memory(found: Found, options: DataOptions) -> Source:
    """Reads an array, an (images, labels) pair, a mapping, or a sequence of items."""
    if isinstance(data := found.data, Mapping):
        return _read_mapping(found, options)
    if _package(data) == "pandas":  # It is indexed by names, and not by places.
        data = data.to_dict("records") if data.ndim == 2 else data.tolist()
    pair: Any = data if _is_pair(data) else (data, None)
    images, labels = pair
    notes = Notes()
    is_optional = labels is not None and not options.labels_from and len(labels) == len(images)
    if is_optional and not _are_classes(list(itertools.islice(labels, LABEL_SAMPLE))):
        labels, notes = None, _no_classes("is not one class")
    labels = None if labels is None else as_array(labels)
    if is_array(images):
        source = array_source(found.origin, _kept(images, options), labels, options)
    else:
        source = _read_items(_Items(images, options), labels, options)
    return dataclasses.replace(source, notes=notes + source.notes)


def as_array(values: Any, masked_as_nan: bool = False) -> np.ndarray:
    if _package(values) == "netCDF4":  # Only a slice of its variables is masked.
        values = values[:]
    if masked_as_nan and np.ma.is_masked(values):
        return values.astype(np.float32).filled(np.nan)
    if hasattr(values, "detach"):  # a torch tensor, which may be on a GPU or in a graph
        values = values.detach().cpu()
        values = (values.float() if values.is_floating_point() else values).numpy()
    array = np.asarray(values)
    return array.astype(np.float32) if array.dtype.name == "bfloat16" else array


def _are_classes(values: Sequence[Any]) -> bool:
    """Tells names, whole numbers and one-hot rows from attributes, masks, boxes and the like."""

    def is_class(value: Any) -> bool:
        with contextlib.suppress(ValueError, TypeError, RuntimeError):
            if (
                isinstance(value, Image.Image)
                or (array := as_array(value)).dtype.kind not in "buifUS"
            ):
                return False
            if array.size == 1:
                return array.dtype.kind != "f" or float(array.item()).is_integer()
            return array.ndim == 1 and np.count_nonzero(array) == 1 and bool((array == 1).any())
        return False

    return all(map(is_class, values))


def _no_classes(why: str) -> Notes:
    return warning(
        f"What stands beside each image of {ORIGIN} {why}, so it is ignored and there are no "
        f"labels. To show it to the model, pass it as {spell('data.given')}."
    )


def _item_labels(items: "_Items", options: DataOptions) -> tuple[Any, labelling.ClassNames, Notes]:
    """Finds the labels and classes of items. Labels are None if they can wait until read."""
    key, classes, is_asked = items.label_key, items.stated_classes(), bool(options.labels_from)
    if key is None or options.labels_from == NO_LABELS:
        return None, (), Notes()
    firsts = [items[index][key] for index in range(min(items.count, LABEL_SAMPLE))]
    if not (is_asked or _are_classes(firsts)):
        return None, (), _no_classes("is not one class")
    if (labels := items.all_labels(bool(classes))) is None:
        return None, classes, Notes()
    if labelling.are_withheld(labels):
        return None, (), Notes()
    try:
        labels, classes = labelling.numbered(labels, items.count, ORIGIN, classes)
        check_classes(classes, ORIGIN)
    except InputError:
        if is_asked or items.stated_classes():
            raise
        return None, (), _no_classes(f"is not one of at most {labelling.MAX_CLASSES:,} classes")
    return labels, classes, Notes()


def _read_items(items: "_Items", labels: np.ndarray | None, options: DataOptions) -> Source:
    count, classes, notes = items.count, tuple[str, ...](), items.notes
    if labels is None:
        labels, classes, label_notes = _item_labels(items, options)
        notes += label_notes
    elif options.labels_from == NO_LABELS or labelling.are_withheld(labels):
        labels = None
    else:
        labels, classes = labelling.numbered(labels, count, ORIGIN)
    if labels is None and not classes:
        labels = np.zeros(count, np.int32)

    def name(index: int) -> str:
        return f"item {index} of {ORIGIN}"

    def record(index: int) -> Record:
        item = items[index]
        if labels is None:
            cell = as_array(item[items.label_key])[None]
            label = labelling.numbered(cell, 1, name(index), classes)[0][0]
        else:
            label = labels[index]
        given = joined_cells([items.stored(item[key]) for key in items.given_keys])
        return Record(items.image(item), int(label), given)

    def image_bytes(index: int) -> bytes:
        with contextlib.suppress(BadImageError):
            return contents(items.image(items[index]))
        return b""

    is_random = any(image_bytes(index) != image_bytes(index) for index in range(min(count, 16)))
    if is_random:
        notes += warning(
            "The given data returns another image each time that an item is read, as random "
            "augmentation does. A run on it resumes, but not exactly, and a small set is read "
            "only once."
        )
    known = b"" if labels is None else labels.astype("<i4").tobytes()
    listing = [digest([str(count), *classes], [known])]
    identity = Identity(
        lambda: listing, count * len(image_bytes(0)), with_labels=True, with_images=not is_random
    )
    names = items.parent_classes() if classes and labels is not None else ()
    if len(names) >= len(classes) and classes == tuple(map(str, range(len(classes)))):
        if len(names) > len(classes):  # That changes the network, so it must change the identity.
            listing += names
            notes += misreading("counted only the classes that a subset reaches", version="0.2")
    else:
        names = classes
    source = Source(ORIGIN, count, record, name, identity, labels, names, notes)
    return dataclasses.replace(source, has_given=bool(items.given_keys))


class _Items:
    """Items that are each an image, an (image, label) pair, or a dict that holds them."""

    def __init__(self, items: Any, options: DataOptions) -> None:
        self._items, self.count, self._masked_as_nan = items, len(items), options.standardise
        is_safe = _package(items) in THREAD_SAFE_PACKAGES
        self._lock = contextlib.nullcontext() if is_safe else threading.Lock()
        self._picture_lock = threading.Lock()
        if not self.count:
            raise unusable(f"{ORIGIN} is empty. Give at least one image.")
        try:
            first = items[0]
        except (NotImplementedError, KeyError):  # as from torch's IterableDataset
            raise not_indexable(items) from None
        self.given_keys = _given_keys(first, options) if isinstance(first, Mapping) else ()
        options = dataclasses.replace(options, given_columns=self.given_keys)
        self._image_key, self.label_key, self.notes = self._find_keys(first, options)
        self._options, image = options, first if self._image_key is None else first[self._image_key]
        if (
            len(
                shape := tuple(getattr(image, "shape", ()))
                or (np.shape(image) if _is_nested(image) else ())
            )
            == 3
        ):
            self.notes += channel_order(shape, options, f"{ORIGIN} holds arrays of shape {shape}")[
                1
            ]

    def __getitem__(self, index: int) -> Any:
        with self._lock:
            return self._items[index]

    def image(self, item: Any) -> Stored:
        image = self.stored(item if self._image_key is None else item[self._image_key])
        return arranged(image, self._options)

    def stored(self, image: Any) -> Stored:
        """Turns an entry of an item into bytes, a loaded picture or an array."""
        if isinstance(image, Mapping):  # Hugging Face's images, when it does not decode them
            image = image.get("bytes") or image.get("path")
        try:
            if isinstance(image, str | os.PathLike):
                return Path(image).expanduser().read_bytes()
            if isinstance(image, Image.Image):
                # The same picture may be asked for twice at once, and its file has one position.
                with self._picture_lock:
                    image.load()
                return image
        except Exception as error:
            is_picture = isinstance(image, Image.Image)
            fault = "is truncated or damaged" if is_picture else "cannot be read"
            raise bad_image(fault, error) from None
        return image if isinstance(image, bytes) else as_array(image, self._masked_as_nan)

    def _find_keys(self, item: Any, options: DataOptions) -> tuple[Any, Any, Notes]:
        """Finds the keys of an item's image and label, with None for a part that it lacks."""

        def unread(entries: Mapping[Any, Any], *read: Any) -> Notes:
            arrays = [k for k, v in entries.items() if _holds_array(v)]
            others = [key for key in arrays if key not in (*read, *self.given_keys)]
            return labelling.unread_arrays(read[0], others, ORIGIN, options)

        if isinstance(item, Mapping) and "bytes" not in item:
            features = getattr(self._items, "features", None) or {}
            pictures = [key for key in item if _is_image(item[key])]
            image_key, _ = labelling.image_column(item, pictures, ORIGIN, options)
            others = [key for key in item if key != image_key]
            classes = [key for key in others if hasattr(features.get(key), "names")]
            label_key, notes = labelling.label_column(others, classes, ORIGIN, options)
            return image_key, label_key, notes + unread(item, image_key, label_key)
        if isinstance(item, tuple | list) and item and _is_image(item[0]) and not _is_nested(item):
            places = list(map(str, range(len(item))))
            image_at = int(options.images_from) if options.images_from in places else 0
            beside = [place for place in range(len(item)) if place != image_at]
            named = [place for place in beside if str(place) == options.labels_from]
            label_at = next((p for p in named or beside if not _is_picture(item[p])), None)
            return image_at, label_at, unread(dict(enumerate(item)), image_at, label_at)
        if _is_image(item):
            return None, None, Notes()
        raise unusable(
            f"the items of {ORIGIN} are of type {type(item).__name__}. Each must be an image, an "
            "(image, label) pair, or a dict with an image in it."
        )

    def stated_classes(self, items: Any = None) -> tuple[str, ...]:
        """Looks for class names where Hugging Face, torchvision or we keep them."""
        if self.label_key is None:
            return ()
        items = self._items if items is None else items
        features = getattr(items, "features", None)
        feature = features.get(self.label_key) if isinstance(features, Mapping) else None
        places = (feature, "names"), (items, "classes"), (items, "class_names")
        for holder, attribute in places:
            if isinstance(names := getattr(holder, attribute, None), Sequence | np.ndarray):
                return tuple(map(str, names))
        return ()

    def parent_classes(self) -> tuple[str, ...]:
        """Finds the class names of the data set of which this is a `Subset`, as in torch."""
        items = self._items
        while hasattr(items, "dataset") and hasattr(items, "indices"):
            if names := self.stated_classes(items := items.dataset):
                return names
        return ()

    def all_labels(self, are_named: bool) -> np.ndarray | None:
        """Reads every label, or returns None if they can wait until each image is read."""
        if getattr(self._items, "class_names", None) == ():  # our own unlabelled `Dataset`
            return None
        # Hugging Face can read a column without the images, unless a transform needs them.
        is_table = hasattr(self._items, "select_columns")
        if is_table and self._items.format["type"] != "custom":
            labels = self._items.select_columns([self.label_key])[:][self.label_key]
        elif are_named:
            return None
        else:
            if self.count >= ANNOUNCED_SCAN:
                logger.info(
                    f"Reading all {self.count:,} items to find their classes. A `classes` "
                    "attribute that lists their names would spare this."
                )
            labels = [as_array(self[i][self.label_key]).tolist() for i in range(self.count)]
        try:
            return as_array(labels)
        except ValueError:  # of ragged shapes, which `numbered` explains
            return np.empty((self.count, 0))


def _given_keys(item: Mapping[Any, Any], options: DataOptions) -> tuple[str, ...]:
    """Finds the entries that `data.given` names, or else an image or numbers under "given"."""
    if options.given_columns:
        return options.given_columns if item.keys() >= set(options.given_columns) else ()
    if item.get("given") is None or "given" in (options.images_from, options.labels_from):
        return ()
    is_usable = _is_image(item["given"]) or as_array(item["given"]).dtype.kind in "buif"
    return ("given",) if is_usable else ()


def _read_mapping(found: Found, options: DataOptions) -> Source:
    """Reads arrays by name, as from `np.load`, or data sets by split, as from Hugging Face."""
    data = found.data
    names = {splits.canonical(str(name)): name for name in data}
    if not names.keys() & splits.SPELLINGS.keys():
        arrays = {str(name): [lambda name=name: _kept(data[name], options)] for name in data}
        return named_source(arrays, ORIGIN, options)
    chosen, notes = splits.choose(names, ORIGIN, options.split)
    if len(chosen) > 1:
        raise unusable(f"{ORIGIN} has several splits, which cannot be joined. Choose one.")
    source = read_memory(dataclasses.replace(found, data=data[names[chosen[0]]]), options)
    return dataclasses.replace(source, notes=notes + source.notes)


def _kept(images: Any, options: DataOptions) -> Any:
    """Converts images to NumPy, but leaves HDF5's and Zarr's arrays on disk."""
    return images if _package(images) in ("h5py", "zarr") else as_array(images, options.standardise)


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


def _is_picture(value: Any) -> bool:
    """Tells an image from a label, which may be text that happens to name a file, or [[3]]."""
    is_one_number = math.prod(getattr(value, "shape", (0,))) == 1
    return _is_image(value) and not (isinstance(value, str | bytes) or is_one_number)


def _holds_array(value: Any) -> bool:
    if _is_image(value):
        return True
    if isinstance(value, Mapping):
        return any(map(_holds_array, value.values()))
    return (isinstance(value, list) or len(getattr(value, "shape", ())) == 1) and len(value) > 1


def _is_nested(value: Any) -> bool:
    """Tells whether it is an image as lists of lists, which is how Arrow's arrays come."""
    return isinstance(value, list) and bool(value) and all(isinstance(v, list) for v in value)


def _package(value: Any) -> str:
    return type(value).__module__.partition(".")[0]
