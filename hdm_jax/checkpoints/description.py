"""What a stored model says about itself."""

import base64
import dataclasses
import io
from pathlib import Path
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from hdm_jax.data.codec import Codec
from hdm_jax.data.fields import Fields
from hdm_jax.data.pictures.codec import Pictures
from hdm_jax.diffusion.bases import Axis
from hdm_jax.diffusion.operator import HeatOperator
from hdm_jax.diffusion.spectrum import BOUNDED, Spectrum
from hdm_jax.errors import InputError

# Raise this, and migrate older records in `from_record`, whenever stored names or meanings change.
FORMAT_VERSION = 3


@dataclasses.dataclass(frozen=True)
class Description:
    """`network` and `preconditioning` name a user's own. They are never imported or run."""

    config: dict[str, Any]
    class_names: tuple[str, ...]
    data_fingerprint: str = ""
    spectrum: Spectrum | None = None
    network: str | None = None
    preconditioning: str | None = None
    operator: HeatOperator | None = None
    units: Codec = dataclasses.field(default_factory=Pictures)
    given_shape: tuple[int, int, int] | None = None
    given_units: Codec = dataclasses.field(default_factory=Pictures)

    def to_record(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            **vars(self),
            "spectrum": self.spectrum and _packed(dataclasses.asdict(self.spectrum)),
            "operator": self.operator and _packed(dataclasses.asdict(self.operator)),
            "units": _units_record(self.units),
            "given_units": _units_record(self.given_units),
        }

    @classmethod
    def from_record(cls, record: dict[str, Any], path: Path) -> "Description":
        """Reads a record of any version. What an older one lacks takes its default."""
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {record['format_version']}, and this hdm-jax reads up "
                f"to version {FORMAT_VERSION}. Upgrade hdm-jax."
            )
        given_shape: Any = record.get("given_shape")
        return cls(
            record["config"],
            tuple(record["class_names"]),
            record["data_fingerprint"],
            _spectrum(record.get("spectrum")),
            record.get("network"),
            record.get("preconditioning"),
            _operator(record.get("operator")),
            _units(record.get("units"), record["config"]["data"]),
            given_shape and tuple(given_shape),
            _units(record.get("given_units"), record["config"]["data"]),
        )


def _spectrum(text: str | None) -> Spectrum | None:
    if not text:
        return None
    arrays = _unpacked(text)
    rows, columns = arrays.pop("periodic", BOUNDED)
    return Spectrum(**arrays, periodic=(bool(rows), bool(columns)))


def _operator(text: str | None) -> HeatOperator | None:
    if not text:
        return None
    arrays = _unpacked(text)
    return HeatOperator(Axis(**arrays.pop("rows")), Axis(**arrays.pop("columns")), **arrays)


def _units_record(units: Codec) -> dict[str, Any] | None:
    if not isinstance(units, Fields):
        return None
    arrays = {field.name: getattr(units, field.name) for field in dataclasses.fields(units)}
    return {"metadata": arrays.pop("metadata"), "arrays": _packed(arrays)}


def _units(record: dict[str, Any] | None, data: dict[str, Any]) -> Codec:
    if record:
        return Fields(**_unpacked(record["arrays"]), metadata=record["metadata"])
    return Pictures()


def _packed(arrays: dict[str, Any]) -> str:
    """Writes nested arrays as an `.npz` file in text. Its zip container has a checksum for each."""
    file = io.BytesIO()
    np.savez(file, **{k: v for k, v in flatten_dict(arrays, sep="/").items() if v is not None})
    return base64.b64encode(file.getvalue()).decode()


def _unpacked(text: str) -> dict[str, Any]:
    with np.lib.npyio.NpzFile(io.BytesIO(base64.b64decode(text)), allow_pickle=False) as arrays:
        return unflatten_dict(dict(arrays), sep="/")
