"""What every kind of source provides, and how sources identify their contents."""

import hashlib
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from hdm_jax.data.pixels import Shape

SAMPLE_IMAGES = 1024
SAMPLE_BYTES = 64 * 2**20


class Source(Protocol):
    """Numbered images that any thread can read, in any order."""

    class_names: tuple[str, ...]  # empty if there are no labels
    fingerprint: str
    encoded: bool  # whether reading decodes a file, which is slow enough to need threads
    value_range: tuple[float, float]  # the stored values of black and white

    @property
    def labels(self) -> np.ndarray | None:
        """Of every image, if they are known without reading it."""

    def __len__(self) -> int: ...

    def read(self, index: int, shape: Shape) -> tuple[np.ndarray, int]:
        """Returns a float32 image in [0, 1] and its label, or raises `BadImageError`."""

    def own_shape(self, index: int) -> Shape:
        """The image's shape as stored, or raises `BadImageError`."""

    def name(self, index: int) -> str:
        """Says where a person can find the image."""


def sample_indices(count: int, total_bytes: int) -> list[int]:
    """Evenly spaced images, few enough to read in a moment. All of them, in a small set."""
    affordable = max(16, SAMPLE_BYTES * count // max(total_bytes, 1))
    size = min(count, SAMPLE_IMAGES, affordable)
    return [place * (count - 1) // max(size - 1, 1) for place in range(size)]


def digest(*groups: Iterable[bytes | str]) -> str:
    """Hashes groups of pieces, one piece at a time."""
    state = hashlib.sha256()
    for group in groups:
        for piece in group:
            data = piece.encode(errors="surrogateescape") if isinstance(piece, str) else piece
            state.update(len(data).to_bytes(8, "little"))
            state.update(data)
    return state.hexdigest()[:32]
