"""What can be wrong with one image, as opposed to its source or the machine that reads it."""

import contextlib
import errno
from collections.abc import Iterator

from hdm_jax.errors import InputError

# EINVAL is the system's answer when a damaged header asks for a negative seek.
_LASTING = (None, errno.ENOENT, errno.EACCES, errno.ELOOP, errno.EINVAL)


class BadImageError(InputError):
    """One image cannot be used. The message gives the reason; the caller knows the name."""


def may_be_temporary(error: Exception) -> bool:
    """Tells faults of the machine from faults of a file. Skipping the former would not repeat."""
    if isinstance(error, OSError):
        return error.errno not in _LASTING
    return isinstance(error, MemoryError)


@contextlib.contextmanager
def blaming_the_image() -> Iterator[None]:
    """Turns a failure that would repeat into a `BadImageError`."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise BadImageError(f"it cannot be opened ({error.strerror})") from None
    except Exception as error:  # Decoders raise many types for damaged files.
        if may_be_temporary(error):
            raise
        raise BadImageError(f"it is truncated or damaged ({error})") from None
