"""The description that is stored beside a model's weights."""

import base64
import dataclasses
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from hdm_jax.checkpoints.migrations import FORMAT_VERSION, current_record
from hdm_jax.data.fields import Fields
from hdm_jax.diffusion.bases import Axis
from hdm_jax.diffusion.operator import HeatOperator
from hdm_jax.diffusion.spectrum import BOUNDED, Spectrum


@dataclasses.dataclass(frozen=True)
class Description:
    """What a stored model says about itself. Arrays are stored as an `.npz` file in base64.

    Attributes:
      config: The resolved config.
      class_names: The classes, in order. Every later entry may be null.
      data_fingerprint: What identifies the training images.
      image_count: How many they are.
      spectrum: The arrays `mean`, `colours`, `power`, `periodic` and any `regression`.
      network: The name of a user's own, which is never imported or run.
      preconditioning: Likewise.
      operator: The arrays of a user's own `HeatOperator`.
      units: For fields, the `arrays` `offset`, `scale` and any `missing`, `bounds` and `knots`, and
        the source's names, units and coordinates as `metadata`.
      given_shape: The height, width and channels of a given image.
      given_units: The `units` of a given field.
      doubler_spectrum: The `spectrum` of a cascade's doubler.
      temperature: A forecasting model's, as calibrated.
      has_float32_ema: Whether `training/` also holds the average of any 16-bit parameters in
        float32.
    """

    config: dict[str, Any]
    class_names: tuple[str, ...]
    data_fingerprint: str | None = None
    image_count: int | None = None
    spectrum: Spectrum | None = None
    network: str | None = None
    preconditioning: str | None = None
    operator: HeatOperator | None = None
    units: Fields | None = None
    given_shape: tuple[int, int, int] | None = None
    given_units: Fields | None = None
    doubler_spectrum: Spectrum | None = None
    temperature: float | None = None
    has_float32_ema: bool = True

    def to_record(self) -> dict[str, Any]:
        record = {"format_version": FORMAT_VERSION, **vars(self)}
        for name, (write, _) in _ENCODED.items():
            record[name] = record[name] and write(record[name])
        return record

    @classmethod
    def from_record(cls, record: dict[str, Any], path: Path) -> "Description":
        """Reads a record of any version."""
        record = current_record(record, path)
        entries = {field.name: record[field.name] for field in dataclasses.fields(cls)}
        for name, (_, read) in _ENCODED.items():
            entries[name] = entries[name] and read(entries[name])
        entries["class_names"] = tuple(entries["class_names"])
        return cls(**entries)


def _arrays_record(arrays: Spectrum | HeatOperator) -> str:
    return _packed(dataclasses.asdict(arrays))


def _spectrum(text: str) -> Spectrum:
    arrays = _unpacked(text)
    rows, columns = arrays.pop("periodic", BOUNDED)
    return Spectrum(**arrays, periodic=(bool(rows), bool(columns)))


def _operator(text: str) -> HeatOperator:
    arrays = _unpacked(text)
    return HeatOperator(Axis(**arrays.pop("rows")), Axis(**arrays.pop("columns")), **arrays)


def _units_record(units: Fields) -> dict[str, Any]:
    arrays = {field.name: getattr(units, field.name) for field in dataclasses.fields(units)}
    return {"metadata": arrays.pop("metadata"), "arrays": _packed(arrays)}


def _units(record: dict[str, Any]) -> Fields:
    return Fields(**_unpacked(record["arrays"]), metadata=record["metadata"])


# How each entry that JSON cannot hold is written, and how it is read.
_ENCODED: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "spectrum": (_arrays_record, _spectrum),
    "doubler_spectrum": (_arrays_record, _spectrum),
    "operator": (_arrays_record, _operator),
    "units": (_units_record, _units),
    "given_units": (_units_record, _units),
    "given_shape": (list, tuple),
}


def _packed(arrays: dict[str, Any]) -> str:
    """Writes nested arrays as an `.npz` file in text. Its zip container has a checksum for each."""
    file = io.BytesIO()
    np.savez(file, **{k: v for k, v in flatten_dict(arrays, sep="/").items() if v is not None})
    return base64.b64encode(file.getvalue()).decode()


def _unpacked(text: str) -> dict[str, Any]:
    with np.lib.npyio.NpzFile(io.BytesIO(base64.b64decode(text)), allow_pickle=False) as arrays:
        return unflatten_dict(dict(arrays), sep="/")
