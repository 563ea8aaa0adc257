"""What a source holds, before a shape has been chosen for it."""

import collections
import dataclasses
import os
from typing import Any

from hdm_jax.data.dataset import choose_part
from hdm_jax.data.faults import BadImageError, unusable
from hdm_jax.data.lookup import open_request
from hdm_jax.data.pixels import Shape
from hdm_jax.data.request import ValueRange, checked_request
from hdm_jax.data.source import Source, sample_indices


@dataclasses.dataclass(frozen=True)
class Survey:
    """The result of `survey`.

    Attributes:
        count: The images that `open_dataset` would give with the same fields.
        class_names: The name of each label; empty if there are none.
        shapes: How often each stored (height, width, channels) occurs among up to 1,024 images.
    """

    count: int
    class_names: tuple[str, ...]
    shapes: collections.Counter[Shape]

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
) -> Survey:
    """Finds a source's count, classes and own size. The arguments are those of `open_dataset`.

    Args:
        source: A name or a path, or images in memory.
        split: The source's own split.
        subset: How many images to choose at random, or None for all.
        held_out: How many of those to keep from training.
        subset_seed: Decides the subset and the held-out images.
        value_range: The stored values of black and white.
        images_from: The column or array that holds the images.
        labels_from: The column or array that holds the labels.
        colour_profiles: Whether to convert embedded colour profiles to sRGB.
        tfds_dir: Where TFDS keeps prepared data.
        manual_dir: Where TFDS finds archives that must be downloaded by hand.
        part: "train" or "held_out".

    Returns:
        A `Survey`, with `count`, `class_names`, `size` and `channels`.

    Example:
        >>> import numpy as np
        >>> found = survey((np.zeros((4, 24, 32, 5)), ["ice", "sea", "sea", "ice"]))
        >>> found.count, found.class_names, found.size, found.channels
        (4, ('ice', 'sea'), (24, 32), 5)
    """
    request = checked_request(
        split=split,
        value_range=value_range,
        images_from=images_from,
        labels_from=labels_from,
        colour_profiles=colour_profiles,
        tfds_dir=tfds_dir,
        manual_dir=manual_dir,
    )
    opened = open_request(source, request)
    chosen = choose_part(len(opened), subset, held_out, subset_seed, part)
    count = len(opened if chosen is None else chosen)
    return Survey(count, opened.class_names, own_shapes(opened))


def own_shapes(source: Source) -> collections.Counter[Shape]:
    shapes, reason = collections.Counter[Shape](), ""
    for index in sample_indices(len(source), 0):
        try:
            shapes[source.own_shape(index)] += 1
        except BadImageError as error:
            reason = f"{source.name(index)}: {error}"
    if not shapes:
        raise unusable(f"none of its images can be read. Remove or replace them:\n  {reason}")
    return shapes
