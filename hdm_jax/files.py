"""Paths that users give, and files that neither a reader nor a crash finds half written."""

import contextlib
import hashlib
import os
import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from hdm_jax.errors import InputError

# How to mount a bucket, by the scheme of its URL. Amazon's Mountpoint cannot rename files.
_MOUNTS = {"gs": "gcsfuse --implicit-dirs", "gcs": "gcsfuse --implicit-dirs", "s3": "s3fs"}


def local_path(path: str | os.PathLike[str]) -> Path:
    """Expands `~`. Refuses a URL, which would otherwise become a local folder such as `gs:`."""
    text = os.fspath(path)
    # `Path` has already made one slash of the two.
    url = re.fullmatch(r"(\w+):/+([^/]+)/*(.*)", text)
    if url and (command := _MOUNTS.get(url[1].lower())):
        bucket, mounted = shlex.quote(url[2]), Path("~", url[2], url[3])
        raise InputError(
            f"{path} is in a bucket. Give a local path: after `mkdir -p ~/{bucket} && {command} "
            f"{bucket} ~/{bucket}` has mounted it, that is {mounted}."
        )
    if "://" in text:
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
    except OSError as error:
        # A failed write names no file, or the partial one, which the user has never heard of.
        if error.errno and error.filename in (None, str(partial)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
