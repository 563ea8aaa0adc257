"""The `degrade` section of a config, which makes each image's given image while training."""

import math
from typing import Any

from ml_collections import ConfigDict

from hdm_jax.errors import InputError, check_choice, check_integer, check_number, spell

DEGRADE_DEFAULTS: dict[str, Any] = {
    "blur": 0.0,
    "scale": 1,
    "grey": False,
    "noise": 0.0,
    "jpeg": 0.0,
    "filter": "box",
}
BOX, MIXED = FILTERS = "box", "mixed"


def degrades(degrade: ConfigDict) -> bool:
    return degrade.to_dict() | {"filter": BOX} != DEGRADE_DEFAULTS


def degraded_shape(degrade: ConfigDict, shape: tuple[int, int, int]) -> tuple[int, int, int]:
    height, width, channels = shape
    rows, columns = (math.ceil(side / degrade.scale) for side in (height, width))
    return rows, columns, 1 if degrade.grey else channels


def check_degradation(degrade: ConfigDict, shape: tuple[int, int, int], standardise: bool) -> None:
    height, width, channels = shape
    check_number("degrade.blur", degrade.blur, 0, max(height, width))
    check_number("degrade.noise", degrade.noise, 0)
    check_number("degrade.jpeg", degrade.jpeg, 0, 1, why="It is the share of images to compress.")
    check_integer("degrade.scale", degrade.scale, 1, max(min(height, width) // 2, 1))
    check_choice("degrade.filter", degrade.filter, FILTERS)
    if not standardise and (height % degrade.scale or width % degrade.scale):
        raise InputError(
            f"{spell('degrade.scale')} must divide {spell('data.image_size')}, which is "
            f"{height} by {width}; got {degrade.scale}."
        )
    for name, allowed in {"grey": (3,), "jpeg": (1, 3), "filter": (1, 3)}.items():
        is_set = degrade[name] != DEGRADE_DEFAULTS[name]
        if is_set and (standardise or channels not in allowed):
            raise InputError(
                f"{spell(f'degrade.{name}')} needs pictures of {' or '.join(map(str, allowed))} "
                f"channels. Give {spell(f'degrade.{name}', DEGRADE_DEFAULTS[name])}."
            )
