"""CIFAR-10 and CIFAR-100 as their authors publish them, in the binary or the Python version.

An image is 3,072 bytes: its red plane, then green, then blue. A binary file has each image's label
before it, and in CIFAR-100 two labels, the coarse one first. A Python file is a pickled dict.
"""

import posixpath
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from hdm_jax.data.columns import named_column
from hdm_jax.data.errors import unusable
from hdm_jax.data.options import DataOptions
from hdm_jax.data.sources.arrays import array_table, joined
from hdm_jax.data.sources.listing import Listing
from hdm_jax.data.sources.pickles import StoredArray, plain_values
from hdm_jax.data.table import Table

PLANES, IMAGE_BYTES = (3, 32, 32), 3072
CIFAR_10 = re.compile(r"(data_batch_\d+|test_batch)(\.bin)?")
# CIFAR-100's files have such common names that only their neighbours give them away.
CIFAR_100 = {
    **dict.fromkeys(["train", "test"], "meta"),
    **dict.fromkeys(["train.bin", "test.bin"], "fine_label_names.txt"),
}


def is_cifar(name: str, files: Collection[str]) -> bool:
    folder, base = posixpath.split(name)
    if base in CIFAR_100:
        return posixpath.join(folder, CIFAR_100[base]) in files
    return CIFAR_10.fullmatch(base) is not None


def read_cifar(listing: Listing, batches: list[str], options: DataOptions) -> Table:
    folder, base = posixpath.split(batches[0])
    stored = ["coarse_labels", "fine_labels"] if base in CIFAR_100 else ["labels"]
    key, is_binary = stored[-1], base.endswith(".bin")
    if options.label_column:
        wanted = options.label_column.removesuffix("s") + "s"
        key = named_column("data.labels_from", wanted, stored, listing.origin)
    names_key = key.removesuffix("s") + "_names"
    if base in CIFAR_100:
        meta = posixpath.join(folder, f"{names_key}.txt" if is_binary else "meta")
    else:
        meta = posixpath.join(folder, "batches.meta.txt" if is_binary else "batches.meta")

    images, labels = [], []
    names: tuple[str, ...] = ()
    try:
        for name in batches:
            data = listing.read_needed(name)
            rows, column = _binary(data, stored, key) if is_binary else _pickled(data, key)
            images.append(rows.reshape(len(column), *PLANES).transpose(0, 2, 3, 1))
            labels.append(column)
        if (name := meta) in listing.files:
            data = listing.read_needed(meta)
            names = _texts(data.split() if is_binary else _entry(plain_values(data), names_key))
    except (ValueError, OverflowError) as error:
        raise unusable(
            f"{listing.origin}/{name} is damaged, or not one of CIFAR's files ({error}). Fetch the "
            "binary version from https://www.cs.toronto.edu/~kriz/cifar.html."
        ) from None
    return array_table(
        listing.origin, joined(images, listing.origin), np.concatenate(labels), options, names
    )


def _binary(data: bytes, stored: list[str], key: str) -> tuple[np.ndarray, np.ndarray]:
    rows = np.frombuffer(data, np.uint8).reshape(-1, len(stored) + IMAGE_BYTES)
    return rows[:, len(stored) :], rows[:, stored.index(key)]


def _pickled(data: bytes, key: str) -> tuple[np.ndarray, np.ndarray]:
    batch = plain_values(data)
    rows, labels = _entry(batch, "data", StoredArray), _entry(batch, key)
    if not all(type(label) is int for label in labels):
        raise ValueError(f"its {key} are not numbers")
    return rows.values(), np.array(labels, np.int64)


def _entry(table: Any, key: str, kind: type = list) -> Any:
    entry = table.get(key.encode(), table.get(key)) if isinstance(table, dict) else None
    if not isinstance(entry, kind):
        raise ValueError(f"it has no {key}")
    return entry


def _texts(names: list[Any]) -> tuple[str, ...]:
    if not all(isinstance(name, str | bytes) for name in names):
        raise ValueError("its class names are not text")
    return tuple(name.decode() if isinstance(name, bytes) else name for name in names)
