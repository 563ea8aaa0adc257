"""Released names, whose code is in `containers.idx`."""

from pathlib import Path

from hdm_jax.data.arrays import ImageArray
from hdm_jax.data.containers import idx
from hdm_jax.data.containers.idx import FASHION_MNIST_CLASSES, find_splits, is_idx
from hdm_jax.data.request import Request, ValueRange

__all__ = ["FASHION_MNIST_CLASSES", "find_splits", "is_idx", "open_idx", "open_idx_folder"]


def open_idx_folder(folder: Path, split: str, value_range: ValueRange | None) -> ImageArray:
    return idx.open_idx_folder(folder, Request(split, value_range))


def open_idx(path: Path, value_range: ValueRange | None) -> ImageArray:
    return idx.open_idx(path, Request(value_range=value_range))
