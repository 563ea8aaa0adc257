"""Runs each trial in a process of its own, which has the whole card and may crash or hang."""

import multiprocessing
import os
import traceback
from collections.abc import Callable, Mapping
from multiprocessing.connection import Connection
from typing import Any

import jax

# Importing touches no device, so the imports are done once and each trial forks from them.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["benchmarks.gpu.trials", "orbax.checkpoint", "matplotlib.figure"])


class TrialError(Exception):
    """A trial raised, crashed or took too long. `status` is its process's exit code."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


def run(
    function: Callable[..., Any], *arguments: Any, seconds: float, flags: Mapping[str, Any]
) -> Any:
    """Returns `function(*arguments)` from a new process, which has JAX's `flags` set."""
    receiver, sender = _CONTEXT.Pipe(duplex=False)
    process = _CONTEXT.Process(target=_child, args=(sender, flags, function, arguments))
    process.start()
    sender.close()
    try:
        if not receiver.poll(seconds):
            raise TrialError(f"It took more than {seconds:g} s.")
        error, result = receiver.recv()
    except EOFError:
        process.join()
        raise TrialError(f"It ended with status {process.exitcode}.", process.exitcode) from None
    finally:
        process.kill()
        process.join()
    if error:
        raise TrialError(error)
    return result


def _child(
    sender: Connection, flags: Mapping[str, Any], function: Callable[..., Any], arguments: Any
) -> None:
    os.dup2(2, 1)  # The standard output is for the table.
    for name, value in flags.items():
        jax.config.update(name, value)
    try:
        sender.send((None, function(*arguments)))
    except Exception as error:
        traceback.print_exc()
        sender.send((f"{type(error).__name__}: {error}"[:400], None))
