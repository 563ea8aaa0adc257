"""A released name, whose code is in `containers.numpy_files`."""

from pathlib import Path

from hdm_jax.data.arrays import ImageArray
from hdm_jax.data.containers.numpy_files import open_npy, open_npz
from hdm_jax.data.request import Request, ValueRange


def open_numpy(path: Path, value_range: ValueRange | None) -> ImageArray:
    read = open_npz if path.suffix.lower() == ".npz" else open_npy
    return read([path], str(path), Request(value_range=value_range))
