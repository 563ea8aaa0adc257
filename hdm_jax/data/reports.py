"""What was read from a source, for a person to check before training on it."""

import textwrap
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from hdm_jax.data.dataset import Dataset
from hdm_jax.data.lookup import open_request
from hdm_jax.data.pixels import check_shape
from hdm_jax.data.request import checked_request
from hdm_jax.data.surveys import Survey, own_shapes
from hdm_jax.pictures import GAP, displayed, to_picture

LARGEST_SIDE, SMALLEST_TILE, GRID_WIDTH = 256, 96, 1100  # pixels
GRID_IMAGES, LISTED_CLASSES, LISTED_SHAPES = 40, 20, 4
CAPTION_HEIGHT = 16
WIDTH, INDENT = 100, 10  # characters


def inspected(
    source: Any, size: tuple[int, int] | None, channels: int | None, **fields: Any
) -> Dataset:
    """As `open_dataset`, at the images' own size and channels where none are given."""
    # An array's layout is settled by its channels, even before a size is known.
    request = checked_request(
        shape=channels and check_shape((*(size or (1, 1)), channels)), **fields
    )
    opened = open_request(source, request)
    found = Survey(len(opened), opened.class_names, own_shapes(opened))
    own = found.size if found.has_one_size else (min(found.size),) * 2
    shrunk = [max(round(side * min(LARGEST_SIDE / max(own), 1)), 1) for side in own]
    shape = check_shape((*(size or shrunk), channels or found.channels))
    return Dataset(opened, shape, None, request)


def report(dataset: Dataset) -> str:
    findings, (low, high) = dataset.request.findings, dataset.source.value_range
    pixels = np.stack([dataset[index][0] for index in _shown(dataset)])
    shapes = own_shapes(dataset.source)
    sizes = {"×".join(map(str, shape)): count for shape, count in shapes.most_common()}
    sample = f", in a sample of {shapes.total():,}" * (shapes.total() < len(dataset.source))
    sections = {
        "Read": [dataset.summary],
        "Stored as": [_counted(sizes, LISTED_SHAPES) + sample],
        "Range": [
            f"{low:g} is black and {high:g} is white. On a scale of 0 to 1, the grid runs from "
            f"{pixels.min():.2f} to {pixels.max():.2f}, with a mean of {pixels.mean():.2f}"
        ],
        "Classes": [_classes(dataset)],
        "Splits": [", ".join(findings.splits) or "none"],
        "Warning": findings.warnings,
        "Ignored": findings.ignored or ["nothing else" if findings.warnings else "nothing"],
        "Bad": dataset.bad_images or [f"none among the {dataset.inspected:,} that were checked"],
    }
    indent = " " * (INDENT + 1)
    return "\n".join(
        textwrap.fill(
            line,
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
    """Images from all through the set, as the network gets them, each above its class's name."""
    examples = [dataset[index] for index in _shown(dataset)]
    zoom = -(-SMALLEST_TILE // max(dataset.shape[:2]))
    height, width = (side * zoom for side in displayed(examples[0][0]).shape[:2])
    columns = min(max(GRID_WIDTH // (width + GAP), 1), len(examples))
    step = width + GAP, height + GAP + CAPTION_HEIGHT * bool(dataset.class_names)
    size = columns * step[0] + GAP, -(-len(examples) // columns) * step[1] + GAP
    grid, font = Image.new("RGB", size, "white"), ImageFont.load_default(CAPTION_HEIGHT - 4)
    for place, (image, label) in enumerate(examples):
        left, top = GAP + place % columns * step[0], GAP + place // columns * step[1]
        grid.paste(to_picture(image).resize((width, height), Image.Resampling.NEAREST), (left, top))
        if dataset.class_names:
            caption = Image.new("RGB", (width, CAPTION_HEIGHT), "white")  # It cuts a long name.
            ImageDraw.Draw(caption).text((1, 1), dataset.class_names[label], "black", font)
            grid.paste(caption, (left, top + height))
    return grid


def _shown(dataset: Dataset) -> list[int]:
    count = min(len(dataset), GRID_IMAGES)
    return [place * len(dataset) // count for place in range(count)]


def _classes(dataset: Dataset) -> str:
    names, labels = dataset.class_names, dataset.labels
    if not names or labels is None:
        return ", ".join(names[:LISTED_CLASSES]) + ", …" * (len(names) > LISTED_CLASSES) or "none"
    counts = np.bincount(labels, minlength=len(names))
    spread = f"; from {counts.min():,} to {counts.max():,} images each"
    listed = _counted(dict(zip(names, counts.tolist(), strict=True)), LISTED_CLASSES)
    return listed + spread * (len(names) > LISTED_CLASSES)


def _counted(counts: dict[str, int], most: int) -> str:
    parts = [f"{name} ({count:,})" for name, count in counts.items()]
    return ", ".join(parts[:most]) + f" and {len(parts) - most:,} more" * (len(parts) > most)
