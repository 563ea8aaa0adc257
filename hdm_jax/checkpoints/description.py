"""What a stored model says about itself."""

import dataclasses
from pathlib import Path
from typing import Any

from hdm_jax.errors import InputError

# Raise this, and migrate older records in `from_record`, whenever stored names or meanings change.
FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Description:
    config: dict[str, Any]
    class_names: tuple[str, ...]
    data_fingerprint: str = ""

    def to_record(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **dataclasses.asdict(self)}

    @classmethod
    def from_record(cls, record: dict[str, Any], path: Path) -> "Description":
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {record['format_version']}, and this hdm-jax reads up "
                f"to version {FORMAT_VERSION}. Upgrade hdm-jax."
            )
        return cls(record["config"], tuple(record["class_names"]), record["data_fingerprint"])
