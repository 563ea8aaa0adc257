"""What a stored model says about itself."""

import base64
import dataclasses
import io
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax.diffusion.spectrum import Spectrum
from hdm_jax.errors import InputError

# Raise this, and migrate older records in `from_record`, whenever stored names or meanings change.
FORMAT_VERSION = 2


@dataclasses.dataclass(frozen=True)
class Description:
    """`network` names a user's own network, for people to read. It is never imported or run."""

    config: dict[str, Any]
    class_names: tuple[str, ...]
    data_fingerprint: str = ""
    spectrum: Spectrum | None = None
    network: str | None = None

    def to_record(self) -> dict[str, Any]:
        spectrum = self.spectrum and _packed(self.spectrum)
        return {"format_version": FORMAT_VERSION, **vars(self), "spectrum": spectrum}

    @classmethod
    def from_record(cls, record: dict[str, Any], path: Path) -> "Description":
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {record['format_version']}, and this hdm-jax reads up "
                f"to version {FORMAT_VERSION}. Upgrade hdm-jax."
            )
        if record["format_version"] == 1:
            record = record | {"spectrum": None, "network": None}
        return cls(
            record["config"],
            tuple(record["class_names"]),
            record["data_fingerprint"],
            record["spectrum"] and _unpacked(record["spectrum"]),
            record["network"],
        )


def _packed(spectrum: Spectrum) -> str:
    """An `.npz` file as text. Its zip container carries a checksum for each array."""
    file = io.BytesIO()
    np.savez(file, **dataclasses.asdict(spectrum))
    return base64.b64encode(file.getvalue()).decode()


def _unpacked(text: str) -> Spectrum:
    with np.lib.npyio.NpzFile(io.BytesIO(base64.b64decode(text)), allow_pickle=False) as arrays:
        return Spectrum(**arrays)
