"""Chooses the fields that a config leaves as "auto", from the images and the hardware."""

import logging
import math
import statistics
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from ml_collections import FrozenConfigDict

from hdm_jax.config import flatten, replaced
from hdm_jax.config.cascade import MAX_DOUBLINGS, cascade_obstacle, is_periodic
from hdm_jax.config.degradation import BOX, MIXED
from hdm_jax.config.images import CENTRE, CROP
from hdm_jax.config.validation import AUTO, auto_fields
from hdm_jax.data import Survey
from hdm_jax.errors import spell
from hdm_jax.progress import note

logger = logging.getLogger(__name__)

# Below this many images, a network soon learns them by heart.
FEW_IMAGES = 2000
SMALLEST_CLASS = 20
MAX_PATCH_VALUES = 48
# The longest side at which a cascade keeps pictures.
LONGEST_ON_CPU, LONGEST_ON_GPU = 256, 512
# The largest grid of fields that is learned whole.
MOST_CELLS_ON_CPU, MOST_CELLS_ON_GPU = 128**2, 2**21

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
    side, doublings = _choose_size(choose, found, config, is_cpu)
    channels, count = _choose_data(choose, found)
    _choose_network(choose, side, channels, count, is_cpu)
    _choose_training(choose, count, values["data.held_out"], doublings, is_cpu)
    are_shrunk_photos = config.degrade.scale > 1 and channels in (1, 3)
    choose("degrade.filter", MIXED if are_shrunk_photos and not config.data.standardise else BOX)
    choices = {name: values[name] for name in waiting}
    config = replaced(config, choices)
    hardware = f"{jax.device_count()} {jax.default_backend().upper()} device(s)"
    data = f"{found.count:,} {'fields' if config.data.standardise else 'images'}"
    reason = "Kept from the run" if kept else f"Chosen for {data} on {hardware}"
    listed = " ".join(f"{name}={value}".replace(" ", "") for name, value in choices.items())
    note(logger, f"{reason}: {listed}")
    return config


def _choose_size(
    choose: Choose, found: Survey, config: FrozenConfigDict, is_cpu: bool
) -> tuple[float, int]:
    """Chooses the images' size and the doublings. Returns the side that the network sees, too."""
    affordable = 32 if is_cpu else 64 if found.count < FEW_IMAGES else 128
    own, grid = _typical_size(found), math.lcm(found.given_factor, config.degrade.scale)
    are_fields, is_asked = config.data.standardise, config.data.image_size != AUTO
    # Shrinking a field would change its physics, so a large grid is learned from crops.
    is_large = math.prod(own) > (MOST_CELLS_ON_CPU if is_cpu else MOST_CELLS_ON_GPU)
    needs_crops = are_fields and is_large and not (is_asked or is_periodic(config.heat))
    on_crops = choose("data.fit", CROP if needs_crops else CENTRE) == CROP
    can_double = config.model.doublings != 0 and not (
        on_crops or found.given_channels or cascade_obstacle(config)
    )
    if on_crops:
        ours = tuple(
            max(min(side, affordable * (1 + are_fields)) // grid, 1) * grid for side in own
        )
    elif are_fields:
        ours = own
    else:
        longest = LONGEST_ON_CPU if is_cpu else LONGEST_ON_GPU
        factor = min(longest / max(own) if can_double else affordable / _side(own), 1)
        ours = tuple(max(round(side * factor / grid) * grid, 2) for side in own)
    size = choose("data.image_size", ours)
    size = (size, size) if isinstance(size, int) else size
    # A size that an earlier run chose for other data is not news of these.
    if not is_asked and size == ours and (size != own or not found.has_one_size):
        was = f"are {own[0]}×{own[1]}" if found.has_one_size else "differ in size"
        how = "shrunk to" if found.has_one_size else "scaled and cropped to"
        how = "learned from crops of" if on_crops else how
        note(
            logger,
            f"The {'fields' if are_fields else 'pictures'} {was}, and are {how} "
            f"{size[0]}×{size[1]}. For another size, set {spell('data.image_size')}.",
        )
    most = min(MAX_DOUBLINGS, int(math.log2(min(size))) - 2)
    wanted = min(round(math.log2(_side(size) / affordable)), most) if can_double else 0
    doublings = choose("model.doublings", max(wanted, 0))
    return _side(size) / 2**doublings, doublings


def _side(size: tuple[int, ...]) -> float:
    return math.sqrt(math.prod(size))


def _typical_size(found: Survey) -> tuple[int, int]:
    """Returns the size with the images' median proportions and their median area."""
    heights, widths, _ = np.array(list(found.shapes.elements()), float).T
    ratio, area = (statistics.median_low(each) for each in (widths / heights, widths * heights))
    return round(math.sqrt(area / ratio)), round(math.sqrt(area * ratio))


def _choose_data(choose: Choose, found: Survey) -> tuple[int, int]:
    """Returns the images' channels, and how many are left to train on."""
    channels = choose("data.channels", found.channels)
    held_out = choose("data.held_out", min(found.count // 10, 500) if found.count >= 40 else 0)
    classes = len(found.class_names)
    is_conditional = classes > 1 and found.count >= SMALLEST_CLASS * classes
    is_conditional = choose("model.conditional", is_conditional)
    count = max(found.count - held_out, 1)
    # A mirrored or cropped photo is still a photo. Handwriting, scans and fields may not bear it,
    # and a mirror would turn the class "left" into "right".
    are_photos = channels == 3
    choose("data.flip", are_photos and not is_conditional)
    choose("train.crop", 0.7 if are_photos and count < FEW_IMAGES else 1.0)
    return channels, count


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


def _choose_training(
    choose: Choose, count: int, held_out: int, doublings: int, is_cpu: bool
) -> None:
    working = 16 if is_cpu else 32 if count < FEW_IMAGES else 128
    batch = choose("train.batch_size", math.ceil(working / jax.device_count()) * jax.device_count())
    epochs = 500 * count // batch
    most = 100_000 if not is_cpu else 7500 if doublings else 4000
    steps = choose("train.steps", min(max(round(epochs, -3), 1000), most))
    choose("train.learning_rate", 3e-3 if is_cpu else 1e-3)
    choose("train.ema_decay", 0.995 if steps < 20_000 else 0.9995)
    every = min(max(round(steps // 10, -2), 200), 2000)
    choose("train.validate_every", every if held_out else 0)
    choose("train.checkpoint_every", every)
    choose("train.sample_every", 2 * every)
    choose("train.grid_images", 4 if doublings and is_cpu else 36)
