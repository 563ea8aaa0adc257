"""Paths that users give, and files that neither a reader nor a crash finds half written."""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from hdm_jax.errors import InputError


def local_path(path: str | os.PathLike[str]) -> Path:
    """Expands `~`. Refuses a URL, which would otherwise become a local folder such as `gs:`."""
    if "://" in os.fspath(path):
        raise InputError(f"{path} is a URL. Give a local path; a bucket must be mounted first.")
    return Path(path).expanduser()


def cache_folder(name: str) -> Path:
    """Where to keep what can be fetched or computed again. It may not exist yet."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hdm_jax", name)


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Opens a file that takes the place of `path` once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
