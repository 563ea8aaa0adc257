"""Decides what kind of source `data.source` names, and opens it."""

import os
from pathlib import Path
from typing import Any

from hdm_jax.data import idx, lsun
from hdm_jax.data.arrays import ValueRange, open_digits
from hdm_jax.data.files import Folder, ImageFiles, Zip
from hdm_jax.data.numpy_files import open_numpy
from hdm_jax.data.source import Source
from hdm_jax.data.tfds import TfdsImages, is_tfds_name
from hdm_jax.errors import InputError

KINDS = (
    "a folder or zip of images, an .npy or .npz file, IDX files, an LSUN LMDB folder, "
    "a TFDS name or 'digits'"
)


def open_source(
    source: Any, split: str, value_range: ValueRange | None, tfds_dir: Any, manual_dir: Any
) -> Source:
    path = _as_path("data.source", source)
    tfds_dir = _as_path("data.tfds_dir", tfds_dir) if tfds_dir else None
    manual_dir = _as_path("data.manual_dir", manual_dir) if manual_dir else None
    if source == "digits":
        _refuse_split(split, path)
        return open_digits()
    try:
        if path.exists():
            return _open_path(path, split, value_range)
    except PermissionError as error:
        raise InputError(
            f"data.source: no permission to read {error.filename}. Grant it, or point "
            "--config.data.source=PATH at a readable copy."
        ) from None
    if path.name.endswith("_lmdb"):
        raise lsun.missing_lsun(path)
    if isinstance(source, str) and is_tfds_name(source, tfds_dir):
        return TfdsImages(source, split, tfds_dir, manual_dir)
    raise FileNotFoundError(
        f"data.source: the folder or file {path.absolute()} does not exist. "
        f"Set --config.data.source=PATH to {KINDS}."
    )


def _open_path(path: Path, split: str, value_range: ValueRange | None) -> Source:
    if path.is_dir() and idx.find_splits(path):
        return idx.open_idx_folder(path, split, value_range)
    _refuse_split(split, path)
    if path.is_dir():
        is_lmdb = (path / lsun.DATA_FILE).is_file()
        return lsun.LmdbImages(path) if is_lmdb else ImageFiles(Folder(path))
    if path.name == lsun.DATA_FILE:
        return lsun.LmdbImages(path.parent)
    if path.name.endswith("_lmdb.zip"):
        raise InputError(
            f"data.source: an LMDB cannot be read inside a zip. Unzip {path} and pass "
            f"--config.data.source=PATH/{path.stem}."
        )
    if path.suffix.lower() == ".zip":
        return ImageFiles(Zip(path))
    if path.suffix.lower() in (".npy", ".npz"):
        return open_numpy(path, value_range)
    if path.is_file() and (idx.IMAGE_FILE_NAME.fullmatch(path.name) or idx.is_idx(path)):
        return idx.open_idx(path, value_range)
    raise InputError(
        f"data.source: {path} is not a data set. Set --config.data.source=PATH to {KINDS}."
    )


def _as_path(setting: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(
            f"{setting} must be a name or path; got {value!r}. Set --config.{setting}."
        )
    # Path.expanduser raises for an unknown user, where a missing-path error says more.
    return Path(os.path.expanduser(value))  # noqa: PTH111


def _refuse_split(split: str, path: Path) -> None:
    """Ignoring the setting could pass training images off as test images."""
    if split != "train":
        raise InputError(
            f"data.split is {split!r}, but {path} has no splits; only TFDS data sets and folders "
            "of IDX files do. Leave it at 'train', and set images aside with "
            "--config.data.held_out=COUNT."
        )
