"""Images held in one array: their layout, range of values and labels."""

import importlib.metadata
import logging
import math
from collections.abc import Iterator

import numpy as np

from hdm_jax.data.images import BadImageError
from hdm_jax.data.pixels import MAX_PIXELS, Shape, fit_array
from hdm_jax.data.source import digest, sample_indices
from hdm_jax.data.storage import CHUNK_BYTES, SMALL_ARRAY_BYTES
from hdm_jax.errors import InputError

logger = logging.getLogger(__name__)

MAX_CLASSES = 100_000
DIGITS_FILE = "sklearn/datasets/data/digits.csv.gz"

ValueRange = tuple[float, float]


class ImageArray:
    """An array of images, in memory or mapped from a file, with optional labels."""

    encoded = False

    def __init__(
        self,
        origin: str,
        images: np.ndarray,
        labels: np.ndarray | None = None,
        value_range: ValueRange | None = None,
        class_names: tuple[str, ...] = (),
    ) -> None:
        self._origin = origin
        self._images = _channels_last(images, origin)
        self._labels, found_names = _numbered_labels(labels, len(images), origin)
        self.class_names = class_names or found_names
        self._low, self._high = self._settle_range(value_range)
        self.fingerprint = digest(
            [f"{self._images.shape} {images.dtype.str} {self._low} {self._high}"],
            [self._labels.astype("<i4").tobytes(), *self.class_names],
            (block.tobytes() for block in self._sample_blocks()),
        )

    def __len__(self) -> int:
        return len(self._images)

    def read(self, index: int, shape: Shape) -> tuple[np.ndarray, int]:
        values = self._images[index].astype(np.float32)
        if self._images.dtype.kind == "f" and not np.isfinite(values).all():
            raise BadImageError("it holds NaN or infinite values")
        pixels = ((values - self._low) / (self._high - self._low)).clip(0, 1)
        return fit_array(pixels, shape), int(self._labels[index])

    def size(self, index: int) -> tuple[int, int]:
        return self._images.shape[1], self._images.shape[2]

    def name(self, index: int) -> str:
        return f"{self._origin}[{index}]"

    def _sample_blocks(self) -> Iterator[np.ndarray]:
        """The whole of a small array, a piece at a time, or a sample of a large one."""
        if self._images.nbytes > SMALL_ARRAY_BYTES:
            return (self._images[index] for index in sample_indices(len(self), self._images.nbytes))
        rows = max(1, CHUNK_BYTES // self._images[0].nbytes)
        return (self._images[start : start + rows] for start in range(0, len(self), rows))

    def _settle_range(self, given: ValueRange | None) -> ValueRange:
        least, most = math.inf, -math.inf
        for block in self._sample_blocks():
            values = block[np.isfinite(block)] if block.dtype.kind == "f" else block
            if values.size:
                least, most = min(least, float(values.min())), max(most, float(values.max()))
        found = f"{self._origin} holds {self._images.dtype} values from {least:g} to {most:g}"
        if given is not None:
            if least < given[0] or most > given[1]:
                logger.warning(f"{found}. Those outside data.value_range={given} are clipped.")
            return given
        if evident := _evident_range(self._images.dtype, least, most):
            return evident
        raise InputError(
            f"data.value_range is needed: {found}, so black and white are ambiguous. "
            'Give them, as in --config.data.value_range="(0, 255)".'
        )


def open_digits() -> ImageArray:
    """scikit-learn's 1,797 handwritten digits, of 8×8 pixels with 17 levels."""
    # Its table is read directly, because importing scikit-learn takes seconds.
    shipped = importlib.metadata.distribution("scikit-learn").locate_file(DIGITS_FILE)
    table = np.loadtxt(str(shipped), delimiter=",").astype(np.int64)
    images = table[:, :-1].reshape(-1, 8, 8).astype(np.uint8)
    return ImageArray("digits", images, table[:, -1], (0.0, 16.0))


def _evident_range(dtype: np.dtype, least: float, most: float) -> ValueRange | None:
    if dtype.kind == "b":
        return 0.0, 1.0
    if dtype.kind == "u" and dtype.itemsize == 1:
        return None if most == 1 else (0.0, 255.0)  # Zeros and ones are probably a mask.
    if dtype.kind == "u" and dtype.itemsize == 2 and most >= 2**14:  # Else perhaps 8 to 14 bits.
        return 0.0, 65535.0
    if dtype.kind == "f" and most <= 1:
        if least >= 0:
            return 0.0, 1.0
        if -1 <= least <= -0.5:  # Slightly negative values may be [0, 1] with some overshoot.
            return -1.0, 1.0
    return None


def _channels_last(images: np.ndarray, origin: str) -> np.ndarray:
    found = f"data.source: {origin} holds a {images.dtype} array of shape {images.shape}"
    if images.ndim == 3:
        images = images[..., None]
    elif images.ndim == 4 and images.shape[3] > 4:
        images = images.transpose(0, 2, 3, 1)
    if images.ndim != 4 or images.shape[3] > 4 or images.dtype.kind not in "buif":
        raise InputError(
            f"{found}. Save real numbers as (count, height, width) or "
            "(count, height, width, channels), with 1 to 4 channels."
        )
    if images.size == 0:
        raise InputError(f"{found}, which is empty. Save at least one image.")
    if images.shape[1] * images.shape[2] > MAX_PIXELS:
        raise InputError(f"{found}, past the limit of {MAX_PIXELS:,} pixels an image. Shrink it.")
    return images


def _numbered_labels(
    labels: np.ndarray | None, count: int, origin: str
) -> tuple[np.ndarray, tuple[str, ...]]:
    if labels is None:
        return np.zeros(count, np.int32), ()
    if labels.shape not in ((count,), (count, 1)):
        raise InputError(
            f"data.source: {origin} has {count} images but labels of shape {labels.shape}. "
            "Save one label for each image."
        )
    labels = labels.reshape(count)
    if labels.dtype.kind in "US":
        names, numbers = np.unique(labels.astype(str), return_inverse=True)
        return numbers.astype(np.int32), tuple(names.tolist())
    in_range = labels.dtype.kind in "buif" and 0 <= float(labels.min()) <= float(labels.max())
    if not (in_range and float(labels.max()) < MAX_CLASSES and (labels % 1 == 0).all()):
        raise InputError(
            f"data.source: the labels of {origin} must be strings, or whole numbers from 0 to "
            f"{MAX_CLASSES - 1:,}. Number the classes from 0."
        )
    return labels.astype(np.int32), tuple(map(str, range(int(labels.max()) + 1)))
