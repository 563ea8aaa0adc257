"""Every earlier stored format, brought up to date one version at a time, record to record.

Nothing else in the package knows of an earlier release. To change the format, or the default of a
config field, add a step to `_STEPS`, which raises `FORMAT_VERSION`.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hdm_jax.errors import InputError

Record = dict[str, Any]

# The config fields that each version added, with the values that leave an older model as it was.
_ADDED: dict[int, dict[str, dict[str, Any]]] = {
    2: {
        "data": {"images_from": None, "labels_from": None, "colour_profiles": True},
        "heat": {"random_basis": False},
        "diffusion": {"preconditioning": "noise", "kappa": 2.0},
        "model": {
            "network": "unet",
            "patch": 1,
            "head_size": None,
            "norm_epsilon": 1e-06,
            "downsample_padding": 0,
            "frequency_shift": 1,
        },
        "train": {
            "noise_levels": "uniform",
            "noise_mean": None,
            "noise_spread": 1.3,
            "crop": 1.0,
            "optimiser": "adam",
            "beta2": 0.999,
            "weight_decay": 0.0,
            "final_decay": 0.0,
            "device_batch": None,
            "validate_every": 0,
            "validation_images": 128,
        },
        "sample": {
            "guidance_interval": None,
            "emphasis": 1.0,
            "variance": "posterior",
            "clip": True,
        },
    },
    3: {
        "data": {
            "given": None,
            "fit": "centre",
            "variables": None,
            "standardise": False,
            "axes": None,
            "configuration": None,
        },
        "degrade": {"blur": 0.0, "scale": 1, "grey": False, "noise": 0.0, "jpeg": 0.0},
        "diffusion": {"power_floor": 0.0001, "trained_heat": None},
        "model": {"local": False},
        "sample": {"temperature": 1.0},
    },
    4: {
        "data": {"hold_out": "random", "match": "place", "history": 0},
        "degrade": {"filter": "box"},
        "model": {"doublings": 0},
    },
}
# Every stored config has these, and one that a person writes does not.
_ALWAYS_STORED = {"heat": "max_gain", "train": "keep_checkpoints", "data": "subset_seed"}


def _to_2(record: Record) -> Record:
    return {"spectrum": None, "network": None} | record


def _to_3(record: Record) -> Record:
    absent = ("preconditioning", "operator", "units", "given_shape", "given_units", "image_count")
    return dict.fromkeys(absent) | record | {"has_float32_ema": False}


def _to_4(record: Record) -> Record:
    record = dict(record)
    if record["config"]["data"].get("fit") == "crop":
        for name in ("units", "given_units"):
            if record[name] and record[name]["metadata"]:
                cropped = record[name]["metadata"] | {"cropped": True}
                record[name] = record[name] | {"metadata": cropped}
    absent = dict.fromkeys(("image_count", "temperature", "doubler_spectrum"))
    # Fingerprints are now computed differently, so only the count can tell that data has changed.
    return absent | {"has_float32_ema": True} | record | {"data_fingerprint": None}


_STEPS = {2: _to_2, 3: _to_3, 4: _to_4}
FORMAT_VERSION = max(_STEPS)


def current_record(record: Record, path: Path) -> Record:
    """Returns a model's description, of any version, in today's format."""
    version = record["format_version"]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this hdm-jax reads up to version "
            f"{FORMAT_VERSION}. Upgrade hdm-jax."
        )
    for later in range(version + 1, FORMAT_VERSION + 1):
        record = _STEPS[later](record)
    return record | {"config": current_config(record["config"])}


def current_config(config: Mapping[str, Any]) -> dict[str, Any]:
    """Brings a stored config up to date. A `config.json` states no version, so its fields tell."""
    sections = dict(config)
    is_stored = all(
        isinstance(sections.get(section), dict) and name in sections[section]
        for section, name in _ALWAYS_STORED.items()
    )
    if not is_stored:
        return sections
    for added in _ADDED.values():
        for section, fields in added.items():
            sections[section] = fields | sections.get(section, {})
    sections["train"].pop("fast_accumulation", None)
    return sections
