"""Decides what kind of source `data.source` names, and opens it."""

from pathlib import Path
from typing import Any

from hdm_jax.data import idx, lsun
from hdm_jax.data.arrays import ValueRange, open_digits
from hdm_jax.data.containers import memory
from hdm_jax.data.files import Folder, ImageFiles, Zip
from hdm_jax.data.numpy_files import open_numpy
from hdm_jax.data.request import Request, as_path, checked_request
from hdm_jax.data.source import Source
from hdm_jax.data.tfds import TfdsImages, is_tfds_name
from hdm_jax.errors import InputError
from hdm_jax.spelling import spell

KINDS = (
    "a folder or zip of images, an .npy or .npz file, IDX files, an LSUN LMDB folder, "
    "a TFDS name or 'digits'"
)


def open_source(
    source: Any, split: str, value_range: ValueRange | None, tfds_dir: Any, manual_dir: Any
) -> Source:
    fields = {"split": split, "value_range": value_range}
    return open_request(source, checked_request(tfds_dir=tfds_dir, manual_dir=manual_dir, **fields))


def open_request(source: Any, request: Request) -> Source:
    split = request.split
    if memory.is_indexable(source):
        _refuse_split(split, memory.ORIGIN)
        return memory.open_memory(source, request)
    path = as_path("data.source", source)
    if source == "digits":
        _refuse_split(split, path)
        return open_digits(request)
    try:
        if path.exists():
            return _open_path(path, request)
    except PermissionError as error:
        raise InputError(
            f"data.source: no permission to read {error.filename}. Grant it, or point "
            "--config.data.source=PATH at a readable copy."
        ) from None
    if path.name.endswith("_lmdb"):
        raise lsun.missing_lsun(path)
    if isinstance(source, str) and is_tfds_name(source, request.tfds_dir):
        return TfdsImages(source, split, request.tfds_dir, request.manual_dir)
    raise FileNotFoundError(
        f"{spell('data.source')}: the folder or file {path.absolute()} does not exist. "
        f"Set {spell('data.source', 'PATH')} to {KINDS}."
    )


def _open_path(path: Path, request: Request) -> Source:
    split, value_range = request.split, request.value_range
    if path.is_dir() and idx.find_splits(path):
        return idx.open_idx_folder(path, split, value_range)
    _refuse_split(split, path)
    if path.is_dir():
        is_lmdb = (path / lsun.DATA_FILE).is_file()
        return lsun.LmdbImages(path) if is_lmdb else ImageFiles(Folder(path), request)
    if path.name == lsun.DATA_FILE:
        return lsun.LmdbImages(path.parent)
    if path.name.endswith("_lmdb.zip"):
        raise InputError(
            f"data.source: an LMDB cannot be read inside a zip. Unzip {path} and pass "
            f"--config.data.source=PATH/{path.stem}."
        )
    if path.suffix.lower() == ".zip":
        return ImageFiles(Zip(path), request)
    if path.suffix.lower() in (".npy", ".npz"):
        return open_numpy(path, request)
    if path.is_file() and (idx.IMAGE_FILE_NAME.fullmatch(path.name) or idx.is_idx(path)):
        return idx.open_idx(path, value_range)
    raise InputError(
        f"data.source: {path} is not a data set. Set --config.data.source=PATH to {KINDS}."
    )


def _refuse_split(split: str, path: object) -> None:
    """Ignoring the setting could pass training images off as test images."""
    if split != "train":
        raise InputError(
            f"data.split is {split!r}, but {path} has no splits; only TFDS data sets and folders "
            "of IDX files do. Leave it at 'train', and set images aside with "
            "--config.data.held_out=COUNT."
        )
