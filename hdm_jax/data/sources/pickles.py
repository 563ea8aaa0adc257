"""Reads pickles of plain values and byte arrays, without importing or calling what they name."""

import io
import pickle
import pickletools
from typing import Any

import numpy as np

# These build objects in ways that plain values never need.
REFUSED_OPCODES = {"INST", "OBJ", "NEWOBJ", "NEWOBJ_EX", "EXT1", "EXT2", "EXT4"}


def plain_values(data: bytes) -> Any:
    """Reads dicts, lists, strings, numbers and uint8 arrays. Anything else is a `ValueError`.

    An array comes as a `StoredArray`, and Python 2's strings as bytes.
    """
    try:
        for opcode, argument, _ in pickletools.genops(data):
            # The unpickler makes room for as many values as the largest number that one is given.
            is_huge = opcode.name.endswith("PUT") and argument > len(data)  # type: ignore[operator]
            if is_huge or opcode.name in REFUSED_OPCODES:
                raise ValueError(f"it uses {opcode.name}")
        return _Unpickler(io.BytesIO(data), encoding="bytes").load()
    except Exception as error:  # A damaged pickle can raise nearly anything.
        raise ValueError(str(error)[:200]) from None


class _Inert:
    """Stands in for a NumPy object, and only notes what it would have been made of."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments, self.state = arguments, None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class StoredArray(_Inert):
    def values(self) -> np.ndarray:
        """Returns the array, or raises `ValueError` unless it is of uint8."""
        try:
            if self.state is None:  # as protocol 5 writes it
                data, dtype, shape, order = self.arguments[:4]
            else:
                _, shape, dtype, is_fortran, data = self.state
                order = "F" if is_fortran else "C"
            if dtype.arguments[0] not in ("u1", b"u1"):
                raise ValueError("its pixels are not bytes")
            return np.frombuffer(data, np.uint8).reshape(shape, order=order)
        except (TypeError, AttributeError, IndexError, OverflowError) as error:
            raise ValueError(f"its array is malformed: {error}") from None


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        # Each is a new function, since a pickle can set attributes on whatever it is given.
        if module.partition(".")[0] == "numpy" and name in ("_reconstruct", "_frombuffer"):
            return lambda *arguments: StoredArray(*arguments)
        if module == "numpy" and name in ("ndarray", "dtype"):
            return lambda *arguments: _Inert(*arguments)
        if (module, name) == ("_codecs", "encode"):  # how Python 3 writes bytes for Python 2
            return lambda text, _: str.encode(text, "latin-1")
        raise ValueError(f"it names {module}.{name}, and its code is never run")
