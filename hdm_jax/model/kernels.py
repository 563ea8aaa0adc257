"""Precision and kernels belong to the machine: what this one lacks, a model does without."""

import warnings

import jax
from ml_collections import FrozenConfigDict

from hdm_jax.config import replaced
from hdm_jax.networks import NETWORKS, shipped_network
from hdm_jax.spelling import spell

AMPERE = 8.0
# Some GPUs take 256, but which ones depends on the versions of JAX and cuDNN.
MAX_HEAD_FEATURES = 128


def suited_to_machine(config: FrozenConfigDict) -> FrozenConfigDict:
    """`config` without the settings that cannot run here. One warning names them all."""
    model, reasons = config.model, []
    changes: dict[str, object] = {}
    if model.dtype == "bfloat16" and lacks_bfloat16():
        changes["model.dtype"] = "float32"
        reasons.append("Computing in float32, since bfloat16 needs an Ampere or later GPU.")
    if model.cudnn_attention and (lack := _cudnn_lacks(config)):
        changes["model.cudnn_attention"] = False
        reasons.append(f"Leaving attention to XLA, since model.cudnn_attention needs {lack}.")
    if reasons:
        warnings.warn(" ".join(reasons), stacklevel=3)
    return replaced(config, changes)


def lacks_bfloat16() -> bool:
    return 0 < compute_capability() < AMPERE


def compute_capability() -> float:
    """Of an NVIDIA GPU, and 0 for any other device."""
    try:
        return float(getattr(jax.local_devices()[0], "compute_capability", 0))
    except ValueError:  # AMD's are names, such as "gfx90a".
        return 0.0


def _cudnn_lacks(config: FrozenConfigDict) -> str | None:
    model = config.model
    if compute_capability() < AMPERE:
        return "an Ampere or later NVIDIA GPU"
    if model.dtype != "bfloat16":
        return "bfloat16"
    if model.network not in NETWORKS:
        return "one of the shipped networks"
    for features in shipped_network(model.network, model.to_dict()).head_features:
        if features > MAX_HEAD_FEATURES or features % 8:
            return (
                f"heads of a multiple of 8 features, up to {MAX_HEAD_FEATURES}, and these have "
                f"{features}: {spell('model.heads')} sets their number for a new model"
            )
    return None
