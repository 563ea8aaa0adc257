"""Paths that users give, atomic writes, and the locks that keep a path to one writer."""

import contextlib
import errno
import functools
import hashlib
import logging
import os
import platform
import re
import secrets
import shlex
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import filelock

from hdm_jax import devices
from hdm_jax.errors import InputError, spell

if sys.platform != "win32":
    import fcntl

logger = logging.getLogger(__name__)

DAY = 24 * 3600
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
# How to mount a bucket, by the scheme of its URL. Amazon's Mountpoint cannot rename files.
_MOUNTS = {"gs": "gcsfuse --implicit-dirs", "gcs": "gcsfuse --implicit-dirs", "s3": "s3fs"}


def local_path(path: str | os.PathLike[str]) -> Path:
    """Expands `~` in a path, and refuses a URL, which would become a folder such as `gs:`."""
    text = os.fspath(path)
    # `Path` collapses a URL's two slashes, so one is enough to match.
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
    """Returns the path of a folder in the user's cache, without creating it."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hdm_jax", name)


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Opens a temporary file that atomically replaces `path` once it is complete."""
    with replacing_path(path) as partial, partial.open("wb") as file:
        yield file


@contextlib.contextmanager
def replacing_path(path: Path) -> Iterator[Path]:
    """Like `replacing`, for a library that opens the temporary file itself."""
    path.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(path.parent.absolute())
    partial = path.with_name(f".{secrets.token_hex(4)}.{os.getpid()}@{platform.node()}.partial")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        # A failed write names no file, or the partial one, which the user has never heard of.
        if error.errno and (error.filename is None or partial.name in str(error.filename)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):  # That library hides what the system said.
            raise
        raise OSError(f"{path} could not be written ({error}). Is the disk full?") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@functools.lru_cache(maxsize=64)  # Once a folder, which may come to hold many files.
def _remove_abandoned(folder: Path) -> None:
    """Removes the partial files of killed processes. Those of other hosts get a day to finish."""
    for path in folder.glob(".*.partial"):
        if writer := re.fullmatch(r"\.[0-9a-f]{8}\.(\d+)@(.*)\.partial", path.name):
            with contextlib.suppress(OSError):
                has_ended = writer[2] == platform.node() and _has_ended(int(writer[1]))
                if has_ended or time.time() - path.stat().st_mtime > DAY:
                    path.unlink()


def _has_ended(process: int) -> bool:
    if sys.platform == "win32":  # There, a file that is still open cannot be removed.
        return True
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return True
    return False


@contextlib.contextmanager
def claimed(path: Path, is_folder: bool) -> Iterator[bool]:
    """Keeps `path` for this job's result, and yields whether it was free. Every host must call it.

    A path is free if no other job has claimed it, and nothing but an empty folder is there. A
    claim that is never used leaves nothing behind.
    """
    marker = path / ".claim" if is_folder else path.with_name(f".{path.name}.claim")
    with contextlib.ExitStack() as held:
        is_free = not devices.is_first_host()
        if devices.is_first_host() and not _holds_result(path, is_folder):
            for folder in reversed([folder for folder in marker.parents if not folder.exists()]):
                folder.mkdir(exist_ok=True)
                held.callback(_quietly, folder.rmdir)
            if _take_lock(held, marker, "command"):
                held.callback(_quietly, marker.unlink)
                # The last holder may have finished since the first look.
                is_free = not _holds_result(path, is_folder)
        yield bool(devices.from_every_host(is_free).all())


def _holds_result(path: Path, is_folder: bool) -> bool:
    if is_folder and path.is_dir():
        return any(not entry.name.startswith(".") for entry in path.iterdir())
    return os.path.lexists(path)


def _quietly(remove: Callable[[], None]) -> None:
    with contextlib.suppress(OSError):
        remove()


@contextlib.contextmanager
def locked(workdir: Path, holder: str) -> Iterator[None]:
    """Creates a work folder and locks it against other writers.

    Every host must call this. Messages call the writer a `holder`, such as "run".
    """
    if workdir.exists() and not workdir.is_dir():
        raise InputError(f"The work folder {workdir} is a file. Choose another {spell('workdir')}.")
    workdir.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as held:
        in_use = devices.is_first_host() and not _take_lock(held, workdir / ".lock", holder)
        if devices.from_every_host(in_use).any():
            raise InputError(
                f"The work folder {workdir} is in use by another {holder}. Stop that {holder}, or "
                f"choose another {spell('workdir')}."
            )
        yield


def _take_lock(held: contextlib.ExitStack, path: Path, holder: str) -> bool:
    """Locks `path` until `held` closes, or returns False if another process has it.

    The system drops the lock when the process dies, however it dies. A mere marker would outlive
    a killed job and block its restart, so a file system without locks gets only a warning.
    """
    try:
        held.enter_context(_lock(path))
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        logger.warning(
            f"The file system of {path.parent} has no locks ({error.strerror}), so nothing "
            f"stops a second {holder} from writing there. Start only one at a time."
        )
    return True


def has_locks(folder: Path) -> bool:
    """Tests whether both `flock` and `lockf` work in `folder`."""
    if sys.platform == "win32":
        return True
    try:
        for lock in (fcntl.flock, fcntl.lockf):
            with tempfile.NamedTemporaryFile(prefix=".lock-", dir=folder) as file:
                lock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


@contextlib.contextmanager
def _lock(path: Path) -> Iterator[None]:
    if sys.platform == "win32":
        try:
            lock = filelock.FileLock(path, timeout=0).acquire()
        except filelock.Timeout:
            raise BlockingIOError from None
        with lock:
            yield
        return
    # filelock would hide why this fails: its versions time out, or fall back to a marker file.
    with path.open("ab") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if not path.exists():  # The last holder removed it just now.
            raise BlockingIOError
        yield
