"""Reads pickles of plain values and byte arrays, without importing or calling what they name."""

import io
import pickle
import pickletools
from typing import Any

import numpy as np


def plain_values(data: bytes) -> Any:
    """Reads dicts, lists, strings, numbers and `Inert` arrays. Python 2's strings come as bytes."""
    for opcode, argument, _ in pickletools.genops(data):
        # The unpickler makes room for as many values as the largest number that one is given.
        is_huge = opcode.name.endswith("PUT") and argument > len(data)  # type: ignore[operator]
        if is_huge or opcode.name.startswith(("INST", "OBJ", "NEWOBJ", "EXT")):
            raise ValueError(f"it uses {opcode.name}, which plain values never need")
    return _Unpickler(io.BytesIO(data), encoding="bytes").load()


class Inert:
    """Stands in for a NumPy object, and only notes the state that it would have been given."""

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def as_bytes(self) -> np.ndarray:
        _, shape, _, is_fortran, data = self.state
        return np.frombuffer(data, np.uint8).reshape(shape, order="F" if is_fortran else "C")


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        # Each is a new function, since a pickle can set attributes on whatever it is given.
        if module.partition(".")[0] == "numpy" and name in ("_reconstruct", "ndarray", "dtype"):
            return lambda *_: Inert()
        if (module, name) == ("_codecs", "encode"):  # how Python 3 writes bytes for Python 2
            return lambda text, _: str.encode(text, "latin-1")
        raise ValueError(f"it names {module}.{name}, and its code is never run")
