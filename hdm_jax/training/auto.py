"""Chooses the fields that a config leaves as "auto", from the images and the hardware."""

import logging
import math
from collections.abc import Callable
from typing import Any

import jax
from ml_collections import FrozenConfigDict

from hdm_jax.config import flatten, replaced
from hdm_jax.config.degradation import BOX, MIXED
from hdm_jax.config.images import DATA_DEFAULTS
from hdm_jax.config.validation import auto_fields
from hdm_jax.data import Survey
from hdm_jax.progress import note

logger = logging.getLogger(__name__)

# Below this many images, a network soon learns them by heart.
FEW_IMAGES = 2000
SMALLEST_CLASS = 20
MAX_PATCH_VALUES = 48

# (name, our choice) → the value that the field now has
Choose = Callable[[str, Any], Any]


def fill_auto_fields(
    config: FrozenConfigDict, survey: Callable[[], Survey], earlier: FrozenConfigDict | None
) -> FrozenConfigDict:
    """Chooses each "auto" field. A run that is resumed keeps its `earlier` choices."""
    waiting, values = auto_fields(config), flatten(config)
    if not waiting:
        return config
    kept = {} if earlier is None else flatten(earlier)
    if kept.get("data.variables") != values["data.variables"]:
        kept.pop("data.channels", None)  # so that the data opens, and the run names the real change

    def choose(name: str, ours: Any) -> Any:
        if name in waiting:
            values[name] = kept.get(name, ours)
        return values[name]

    found, is_cpu = survey(), jax.default_backend() == "cpu"
    side, channels, count = _choose_data(choose, found, is_cpu, values["data.standardise"])
    _choose_network(choose, side, channels, count, is_cpu)
    _choose_augmentation(choose, channels, count)
    choose(
        "degrade.filter",
        MIXED
        if values["degrade.scale"] > 1 and channels in (1, 3) and not values["data.standardise"]
        else BOX,
    )
    _choose_training(choose, count, values["data.held_out"], is_cpu)
    choices = {name: values[name] for name in waiting}
    config = replaced(config, choices)
    hardware = f"{jax.device_count()} {jax.default_backend().upper()} device(s)"
    reason = "Kept from the run" if kept else f"Chosen for {found.count:,} images on {hardware}"
    listed = " ".join(f"{name}={value}".replace(" ", "") for name, value in choices.items())
    note(logger, f"{reason}: {listed}")
    return config


def _choose_data(
    choose: Choose, found: Survey, is_cpu: bool, are_fields: bool
) -> tuple[float, int, int]:
    """Returns the images' side and channels, and how many are left to train on."""
    largest = 32 if is_cpu else 64 if found.count < FEW_IMAGES else 128
    # Shrinking a field would change its physics.
    fits = are_fields or (found.has_one_size and math.prod(found.size) <= largest**2)
    size = choose("data.image_size", found.size if fits else max(min(*found.size, largest), 2))
    channels = choose("data.channels", found.channels)
    held_out = choose("data.held_out", min(found.count // 10, 500) if found.count >= 40 else 0)
    choose("data.hold_out", DATA_DEFAULTS["hold_out"])
    classes = len(found.class_names)
    choose("model.conditional", classes > 1 and found.count >= SMALLEST_CLASS * classes)
    side = size if isinstance(size, int) else math.sqrt(math.prod(size))
    return side, channels, max(found.count - held_out, 1)


def _choose_network(choose: Choose, side: float, channels: int, count: int, is_cpu: bool) -> None:
    # Patches bring the first level down to a grid that the hardware can afford.
    wanted = round(side / (16 if is_cpu else 32))
    patch = choose("model.patch", max(min(wanted, math.isqrt(MAX_PATCH_VALUES // channels)), 1))
    width = 48 if is_cpu else 64 if count < FEW_IMAGES else 128
    width = choose("model.channels", max(width, 16 * math.ceil(patch**2 * channels / 12)))
    levels = 1 + max(round(math.log2(side / patch / 8)), 0)
    growing = (1, 1, 2) if is_cpu else (1, 2, 2, 3, 4)
    multipliers = choose("model.multipliers", (*growing, *growing[-1:] * levels)[:levels])
    choose("model.attention_levels", () if is_cpu else (len(multipliers) - 1,))
    choose("model.blocks", 1 if is_cpu else 2)
    choose("model.heads", 1 if is_cpu else math.gcd(width, 4))
    choose("model.groups", math.gcd(width, 8))
    choose("model.dropout", 0.1 if count < FEW_IMAGES or not is_cpu else 0.0)


def _choose_augmentation(choose: Choose, channels: int, count: int) -> None:
    # A mirrored or cropped photo is still a photo. Handwriting, scans and fields may not bear it.
    are_photos = channels == 3
    choose("data.flip", are_photos)
    choose("train.crop", 0.7 if are_photos and count < FEW_IMAGES else 1.0)


def _choose_training(choose: Choose, count: int, held_out: int, is_cpu: bool) -> None:
    working = 16 if is_cpu else 32 if count < FEW_IMAGES else 128
    batch = choose("train.batch_size", math.ceil(working / jax.device_count()) * jax.device_count())
    epochs = 500 * count // batch
    steps = choose("train.steps", min(max(round(epochs, -3), 1000), 4000 if is_cpu else 100_000))
    choose("train.learning_rate", 3e-3 if is_cpu else 1e-3)
    choose("train.ema_decay", 0.995 if steps < 20_000 else 0.9995)
    every = min(max(round(steps // 10, -2), 200), 2000)
    choose("train.validate_every", every if held_out else 0)
    choose("train.checkpoint_every", every)
    choose("train.sample_every", 2 * every)
