"""Lets Orbax write to a file system that has no locks."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def using_lock_files() -> Iterator[None]:
    """While entered, TensorStore guards each file with a second file, and not with a lock.

    Orbax has no option for this, so its private defaults are changed. A lock file that a kill
    leaves behind does no harm, since it goes with its unfinished checkpoint.
    """
    from orbax.checkpoint._src.serialization import tensorstore_utils as defaults

    names = ("_BASE_TS_CONTEXT", "_DEFAULT_OCDBT_TS_CONTEXT")
    with contextlib.ExitStack() as undo:
        # Should Orbax rename them, the write fails and names the missing locks.
        for name in filter(vars(defaults).__contains__, names):
            context = getattr(defaults, name)
            undo.callback(setattr, defaults, name, context)
            setattr(defaults, name, context | {"file_io_locking": {"mode": "lockfile"}})
        yield
