"""What a source holds: a survey to choose a shape by, and a report for a person to check."""

import collections
import contextlib
import dataclasses
import functools
import os
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont, features

from hdm_jax.config.images import CENTRE, CROP, FITS
from hdm_jax.data.dataset import Dataset, choose_part
from hdm_jax.data.decode.ranges import FIELDS, described, is_by_channel
from hdm_jax.data.decode.sources import own_shapes
from hdm_jax.data.discover.containers import holds_fields
from hdm_jax.data.errors import BadImageError
from hdm_jax.data.given import PairedSource
from hdm_jax.data.opening import open_source
from hdm_jax.data.options import Shape, ValueRange, check_shape, checked_options
from hdm_jax.errors import check_choice, printable
from hdm_jax.pictures import GAP, displayed, to_bytes

LARGEST_SIDE, SMALLEST_TILE, GRID_WIDTH = 256, 96, 1100  # pixels
GRID_IMAGES, LISTED_CLASSES, LISTED_SHAPES = 40, 20, 4
CAPTION_HEIGHT, FONT_SIZE = 16, 12
MISSING_COLOUR = (0.85, 0.65, 0.4)
WIDTH, INDENT = 100, 10  # characters


@dataclasses.dataclass(frozen=True)
class Survey:
    """The result of `survey`.

    Attributes:
        count: The images that `open_dataset` would give with the same fields.
        class_names: The name of each label; empty if there are none.
        shapes: How often each stored (height, width, channels) occurs among up to 1,024 images.
        given_channels: The channels of the given images or the length of their vectors, or None.
        given_factor: How many times smaller they are. A chosen size must be a multiple of it.
    """

    count: int
    class_names: tuple[str, ...]
    shapes: collections.Counter[Shape]
    given_channels: int | None = None
    given_factor: int = 1

    @property
    def size(self) -> tuple[int, int]:
        """The (height, width) of the image whose shorter side is the median."""
        sizes = sorted((shape[:2] for shape in self.shapes.elements()), key=lambda s: (min(s), s))
        return sizes[len(sizes) // 2]

    @property
    def channels(self) -> int:
        """The most of any image. A picture's alpha does not count, and an array's bands all do."""
        return max(channels for _, _, channels in self.shapes)

    @property
    def has_one_size(self) -> bool:
        return len({shape[:2] for shape in self.shapes}) == 1


def survey(
    source: Any,
    *,
    split: str = "train",
    subset: int | None = None,
    held_out: int = 0,
    subset_seed: int = 0,
    value_range: ValueRange | None = None,
    images_from: str | None = None,
    labels_from: str | None = None,
    colour_profiles: bool = True,
    tfds_dir: str | os.PathLike[str] | None = None,
    manual_dir: str | os.PathLike[str] | None = None,
    part: str = "train",
    given: Any = None,
    fit: str = CENTRE,
    variables: Sequence[str] | str | None = None,
    standardise: bool = False,
    axes: str | None = None,
    configuration: str | None = None,
    hold_out: str = "last",
    history: int = 0,
) -> Survey:
    """Finds a source's count, classes and own size. The arguments are those of `open_dataset`.

    Returns:
        A `Survey`, with `count`, `class_names`, `size` and `channels`.

    Example:
        >>> import numpy as np
        >>> found = survey((np.zeros((4, 24, 32, 5)), ["ice", "sea", "sea", "ice"]))
        >>> found.count, found.class_names, found.size, found.channels
        (4, ('ice', 'sea'), (24, 32), 5)
    """
    options = checked_options(
        split=split,
        value_range=value_range,
        images_from=images_from,
        labels_from=labels_from,
        colour_profiles=colour_profiles,
        tfds_dir=tfds_dir,
        manual_dir=manual_dir,
        given=given,
        variables=variables,
        standardise=standardise,
        axes=axes,
        configuration=configuration,
        history=history,
    )
    check_choice("data.fit", fit, FITS)
    opened = open_source(source, options, given)
    chosen = choose_part(len(opened), subset, held_out, subset_seed, part)
    count = len(opened if chosen is None else chosen)
    pairing = (opened.given_channels, opened.factor) if isinstance(opened, PairedSource) else ()
    return Survey(count, opened.class_names, own_shapes(opened), *pairing)


def inspected(
    source: Any, size: tuple[int, int] | None, channels: int | None, **fields: Any
) -> Dataset:
    """Opens a data set at the images' own size and channels where none are given.

    Named variables keep their own units, unless `standardise` or `value_range` says otherwise.
    """
    fit, may_be_fields = fields.pop("fit", CENTRE), not {"standardise", "value_range"} & set(fields)
    # An array's layout follows from its channels, even before a size is known.
    options = checked_options(
        shape=channels and check_shape((*(size or (1, 1)), channels)), **fields
    )
    if may_be_fields and (options.variables or holds_fields(source)):
        options = dataclasses.replace(options, standardise=True)
    opened = open_source(source, options, fields.get("given"))
    found = Survey(len(opened), opened.class_names, own_shapes(opened))
    own = found.size if found.has_one_size else (min(found.size),) * 2
    own = (min(min(shape[:2]) for shape in found.shapes),) * 2 if fit == CROP else own
    step, scale = getattr(opened, "factor", 1), min(LARGEST_SIDE / max(own), 1)
    shrunk = [max(round(side * scale) // step, 1) * step for side in own]
    shape = check_shape((*(size or shrunk), channels or found.channels))
    return Dataset(opened, shape, None, options, fit)


def report(dataset: Dataset) -> str:
    """Describes what was read, for a person to check."""
    notes, shapes = dataset.notes, own_shapes(dataset.source)
    sizes = {"×".join(map(str, shape)): count for shape, count in shapes.most_common()}
    sample = f", in a sample of {shapes.total():,}" * (shapes.total() < len(dataset.source))
    undrawn = [
        f"{name} is #{label}"
        for label, name in enumerate(dataset.class_names)
        if not _is_drawable(name)
    ]
    sections = {
        "Read": [dataset.summary],
        "Stored as": [_counted(sizes, LISTED_SHAPES) + sample],
        **(_variables(dataset) if dataset.options.standardise else _range(dataset)),
        "Classes": [_classes(dataset)],
        "Captions": [f"the font lacks some letters, so {', '.join(undrawn[:LISTED_CLASSES])}"]
        * bool(undrawn),
        "Splits": [", ".join(notes.splits) or "none"],
        "Warning": notes.warnings,
        "Ignored": notes.ignored or ["nothing else" if notes.warnings else "nothing"],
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
    height, width = tiles.shape[1:3]
    columns = min(max(GRID_WIDTH // (width + GAP), 1), len(records))
    step = width + GAP, height + GAP + CAPTION_HEIGHT * bool(dataset.class_names)
    size = columns * step[0] + GAP, -(-len(records) // columns) * step[1] + GAP
    grid, font = Image.new("RGB", size, "white"), ImageFont.truetype(_font().fname, FONT_SIZE)
    for place, (tile, (_, label, _)) in enumerate(zip(tiles, records, strict=True)):
        left, top = GAP + place % columns * step[0], GAP + place // columns * step[1]
        grid.paste(Image.fromarray(tile), (left, top))
        if dataset.class_names:
            name = dataset.class_names[label]
            text = " ".join(printable(name).split())[:WIDTH] if _is_drawable(name) else f"#{label}"
            caption = Image.new("RGB", (width, CAPTION_HEIGHT), "white")  # It cuts a long name.
            ImageDraw.Draw(caption).text((1, 0), text, "black", font)
            grid.paste(caption, (left, top + height))
    return grid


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


@functools.cache
def _font() -> Any:
    from matplotlib import ft2font, get_data_path

    return ft2font.FT2Font(f"{get_data_path()}/fonts/ttf/DejaVuSans.ttf")


def _is_drawable(name: str) -> bool:
    """Tells whether the font has every letter, and Pillow can lay out any that run leftwards."""
    letters = "".join(printable(name).split())
    runs_left = any(unicodedata.bidirectional(letter) in ("R", "AL") for letter in letters)
    has_all = all(_font().get_char_index(ord(letter)) for letter in letters)
    return has_all and not (runs_left and not features.check("raqm"))


def _range(dataset: Dataset) -> dict[str, list[str]]:
    pixels, ends = np.stack([dataset[i][0] for i in _shown(dataset)]), dataset.source.value_range
    found = (
        described(ends) if is_by_channel(ends) else f"{ends[0]:g} is black and {ends[1]:g} is white"
    )
    return {
        "Range": [
            f"{found}. On a scale of 0 to 1, the grid runs from {pixels.min():.2f} to "
            f"{pixels.max():.2f}, with a mean of {pixels.mean():.2f}"
        ]
    }


def _variables(dataset: Dataset) -> dict[str, list[str]]:
    """Describes each variable of the fields in the grid, at the size at which they are stored."""
    source, shown = dataset.source, _shown(dataset)
    plain = [{"name": f"channel {number}"} for number in range(dataset.shape[2])]
    variables: Any = (dataset.metadata or {}).get("variables") or plain
    depths = [variable.get("levels", {"size": 1})["size"] for variable in variables]
    rows = []  # for each field and variable: its least, its most, its missing cells and its cells
    for index in shown:
        with contextlib.suppress(BadImageError):
            field = source.read(index, (None, None, dataset.shape[2])).image
            parts = map(np.ravel, np.split(field, np.cumsum(depths)[:-1], axis=2))
            rows.append(
                [(np.fmin.reduce(p), np.fmax.reduce(p), np.isnan(p).sum(), p.size) for p in parts]
            )
    lines = []
    for variable, depth, (lows, highs, missing, cells) in zip(
        variables, depths, np.transpose(rows, (1, 2, 0)), strict=True
    ):
        units = variable.get("attributes", {}).get("units", "(no units)")
        lines.append(
            f"{variable['name']}{f' on {depth} levels' * (depth > 1)}: {np.fmin.reduce(lows):.4g} "
            f"to {np.fmax.reduce(highs):.4g} {units}; {missing.sum():,.0f} of {cells.sum():,.0f} "
            f"cells are missing ({missing.sum() / cells.sum():.1%})"
        )
    advice = f"These figures are of the {len(rows)} fields in the picture. {FIELDS}."
    return {"Variable": lines[:LISTED_CLASSES], "Fields": [advice]}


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
