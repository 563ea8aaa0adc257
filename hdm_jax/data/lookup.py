"""Decides what kind of source `data.source` names, and opens it."""

from pathlib import Path
from typing import Any

from hdm_jax.config.images import UNKNOWN
from hdm_jax.config.parts import IN_MEMORY
from hdm_jax.data.arrays import open_digits
from hdm_jax.data.containers import hub, lsun, memory, tfds
from hdm_jax.data.faults import unusable
from hdm_jax.data.opening import open_file, open_folder
from hdm_jax.data.request import ALL_SPLITS, Request, ValueRange, as_path, checked_request
from hdm_jax.data.source import Source
from hdm_jax.data.splits import TRAIN, canonical
from hdm_jax.errors import InputError
from hdm_jax.files import local_path
from hdm_jax.spelling import spell

KINDS = (
    "a folder, zip or tar of images, a Parquet, NumPy, HDF5, IDX or multi-page TIFF file or a "
    "folder of them, an LSUN LMDB folder, a Hugging Face or TFDS name, or 'digits'"
)


def open_request(source: Any, request: Request) -> Source:
    if memory.is_indexable(source):
        origin, opened = memory.ORIGIN, memory.open_memory(source, request)
    elif hasattr(source, "__iter__") and not isinstance(source, str | bytes):
        raise unusable(
            f"a {type(source).__name__} cannot be read in any order. Give something with `__len__` "
            "and `__getitem__`, such as a loader's `dataset`, or a list."
        )
    else:
        origin, opened = source, _open_named(source, request)
    # Ignoring the setting could pass training images off as test images.
    if canonical(request.split) not in (TRAIN, ALL_SPLITS) and not request.findings.splits:
        raise InputError(
            f"{spell('data.split')} is {request.split!r}, but {origin} has no splits. Leave it at "
            f"'train', and set images aside with {spell('data.held_out', 'COUNT')}."
        )
    return opened


def open_source(
    source: Any, split: str, value_range: ValueRange | None, tfds_dir: Any, manual_dir: Any
) -> Source:
    folders = {"tfds_dir": tfds_dir, "manual_dir": manual_dir}
    return open_request(source, checked_request(split=split, value_range=value_range, **folders))


def _open_named(source: Any, request: Request) -> Source:
    path, setting = as_path("data.source", source), spell("data.source")
    if source == "digits":
        return open_digits(request)
    if source in (IN_MEMORY, UNKNOWN):
        why = (
            "was given its images in memory" if source == IN_MEMORY else "does not name its images"
        )
        raise InputError(f"The model {why}. Give them as {setting}.")
    try:
        if path.exists():
            return _open_path(path, request)
    except PermissionError as error:
        raise unusable(
            f"no permission to read {error.filename or path}. Grant it, or give a readable copy."
        ) from None
    if path.name.endswith("_lmdb"):
        raise lsun.missing_lsun(path)
    if isinstance(source, str) and tfds.is_tfds_name(source, request.tfds_dir):
        return tfds.open_tfds(source, request)
    if isinstance(source, str) and hub.is_hub_name(source):
        return open_folder(hub.fetch(source, request), request)
    if ":/" in str(source):
        local_path(source)  # It refuses a URL or a bucket, and says what to do.
    raise FileNotFoundError(
        f"{setting}: the folder or file {path.absolute()} does not exist. "
        f"Set {spell('data.source', 'PATH')} to {KINDS}."
    )


def _open_path(path: Path, request: Request) -> Source:
    opened = open_folder(path, request) if path.is_dir() else open_file(path, request)
    if opened is None:
        raise unusable(f"{path} is not a data set. Set {spell('data.source', 'PATH')} to {KINDS}.")
    return opened
