"""What can be wrong with a whole source."""

import contextlib
import importlib
from collections.abc import Collection, Iterator
from typing import Any

from hdm_jax.data.pictures import may_be_temporary
from hdm_jax.errors import InputError, spell

LISTED_NAMES = 3


def unusable(reason: str) -> InputError:
    """Returns the error for a whole source, which starts with the caller's name for it."""
    return InputError(f"{spell('data.source')}: {reason}")


def damaged(what: object, error: object) -> InputError:
    return unusable(f"{what} is truncated or damaged ({str(error)[:200]}). Fetch it again.")


@contextlib.contextmanager
def blaming(file: object) -> Iterator[None]:
    """Turns a failure that would repeat into a refusal of `file`. Parsers raise many types."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception as error:
        cause = error.__cause__ if isinstance(error.__cause__, Exception) else error
        if may_be_temporary(cause):
            raise cause from None
        raise damaged(file, cause) from None


def format_library(module: str, purpose: str) -> Any:
    """Imports a library of the `[formats]` extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"Reading {purpose} needs {module.partition('.')[0]}. Install hdm-jax with its "
            "[formats] extra (pip install '.[formats]' in the checkout)."
        ) from error


def some(names: Collection[str], noun: str) -> str:
    """Counts some names, and gives a few as examples.

    >>> some(["d", "c", "b", "a"], "file")
    '4 files (a, b, c, …)'
    """
    examples = sorted(names)[:LISTED_NAMES] + ["…"] * (len(names) > LISTED_NAMES)
    return f"{len(names):,} {noun}{'s' * (len(names) != 1)} ({', '.join(examples)})"
