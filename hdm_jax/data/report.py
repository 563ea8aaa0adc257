"""What a data set holds, in words and as a picture, for a person to check."""

import dataclasses
import textwrap
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from hdm_jax.config.images import CROP
from hdm_jax.data.dataset import Dataset
from hdm_jax.data.errors import some
from hdm_jax.data.fields import channel_names
from hdm_jax.data.pictures import described
from hdm_jax.data.source import open_source
from hdm_jax.errors import printable
from hdm_jax.pictures import GAP, displayed, image_grid, to_bytes

LARGEST_SIDE, SMALLEST_TILE, GRID_WIDTH = 256, 96, 1100  # pixels
GRID_IMAGES, LISTED_CLASSES, LISTED_SHAPES = 40, 20, 4
CAPTION_HEIGHT, FONT_SIZE = 16, 12
MISSING_COLOUR = (0.85, 0.65, 0.4)
WIDTH, INDENT = 100, 10  # characters


def inspected(
    source: Any, size: tuple[int, int] | None, channels: int | None, **fields: Any
) -> Dataset:
    """Opens a data set at the images' own size and channels where none are given.

    Named variables keep their own units, unless `standardise` or `value_range` says otherwise.
    """
    may_be_fields = not fields.keys() & {"standardise", "value_range"}
    if may_be_fields and fields.get("variables"):
        fields["standardise"] = True
    hint: Any = channels and (*(size or (None, None)), channels)
    opened = open_source(source, hint or None, **fields)
    if may_be_fields and opened.table.metadata:
        opened.options = dataclasses.replace(opened.options, standardise=True)
    found, step = opened.survey(), opened.factor
    own = found.size if found.has_one_size else (min(found.size),) * 2
    if opened.options.fit == CROP:
        own = (min(min(shape[:2]) for shape in found.shapes),) * 2
    scale = 1 if opened.options.standardise else min(LARGEST_SIDE / max(own), 1)
    height, width = size or [max(round(side * scale) // step, 1) * step for side in own]
    return opened.dataset((height, width, channels or found.channels))


def report(dataset: Dataset) -> str:
    """Describes what was read, for a person to check."""
    table, shapes = dataset.source.table, dataset.source.shapes
    sizes = {"×".join(map(str, shape)): count for shape, count in shapes.most_common()}
    sample = f", in a sample of {shapes.total():,}" * (shapes.total() < len(dataset.source))
    sections = {
        "Read": [dataset.summary],
        "Stored as": [_counted(sizes, LISTED_SHAPES) + sample],
        "Range": _ranges(dataset),
        "Classes": [_classes(dataset)],
        "Splits": [", ".join(table.splits) or "none"],
        "Ignored": table.ignored or ["nothing"],
        "Bad": dataset.bad_images or [f"none among the {dataset.inspected:,} that were checked"],
    }
    indent = " " * (INDENT + 1)
    return "\n".join(
        textwrap.fill(
            printable(line),
            WIDTH,
            initial_indent=f"{title}:".ljust(len(indent)),
            subsequent_indent=indent,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for title, lines in sections.items()
        for line in lines
    )


def labelled_grid(dataset: Dataset) -> Image.Image:
    """Draws images from all through the set as the network gets them, with their classes.

    Each has its given image on its left.
    """
    records, as_fields = list(map(dataset.record, _shown(dataset))), dataset.options.standardise
    zoom = -(-SMALLEST_TILE // max(dataset.shape[:2]))
    tiles = _tiles([record.image for record in records], as_fields, zoom)
    if dataset.given_shape and not dataset.given_is_vector:
        zoom *= dataset.shape[0] // dataset.given_shape[0]
        given = _tiles([record.given for record in records], as_fields, zoom)
        tiles = np.concatenate([given, tiles], axis=2)
    if dataset.class_names:
        captions = [_caption(dataset, record.label, tiles.shape[2]) for record in records]
        tiles = np.concatenate([tiles, captions], axis=1)
    return image_grid(tiles, int(np.clip(GRID_WIDTH // (tiles.shape[2] + GAP), 1, len(tiles))))


def _tiles(images: list[np.ndarray], as_fields: bool, zoom: int) -> np.ndarray:
    """Turns images into RGB bytes. Each channel of a field is a grey panel with its own range."""
    values = np.stack(images)
    if as_fields:
        low, high = (end.reduce(values, (0, 1, 2)) for end in (np.fmin, np.fmax))
        values = (values - low) / np.where(high > low, high - low, 1)
        values = np.concatenate(np.split(values, 3, 3), 2) if values.shape[3] == 3 else values
    values = displayed(values)
    pixels = to_bytes(np.where(np.isnan(values), MISSING_COLOUR, values))
    return pixels.repeat(zoom, axis=1).repeat(zoom, axis=2)


def _caption(dataset: Dataset, label: int, width: int) -> np.ndarray:
    """Writes a class's name, after its number if the font may lack its letters."""
    from matplotlib import get_data_path

    name = " ".join(printable(dataset.class_names[label]).split())[:WIDTH]
    font = ImageFont.truetype(f"{get_data_path()}/fonts/ttf/DejaVuSans.ttf", FONT_SIZE)
    caption = Image.new("RGB", (width, CAPTION_HEIGHT), "white")
    ImageDraw.Draw(caption).text((1, 0), f"#{label} " * (not name.isascii()) + name, "black", font)
    return np.asarray(caption)


def _ranges(dataset: Dataset) -> list[str]:
    """Gives black and white, or else the values of each variable."""
    if not dataset.options.standardise:
        return [f"black to white is {described(dataset.value_range)}"]
    fields = np.stack([dataset[index][0] for index in _shown(dataset)], axis=-1)
    names = channel_names(dataset.metadata, dataset.shape[2], with_units=True)
    lines = [
        f"{name}: {np.fmin.reduce(values, None):.4g} to {np.fmax.reduce(values, None):.4g}; "
        f"{np.isnan(values).mean():.1%} of its cells are missing"
        for name, values in zip(names[:LISTED_CLASSES], np.moveaxis(fields, 2, 0), strict=False)
    ]
    return [*lines, "These figures are of the fields in the grid. Train with the config `fields`."]


def _shown(dataset: Dataset) -> list[int]:
    count = min(len(dataset), GRID_IMAGES)
    return [place * len(dataset) // count for place in range(count)]


def _classes(dataset: Dataset) -> str:
    names, labels = dataset.class_names, dataset.labels
    if not names or labels is None:
        return some(names, "name") if names else "none"
    counts = np.bincount(labels, minlength=len(names))
    spread = f"; from {counts.min():,} to {counts.max():,} images each"
    listed = _counted(dict(zip(names, counts.tolist(), strict=True)), LISTED_CLASSES)
    return listed + spread * (len(names) > LISTED_CLASSES)


def _counted(counts: dict[str, int], most: int) -> str:
    parts = [f"{name} ({count:,})" for name, count in counts.items()]
    return ", ".join(parts[:most]) + f" and {len(parts) - most:,} more" * (len(parts) > most)
