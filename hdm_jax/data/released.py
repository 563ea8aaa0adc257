"""The readers under their released names and signatures, which `hdm_jax.aliases` serves."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax.data import opening
from hdm_jax.data.decode import pixels
from hdm_jax.data.decode.formats import Stored, own_shape
from hdm_jax.data.decode.sources import DecodedSource, decoded
from hdm_jax.data.discover import containers
from hdm_jax.data.discover.containers import Found
from hdm_jax.data.discover.images import PICTURE, list_images, sort_files
from hdm_jax.data.discover.stores import Listing, Store
from hdm_jax.data.options import DataOptions, Shape, ValueRange, checked_options
from hdm_jax.data.readers.arrays import array_source

Request = DataOptions
find_splits, is_idx = containers.find_idx_splits, containers.is_idx
DATA_FILE = containers.LMDB_FILE


class _Reader:
    """A source whose `read` gives a float image and its label."""

    def __init__(self, source: DecodedSource) -> None:
        self._source, self.name, self.own_shape = source, source.name, source.own_shape
        self.labels, self.class_names = source.labels, source.class_names
        self.fingerprint, self.encoded = source.fingerprint, source.encoded
        self.value_range = source.value_range

    def __len__(self) -> int:
        return len(self._source)

    def record(self, index: int) -> tuple[Stored, int]:
        return self._source.record(index)[:2]

    def read(self, index: int, shape: Shape) -> tuple[np.ndarray, int]:
        record = self._source.read(index, shape)
        return pixels.as_floats(record.image), record.label

    def size(self, index: int) -> tuple[int, int]:
        return self.own_shape(index)[:2]


class ImageArray(_Reader):
    def __init__(
        self,
        origin: str,
        images: Any,
        labels: np.ndarray | None = None,
        value_range: ValueRange | None = None,
        class_names: tuple[str, ...] = (),
        request: DataOptions | None = None,
    ) -> None:
        options = request or DataOptions(value_range=value_range)
        source = array_source(origin, images, labels, options, class_names)
        super().__init__(decoded(source, options))


class ImageFiles(_Reader):
    def __init__(
        self,
        store: Store,
        request: DataOptions | None = None,
        files: Listing | None = None,
        images: Sequence[str] | None = None,
    ) -> None:
        options, files = request or DataOptions(), dict(store.files()) if files is None else files
        images = sort_files(store, files)[PICTURE] if images is None else images
        listed = list_images(store, files, images, options)
        found = Found("files", str(store.path), store=store, images=listed)
        super().__init__(opening.read(found, options))


class LmdbImages(_Reader):
    def __init__(self, folder: Path, request: DataOptions | None = None) -> None:
        found = Found("LMDB", str(folder), (folder / DATA_FILE,))
        super().__init__(opening.read(found, request or DataOptions()))


class TfdsImages(_Reader):
    def __init__(
        self,
        name: str,
        split: str,
        tfds_dir: Path | None,
        manual_dir: Path | None,
        request: DataOptions | None = None,
    ) -> None:
        options = replace(
            request or DataOptions(), split=split, tfds_dir=tfds_dir, manual_dir=manual_dir
        )
        super().__init__(opening.read(Found("TFDS", name), options))


def open_digits(request: DataOptions | None = None) -> _Reader:
    return _Reader(opening.read(Found("digits", "digits"), request or DataOptions()))


def open_idx(path: Path, value_range: ValueRange | None) -> _Reader:
    found = Found("IDX", str(path), (path,))
    return _Reader(opening.read(found, DataOptions(value_range=value_range)))


def open_idx_folder(folder: Path, split: str, value_range: ValueRange | None) -> _Reader:
    found = containers.in_idx_folder(folder, split)
    return _Reader(opening.read(found, DataOptions(split, value_range)))


def open_numpy(path: Path, value_range: ValueRange | None) -> _Reader:
    found = Found("npz" if path.suffix.lower() == ".npz" else "npy", str(path), (path,))
    return _Reader(opening.read(found, DataOptions(value_range=value_range)))


def open_source(
    source: Any, split: str, value_range: ValueRange | None, tfds_dir: Any, manual_dir: Any
) -> _Reader:
    folders = {"tfds_dir": tfds_dir, "manual_dir": manual_dir}
    options = checked_options(split=split, value_range=value_range, **folders)
    return _Reader(opening.open_source(source, options))


def decode(file: Stored, shape: Shape, decoding: pixels.Decoding | None = None) -> np.ndarray:
    return pixels.as_floats(pixels.decode(file, shape, decoding or pixels.Decoding()))


def displayed_size(file: Stored) -> tuple[int, int]:
    return own_shape(file)[:2]
