"""One writer to a folder."""

import contextlib
import errno
import logging
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock

from hdm_jax import devices
from hdm_jax.errors import InputError
from hdm_jax.spelling import spell

if sys.platform != "win32":
    import fcntl

logger = logging.getLogger(__name__)

_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


@contextlib.contextmanager
def locked(workdir: Path, holder: str) -> Iterator[None]:
    """Makes and holds the work folder of a `holder`, such as a "run". All hosts enter together.

    The system drops the lock when the process dies, however it dies. A marker file would outlive
    a killed job and block its restart, so a file system without locks gets only a warning.
    """
    if workdir.exists() and not workdir.is_dir():
        raise InputError(f"The work folder {workdir} is a file. Choose another {spell('workdir')}.")
    workdir.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as held:
        in_use = False
        if devices.is_first_host():
            try:
                held.enter_context(_lock(workdir / ".lock"))
            except BlockingIOError:
                in_use = True
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    raise
                logger.warning(
                    f"The file system of {workdir} has no locks ({error.strerror}), so nothing "
                    f"stops a second {holder} from writing there. Start only one at a time."
                )
        if devices.from_every_host(in_use).any():
            raise InputError(
                f"The work folder {workdir} is in use by another {holder}. Stop that {holder}, or "
                f"choose another {spell('workdir')}."
            )
        yield


def has_locks(folder: Path) -> bool:
    """Whether both kinds of file lock work in `folder`."""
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
        yield
