"""Keeps Orbax from cutting up the arrays that every device holds."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax


@contextlib.contextmanager
def saving_one_replica(handler: Any) -> Iterator[None]:
    """Makes Orbax's array handler copy a replicated array whole from one device, while entered.

    By default each device gives a slice, which compiles a program for every shape and device. That
    shares the writing among several hosts, so they keep it. The standard checkpoint handler has no
    option for this, so a private setting is changed. Should it be renamed, saving is only slower.
    """
    setting = "_use_replica_parallel"
    with contextlib.ExitStack() as undo:
        if jax.process_count() == 1 and hasattr(handler, setting):
            undo.callback(setattr, handler, setting, getattr(handler, setting))
            setattr(handler, setting, False)
        yield
