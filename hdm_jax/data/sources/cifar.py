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
from hdm_jax.data.errors import blaming
from hdm_jax.data.options import DataOptions
from hdm_jax.data.sources.arrays import array_table, joined
from hdm_jax.data.sources.listing import Listing
from hdm_jax.data.sources.pickles import plain_values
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
    asked = (options.label_column or stored[-1]).removesuffix("s")
    key = named_column("data.labels_from", f"{asked}s", stored, listing.origin)
    names_key, is_binary = f"{key[:-1]}_names", base.endswith(".bin")
    metas = ("meta", f"{names_key}.txt") if stored[1:] else ("batches.meta", "batches.meta.txt")

    images, labels, names = [], [], []
    for name in batches:
        with blaming(f"{listing.origin}/{name}"):
            data = listing.read_needed(name)
            if is_binary:
                rows = np.frombuffer(data, np.uint8).reshape(-1, len(stored) + IMAGE_BYTES)
                rows, column = rows[:, len(stored) :], rows[:, stored.index(key)]
            else:
                batch = _entries(data)
                rows, column = batch["data"].as_bytes(), np.fromiter(batch[key], float)
            images.append(rows.reshape(len(column), *PLANES).transpose(0, 2, 3, 1))
            labels.append(column)
    if (meta := posixpath.join(folder, metas[is_binary])) in listing.files:
        with blaming(f"{listing.origin}/{meta}"):
            data = listing.read_needed(meta)
            names = list(map(_text, data.split() if is_binary else _entries(data)[names_key]))
    return array_table(
        listing.origin, joined(images, listing.origin), np.concatenate(labels), options, names
    )


def _entries(pickled: bytes) -> dict[str, Any]:
    return {_text(key): value for key, value in plain_values(pickled).items()}


def _text(name: str | bytes) -> str:
    return name if isinstance(name, str) else name.decode()
