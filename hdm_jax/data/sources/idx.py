"""IDX files, the format of MNIST and its relatives, gzipped or not.

A file is two zero bytes, a type code, the number of axes, their big-endian sizes, then the values.
"""

import dataclasses
import gzip
import hashlib
import re
import struct
from pathlib import Path

import numpy as np

from hdm_jax.data import splits
from hdm_jax.data.errors import blaming
from hdm_jax.data.options import DataOptions
from hdm_jax.data.sources.arrays import array_table, joined
from hdm_jax.data.sources.listing import Listing
from hdm_jax.data.sources.numpy_files import unpacked_values
from hdm_jax.data.table import Table

NAME = re.compile(r"(^|/)(?P<split>[^/]+)[-_.]images[-_.]idx\d[-_.]\w+(\.gz)?$")
TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
# Fashion-MNIST's files are named exactly like MNIST's, so only their contents tell them apart.
FASHION_MNIST_LABEL_SHA256 = (
    "657fbd221bfc9f4198cc14b5619cc33ec57c58dd0e47af4d99d6650759e869a7",  # train
    "3d0e6c6ea990b53b6f8f500a41cac93881d981b315f84578b7d915342ade01e9",  # test
)
FASHION_MNIST_CLASSES = (
    *("T-shirt/top", "Trouser", "Pullover", "Dress", "Coat"),
    *("Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot"),
)


def read_idx(listing: Listing, names: list[str], options: DataOptions) -> Table:
    """Reads one file of images, or that of the wanted split, and the labels beside it."""
    known = tuple[str, ...]()
    if len(listing.files) > 1:  # Unpacked files win over their gzipped copies.
        found = filter(None, map(NAME.search, sorted(names, reverse=True)))
        by_split = {match["split"].replace("t10k", "test"): match.string for match in found}
        wanted = options.split.replace("t10k", "test")
        chosen, known = splits.choose(by_split, listing.origin, wanted)
        names = [by_split[split] for split in chosen]
    paths = list(map(listing.path, names))
    parts = [_load(file) for file in map(_labels_beside, paths) if file]
    is_fashion = parts and hashlib.sha256(parts[0].data).hexdigest() in FASHION_MNIST_LABEL_SHA256
    images = joined(list(map(_load, paths)), listing.origin)
    labels = np.concatenate(parts) if parts else None
    classes = FASHION_MNIST_CLASSES if is_fashion else ()
    table = array_table(listing.origin, images, labels, options, classes)
    return dataclasses.replace(table, splits=known)


def _labels_beside(path: Path) -> Path | None:
    name = re.sub(r"images(.)idx\d", r"labels\1idx1", path.name.removesuffix(".gz"))
    return next(filter(Path.is_file, map(path.with_name, (name, f"{name}.gz"))), None)


def _load(path: Path) -> np.ndarray:
    with blaming(path), path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        zeros, code, axes = struct.unpack(">HBB", stream.read(4))
        if zeros or code not in TYPES:
            raise ValueError("it has no IDX header")
        shape = struct.unpack(f">{axes}I", stream.read(4 * axes))
        if stream is not file:
            return unpacked_values(stream, np.dtype(TYPES[code]), shape)
        return np.asarray(np.memmap(path, TYPES[code], "r", file.tell(), shape))
