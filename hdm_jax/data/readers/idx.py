"""IDX files, the format of MNIST and its relatives, gzipped or not.

A file is two zero bytes, a type code, the number of axes, their big-endian sizes, then the values.
"""

import gzip
import hashlib
import re
import struct
import zlib
from pathlib import Path

import numpy as np

from hdm_jax.data.discover.containers import IDX_HEADER, Found, is_gzipped
from hdm_jax.data.errors import damaged, unusable
from hdm_jax.data.options import NO_LABELS, DataOptions
from hdm_jax.data.readers.arrays import array_source
from hdm_jax.data.readers.storage import map_values, unpack_values
from hdm_jax.data.source import Source

TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}

# Fashion-MNIST's files are named exactly like MNIST's, so only their contents tell them apart.
FASHION_MNIST_LABEL_SHA256 = (
    "657fbd221bfc9f4198cc14b5619cc33ec57c58dd0e47af4d99d6650759e869a7",  # train
    "3d0e6c6ea990b53b6f8f500a41cac93881d981b315f84578b7d915342ade01e9",  # test
)
FASHION_MNIST_CLASSES = (
    "T-shirt/top",
    "Trouser",
    "Pullover",
    "Dress",
    "Coat",
    "Sandal",
    "Shirt",
    "Sneaker",
    "Bag",
    "Ankle boot",
)


def read_idx(found: Found, options: DataOptions) -> Source:
    images = _read(path := found.paths[0])
    if images.ndim == 1:
        raise unusable(f"{path} holds labels. Give the images file beside it, or their folder.")
    labels = None if options.labels_from == NO_LABELS else _read_labels_beside(path)
    is_fashion_mnist = (
        labels is not None
        and hashlib.sha256(labels.tobytes()).hexdigest() in FASHION_MNIST_LABEL_SHA256
    )
    class_names = FASHION_MNIST_CLASSES if is_fashion_mnist else ()
    return array_source(str(path), images, labels, options, class_names)


def _read_labels_beside(path: Path) -> np.ndarray | None:
    before, found, after = path.name.removesuffix(".gz").rpartition("images")
    name = before + "labels" + re.sub(r"idx\d", "idx1", after)
    for sibling in (path.with_name(name), path.with_name(name + ".gz")):
        if found and sibling.is_file():
            return _read(sibling)
    return None


def _read(path: Path) -> np.ndarray:
    gzipped = is_gzipped(path)
    try:
        with gzip.open(path) if gzipped else path.open("rb") as stream:
            header = stream.read(4)
            if not IDX_HEADER.fullmatch(header):
                raise EOFError("it has no IDX header")
            dtype, axes = np.dtype(TYPES[header[2]]), header[3]
            shape = struct.unpack(f">{axes}I", stream.read(4 * axes))
            if gzipped:
                return unpack_values(stream, dtype, shape)
            return map_values(path, stream.tell(), dtype, shape)
    except (EOFError, gzip.BadGzipFile, struct.error, zlib.error) as error:
        raise damaged(path, error) from None
