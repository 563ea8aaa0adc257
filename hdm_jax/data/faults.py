"""What can be wrong with one image, with a whole source, or with the machine that reads it."""

import contextlib
import errno
import importlib
from collections.abc import Iterator
from typing import Any

from hdm_jax.errors import InputError
from hdm_jax.spelling import spell


class BadImageError(InputError):
    """One image cannot be used. The message gives the reason; the caller knows the name."""


def unusable(reason: str) -> InputError:
    """The error for a whole source, which starts with the caller's name for it."""
    return InputError(f"{spell('data.source')}: {reason}")


def damaged(what: object, error: object) -> InputError:
    return unusable(f"{what} is truncated or damaged ({error}). Fetch it again.")


def may_be_temporary(error: Exception) -> bool:
    """Tells faults of the machine from faults of a file. Skipping the former would not repeat."""
    if isinstance(error, OSError):
        # EINVAL is the system's answer when a damaged header asks for a negative seek.
        return error.errno not in (None, errno.ENOENT, errno.EACCES, errno.ELOOP, errno.EINVAL)
    return isinstance(error, MemoryError)


@contextlib.contextmanager
def blaming_the_image(fault: str) -> Iterator[None]:
    """Turns any failure that would repeat into `BadImageError`. Decoders raise many types."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if may_be_temporary(error):
            raise
        raise BadImageError(f"it {fault} ({error})") from None


def format_library(module: str, purpose: str) -> Any:
    """Imports a library of the `[formats]` extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_library(module.partition(".")[0], purpose) from error


def missing_library(library: str, purpose: str) -> InputError:
    return InputError(
        f"Reading {purpose} needs {library}. Install hdm-jax with its [formats] extra "
        "(pip install '.[formats]' in the checkout)."
    )
