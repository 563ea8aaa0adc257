"""The `model` section of a config, which describes the network."""

from collections.abc import Callable
from typing import Any

from ml_collections import ConfigDict

from hdm_jax.config.parts import CUSTOM
from hdm_jax.errors import InputError, check_choice, check_integer, check_number, spell

MODEL_DEFAULTS: dict[str, Any] = {
    "network": "unet",
    "doublings": 0,
    "patch": 1,
    "channels": 128,
    "multipliers": (1, 2, 2, 2),
    "blocks": 2,
    "attention_levels": (1,),
    "heads": 1,
    "head_size": None,
    "groups": 32,
    "norm_epsilon": 1e-6,
    "downsample_padding": 0,
    "frequency_shift": 1,
    "local": False,
    "dropout": 0.1,
    "conditional": False,
    "dtype": "float32",
    "remat": False,
    "cudnn_attention": False,
}
# These change how the network is computed, and not what it is.
EXECUTION = ("model.dtype", "model.remat", "model.cudnn_attention")
DTYPES = ("float32", "bfloat16")
_UNET_VARIANTS = ("head_size", "norm_epsilon", "downsample_padding", "frequency_shift", "local")


def check_network(model: ConfigDict, size: tuple[int, int]) -> None:
    """Checks the `model` section, for images of `size`."""
    check_choice("model.network", model.network, _CHECKS)
    check_integer("model.patch", model.patch, 1, max(size))
    check_number("model.dropout", model.dropout, 0, 1, "[)")
    _CHECKS[model.network](model)


def attention_widths(model: ConfigDict) -> list[int]:
    """Returns the different numbers of features that a U-Net's attention works on."""
    return sorted({model.channels * model.multipliers[i] for i in (*model.attention_levels, -1)})


def _check_unet(model: ConfigDict) -> None:
    for name in ("multipliers", "attention_levels"):
        if not isinstance(model[name], tuple):
            raise InputError(
                f"{spell(f'model.{name}')} must be a list such as (1, 2); got {model[name]!r}."
            )
    check_integer("The length of model.multipliers", len(model.multipliers), 1)
    for multiplier in model.multipliers:
        check_integer("Each of model.multipliers", multiplier, 1)
    levels = len(model.multipliers)
    for level in model.attention_levels:
        check_integer(f"With {levels} levels, each of model.attention_levels", level, 0, levels - 1)
    if model.local and model.attention_levels:
        raise InputError(
            f"{spell('model.local')} has no attention. Set {spell('model.attention_levels', ())}."
        )
    _check_width(model, spell("model.groups"), model.groups)
    _check_width(model, spell("model.heads"), model.heads)
    check_number("model.norm_epsilon", model.norm_epsilon, 0, 1, "()")
    check_integer("model.downsample_padding", model.downsample_padding, 0, 1)
    check_integer("model.frequency_shift", model.frequency_shift, 0, 1)
    if model.head_size is not None:
        _check_head_size(model)


def _check_head_size(model: ConfigDict) -> None:
    check_integer("model.head_size", model.head_size, 1)
    if model.heads != 1:
        raise InputError(f"Set {spell('model.head_size')} or {spell('model.heads')}, not both.")
    widths = attention_widths(model)
    if any(width % model.head_size for width in widths):
        raise InputError(
            f"{spell('model.head_size')} must divide the features of every level with attention, "
            f"{widths}; got {model.head_size}."
        )


def _check_transformer(model: ConfigDict) -> None:
    for name in _UNET_VARIANTS:
        if model[name] != MODEL_DEFAULTS[name]:
            raise InputError(f"{spell(f'model.{name}')} applies to the U-Net only. Leave it out.")
    _check_width(model, f"4 × {spell('model.heads')}", 4 * model.heads)


def _check_width(model: ConfigDict, name: str, factor: int) -> None:
    if model.channels % factor:
        raise InputError(
            f"{spell('model.channels')} must be a multiple of {name} = {factor}; got "
            f"{model.channels}."
        )


_CHECKS: dict[str, Callable[[ConfigDict], None]] = {
    "unet": _check_unet,
    "transformer": _check_transformer,
    CUSTOM: lambda _: None,
}
