"""IDX files, the format of MNIST and its relatives, gzipped or not.

A file is two zero bytes, a type code, the number of axes, their big-endian sizes, then the values.
"""

import contextlib
import dataclasses
import gzip
import hashlib
import posixpath
import re
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax.data import splits
from hdm_jax.data.errors import blaming, unusable
from hdm_jax.data.options import NO_LABELS, DataOptions
from hdm_jax.data.sources.arrays import array_table, joined
from hdm_jax.data.sources.listing import Listing
from hdm_jax.data.sources.numpy_files import unpacked_values
from hdm_jax.data.table import Table

NAME = re.compile(r"(^|/)(?P<split>[^/]+)[-_.]images[-_.]idx\d[-_.]\w+(\.gz)?$")
HEADER = re.compile(rb"\0\0[\x08\x09\x0b-\x0e][\x01-\x04]")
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
        chosen, known = splits.choose(
            by_split, listing.origin, options.split.replace("t10k", "test")
        )
        names = [by_split[split] for split in chosen]
    paths = list(map(listing.path, names))
    images = joined(list(map(_load, paths)), listing.origin)
    if len(images.shape) == 1:
        raise unusable(f"{paths[0]} holds labels. Give the images file beside it, or their folder.")
    labels, classes = None, tuple[str, ...]()
    files = [file for path in paths if (file := _labels_beside(path))]
    if files and options.labels_from != NO_LABELS:
        labels = np.concatenate(parts := list(map(_load, files)))
        if hashlib.sha256(parts[0].tobytes()).hexdigest() in FASHION_MNIST_LABEL_SHA256:
            classes = FASHION_MNIST_CLASSES
    return dataclasses.replace(
        array_table(listing.origin, images, labels, options, classes), splits=known
    )


def is_idx(path: Path) -> bool:
    with contextlib.suppress(EOFError, gzip.BadGzipFile, zlib.error), _opened(path) as stream:
        return HEADER.fullmatch(stream.read(4)) is not None
    return False


def _labels_beside(path: Path) -> Path | None:
    before, found, after = posixpath.basename(path).removesuffix(".gz").rpartition("images")
    name = before + "labels" + re.sub(r"idx\d", "idx1", after)
    files = (path.with_name(name), path.with_name(f"{name}.gz"))
    return next((file for file in files if found and file.is_file()), None)


def _opened(path: Path) -> Any:
    with path.open("rb") as file:
        is_gzipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_gzipped else path.open("rb")


def _load(path: Path) -> np.ndarray:
    with blaming(path), _opened(path) as stream:
        if not HEADER.fullmatch(header := stream.read(4)):
            raise EOFError("it has no IDX header")
        dtype, axes = np.dtype(TYPES[header[2]]), header[3]
        shape = struct.unpack(f">{axes}I", stream.read(4 * axes))
        if isinstance(stream, gzip.GzipFile):
            return unpacked_values(stream, dtype, shape)
        return np.asarray(np.memmap(path, dtype, "r", stream.tell(), shape))
