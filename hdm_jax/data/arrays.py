"""Images held as the rows of one array, or of several laid end to end."""

import bisect
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hdm_jax.data.faults import unusable
from hdm_jax.data.labels import MAX_CLASSES, numbered
from hdm_jax.data.layouts import find_layout, past_limits
from hdm_jax.data.pixels import Shape, alpha_warning, channel_misfit, fit_array
from hdm_jax.data.ranges import Extremes, scaled
from hdm_jax.data.request import NO_LABELS, Request, ValueRange
from hdm_jax.data.source import digest, sample_indices
from hdm_jax.data.storage import CHUNK_BYTES, SMALL_ARRAY_BYTES

__all__ = ["MAX_CLASSES", "ImageArray", "Joined", "ValueRange", "open_digits"]


class ImageArray:
    """An array of images with optional labels. It need only have `shape`, `dtype` and slicing."""

    encoded = False

    def __init__(
        self,
        origin: str,
        images: Any,
        labels: np.ndarray | None = None,
        value_range: ValueRange | None = None,
        class_names: tuple[str, ...] = (),
        request: Request | None = None,
    ) -> None:
        request = request or Request(value_range=value_range)
        self._origin, self._images = origin, images
        found = f"{origin} holds a {images.dtype} array of shape {images.shape}"
        if not (images.shape and math.prod(images.shape)):
            raise unusable(f"{found}, which is empty. Save at least one image.")
        self._row_bytes = math.prod(images.shape[1:]) * images.dtype.itemsize
        first = images[: self._block_rows]
        self._layout = find_layout(first, request.shape, labels is not None, found)
        self._shape = self._layout(first).shape[1:]
        self._check_shape(found, request)
        kept = None if request.labels_from == NO_LABELS else labels
        self.labels, self.class_names = numbered(kept, len(self), origin, class_names)
        extremes = Extremes(images.dtype)
        for block in self._sample_blocks():
            extremes.add(block)
        self.value_range = low, high = extremes.settle(origin, request)
        self.fingerprint = digest(
            [f"{(len(self), *self._shape)} {images.dtype.str} {low} {high}"],
            [self.labels.astype("<i4").tobytes(), *self.class_names],
            (block.tobytes() for block in self._sample_blocks()),
        )

    def __len__(self) -> int:
        return self._images.shape[0]

    def read(self, index: int, shape: Shape) -> tuple[np.ndarray, int]:
        pixels = scaled(self._rows(index, 1)[0], self.value_range)
        return fit_array(pixels, shape), int(self.labels[index])

    def own_shape(self, index: int) -> Shape:
        return self._shape

    def size(self, index: int) -> tuple[int, int]:
        return self._shape[:2]

    def name(self, index: int) -> str:
        return f"{self._origin}[{index}]"

    @property
    def _block_rows(self) -> int:
        return max(1, CHUNK_BYTES // max(self._row_bytes, 1))

    def _rows(self, start: int, count: int) -> np.ndarray:
        return self._layout(self._images[start : start + count])

    def _sample_blocks(self) -> Iterator[np.ndarray]:
        """The whole of a small array, a piece at a time, or a sample of a large one."""
        if (size := len(self) * self._row_bytes) > SMALL_ARRAY_BYTES:
            return (self._rows(index, 1) for index in sample_indices(len(self), size))
        rows = self._block_rows
        return (self._rows(start, rows) for start in range(0, len(self), rows))

    def _check_shape(self, found: str, request: Request) -> None:
        if excess := past_limits(self._shape):
            raise unusable(f"{found}, {excess}. Shrink it.")
        if misfit := channel_misfit(self._shape[2], request.channels):
            raise unusable(f"{found}: {misfit}.")
        if warning := alpha_warning(self._origin, self._shape[2], request.channels):
            request.findings.warnings.append(warning)


class Joined:
    """Arrays of like rows, sliced as if they were concatenated."""

    def __init__(self, parts: Sequence[Any], origin: str) -> None:
        kinds = {(part.shape[1:], str(part.dtype)) for part in parts}
        if len(kinds) > 1 or not parts[0].shape:
            raise unusable(
                f"the arrays of {origin} differ in shape or type ({sorted(kinds)[:3]}). "
                "Give just one of them."
            )
        self._parts = parts
        self._starts = [0, *itertools.accumulate(part.shape[0] for part in parts)]
        self.shape, self.dtype = (self._starts[-1], *parts[0].shape[1:]), parts[0].dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        first = bisect.bisect_right(self._starts, start) - 1
        pieces = [
            self._parts[part][max(start - self._starts[part], 0) : stop - self._starts[part]]
            for part in range(first, bisect.bisect_left(self._starts, stop))
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def open_digits(request: Request | None = None) -> ImageArray:
    """scikit-learn's 1,797 handwritten digits, of 8×8 pixels with 17 levels."""
    from sklearn.datasets import load_digits

    digits, request = load_digits(), request or Request()
    request = dataclasses.replace(request, value_range=(0.0, 16.0))
    return ImageArray("digits", digits.images.astype(np.uint8), digits.target, request=request)
