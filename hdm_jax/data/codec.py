"""The two doors between a caller's pictures or fields and the model's arrays."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image

from hdm_jax.diffusion.arrays import is_traced
from hdm_jax.errors import InputError

File = str | os.PathLike[str]
Images = np.ndarray | jax.Array | File | Sequence[File | np.ndarray | jax.Array]


class Original(Protocol):
    """A file that is open for an edit. It remembers all that the model does not see."""

    @property
    def values(self) -> np.ndarray:
        """Its `(count, height, width, channels)` images, in the data's units."""

    def save(self, result: Any, stem: Path, like: Any = None) -> Path:
        """Writes the edited values as a file like this one, and returns `stem` with its suffix.

        They may be enlarged. `like` is their codec, if it is not the one that opened the file.
        """


class Codec(Protocol):
    """What the data are: their range and units, and how they are read, shown and saved.

    `Pictures` and `Fields` are the two kinds. Both are hashable values, and their conversions work
    under `jit`. Nothing between the doors knows which it has.
    """

    @property
    def noun(self) -> str:
        """What messages call the data: "images" or "fields"."""

    @property
    def offset(self) -> np.ndarray:
        """A typical value, in the data's units."""

    @property
    def scale(self) -> np.ndarray:
        """About how much of the data's units one of the model's is."""

    @property
    def missing(self) -> np.ndarray | None:
        """True for the cells that no image has, such as land, or None if there are none."""

    @property
    def metadata(self) -> dict[str, Any] | None:
        """The names, units and coordinates that the source declared, or None."""

    def read(self, images: Any, shape: tuple[Any, Any, int]) -> Any:
        """Returns a caller's images as one batch, in the data's units.

        Files are fitted to `shape`, or keep their own size where its sides are None.
        """

    def open(self, file: File, shape: tuple[Any, Any, int]) -> Original:
        """Opens one file for an edit, with `shape` as for `read`."""

    def mask_for(self, images: Any, mask: Any) -> Any:
        """Orders the cells of a mask over a caller's `images` as `read` orders theirs."""

    def encode(self, images: Any) -> Any:
        """Converts a caller's batch to the model's units, and refuses values that cannot be so."""

    def to_model(self, images: Any) -> Any:
        """Converts to the model's units, with no checks. NaN stays NaN."""

    def from_model(self, u: Any, exact: bool = False) -> Any:
        """Converts to the data's units. Unless `exact`, it keeps bounds and missing cells."""

    def from_batch(self, images: Any) -> Any:
        """Converts what `batches` gives to the model's units."""

    def to_batch(self, images: Any) -> Any:
        """Converts what a data set's `record` gives to what `batches` would."""

    def known(self, u: Any) -> Any:
        """Returns where a training image has values, or None if that is always everywhere."""

    def correction(self, clip: bool) -> Callable[[jax.Array], jax.Array] | None:
        """Returns what keeps each clean estimate like the training images, if anything."""

    def grid(self, images: Any, columns: int | None = None) -> Image.Image:
        """Shows a batch as one picture."""

    def save(
        self,
        images: Iterable[np.ndarray],
        folder: Path,
        given: Sequence[Original] = (),
        repeats: int = 1,
    ) -> Path:
        """Writes new images, which come one at a time. Returns the path to show the user.

        If they were drawn from `given` files, there are `repeats` for each image of those in turn.
        """


def named_files(value: Any) -> list[File]:
    """Returns the files that a caller named, or nothing if it gave anything else."""
    items = value if isinstance(value, list | tuple) else [value]
    return list(items) if all(isinstance(item, str | os.PathLike) for item in items) else []


def as_array(value: Any) -> Any:
    """Returns a caller's numbers as one array, which is NumPy's unless they are traced."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise InputError("Expected images; got a random key. Check the order of the arguments.")
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(
            "Expected arrays of one shape, or else only image files. Files that keep their own "
            "size must all have the same one, so pass the others in calls of their own."
        ) from None
    if array.dtype.kind in "OUSc":
        raise InputError(f"Expected an array of numbers, or image files; got {array.dtype}.")
    return array
