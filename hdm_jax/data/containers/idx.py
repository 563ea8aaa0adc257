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

from hdm_jax.data.arrays import ImageArray
from hdm_jax.data.faults import damaged, unusable
from hdm_jax.data.request import NO_LABELS, Request
from hdm_jax.data.storage import map_values, unpack_values
from hdm_jax.errors import InputError
from hdm_jax.spelling import spell

TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
GZIP_SIGNATURE = b"\x1f\x8b"
IMAGE_FILE_NAME = re.compile(r"(?!\.)(?P<split>.+)[-_.]images[-_.]idx\d[-_.]\w+(\.gz)?")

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


def is_idx(path: Path) -> bool:
    try:
        with gzip.open(path) if _is_gzipped(path) else path.open("rb") as stream:
            return _is_header(stream.read(4))
    except (EOFError, gzip.BadGzipFile, zlib.error):
        return False


def find_splits(folder: Path) -> dict[str, Path]:
    """The IDX image files in `folder`, by split. Unpacked files win over gzipped copies."""
    splits = {}
    for path in sorted(folder.glob("*images?idx*"), reverse=True):
        if path.is_file() and (match := IMAGE_FILE_NAME.fullmatch(path.name)):
            splits[match["split"].replace("t10k", "test")] = path
    return splits


def open_idx_folder(folder: Path, request: Request) -> ImageArray:
    splits, split = find_splits(folder), request.split
    request.findings.splits = tuple(sorted(splits))
    wanted = split.replace("t10k", "test")
    # A prefix, as in emnist-digits-train, may be left out while only one file fits.
    matches = [name for name in splits if name == wanted or name.endswith("-" + wanted)]
    if wanted not in splits and len(matches) != 1:
        raise InputError(
            f"{spell('data.split')} must be one of {', '.join(sorted(splits))} for {folder}; got "
            f"{split!r}. Choose with {spell('data.split', 'NAME')}."
        )
    return open_idx(splits.get(wanted) or splits[matches[0]], request)


def open_idx(path: Path, request: Request) -> ImageArray:
    images = _read(path)
    if images.ndim == 1:
        raise unusable(f"{path} holds labels. Give the images file beside it, or their folder.")
    labels = None if request.labels_from == NO_LABELS else _read_labels_beside(path)
    is_fashion_mnist = (
        labels is not None
        and hashlib.sha256(labels.tobytes()).hexdigest() in FASHION_MNIST_LABEL_SHA256
    )
    class_names = FASHION_MNIST_CLASSES if is_fashion_mnist else ()
    return ImageArray(str(path), images, labels, class_names=class_names, request=request)


def _read_labels_beside(path: Path) -> np.ndarray | None:
    before, found, after = path.name.removesuffix(".gz").rpartition("images")
    name = before + "labels" + re.sub(r"idx\d", "idx1", after)
    for sibling in (path.with_name(name), path.with_name(name + ".gz")):
        if found and sibling.is_file():
            return _read(sibling)
    return None


def _read(path: Path) -> np.ndarray:
    gzipped = _is_gzipped(path)
    try:
        with gzip.open(path) if gzipped else path.open("rb") as stream:
            header = stream.read(4)
            if not _is_header(header):
                raise EOFError("it has no IDX header")
            dtype, axes = np.dtype(TYPES[header[2]]), header[3]
            shape = struct.unpack(f">{axes}I", stream.read(4 * axes))
            if gzipped:
                return unpack_values(stream, dtype, shape)
            return map_values(path, stream.tell(), dtype, shape)
    except (EOFError, gzip.BadGzipFile, struct.error, zlib.error) as error:
        raise damaged(path, error) from None


def _is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == GZIP_SIGNATURE


def _is_header(start: bytes) -> bool:
    return len(start) == 4 and start[:2] == b"\0\0" and start[2] in TYPES and 1 <= start[3] <= 4
