"""Given images: what a model is shown beside each image, paired with it and fitted alike."""

import collections
import contextlib
import dataclasses
import os
import posixpath
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hdm_jax.data.decode.ranges import EIGHT_BITS, UNIT
from hdm_jax.data.decode.sources import DecodedSource, decoded, own_shapes
from hdm_jax.data.discover.class_names import inner_names
from hdm_jax.data.discover.containers import Found, Mixed, discover
from hdm_jax.data.discover.coordinates import check_directions
from hdm_jax.data.discover.splits import mentioned
from hdm_jax.data.errors import AmbiguousRangeError, BadImageError, some, unusable
from hdm_jax.data.options import NO_LABELS, DataOptions, Shape, Wanted
from hdm_jax.data.readers.arrays import Stacked, array_source
from hdm_jax.data.readers.memory import as_array
from hdm_jax.data.source import Notes, Record, Source, digest, sample_indices, warning
from hdm_jax.errors import known_as, spell, suggestion

SAMPLED_PAIRS = 128

Read = Callable[[Found | Mixed, DataOptions], DecodedSource]


@dataclasses.dataclass(frozen=True, kw_only=True)
class PairedSource(DecodedSource):
    """A source whose records have given images.

    Attributes:
        given_source: Decodes the given images. It is None if they are vectors.
        given_channels: The channels of a given image, or the length of a vector.
        factor: How many times smaller a given image is than its image.
    """

    given_source: DecodedSource | None
    given_channels: int
    factor: int = 1

    def given_shape(self, shape: Shape) -> Shape:
        """Returns the shape of the given images beside images of `shape`."""
        if self.given_source is None:
            return 1, 1, self.given_channels
        if shape[0] % self.factor or shape[1] % self.factor:
            raise unusable(
                f"the given images are {self.factor} times smaller than the images, so "
                f"{spell('data.image_size')} must be a multiple of {self.factor}; got "
                f"{shape[0]}×{shape[1]}."
            )
        return shape[0] // self.factor, shape[1] // self.factor, self.given_channels

    def read(self, index: int, shape: Wanted) -> Record:
        image, label, given = self.record(index)
        if self.given_source is None:
            vector = np.asarray(given, np.float32).reshape(1, 1, -1)
            if vector.size != self.given_channels or not np.isfinite(vector).all():
                raise BadImageError(
                    f"its given values are not {self.given_channels} finite numbers"
                )
            return Record(self.decode(image, shape), label, vector)
        sides = (side and side // self.factor for side in shape[:2])
        given_shape: Any = (*sides, self.given_channels)
        size = self.shape_of(image, shape)[:2]
        with _of_the_given_image():
            given_size = self.given_source.shape_of(given, given_shape)[:2]
            if _factor(size, given_size) != self.factor:
                raise BadImageError(_misfit(size, given_size, f"1/{self.factor} of that size"))
            given = self.given_source.decode(given, given_shape, factor=1)
        return Record(self.decode(image, shape, self.factor), label, given)


def with_given(images: DecodedSource, given: Any, options: DataOptions, read: Read) -> PairedSource:
    """Pairs a source with what `data.given` names or holds, or with its records' own entries."""
    own = dataclasses.replace(options, shape=None, images_from=None, labels_from=NO_LABELS)
    own = dataclasses.replace(own, given_columns=(), variables=(), configuration=None)
    is_carried = images.has_given and (given is None or bool(options.given_columns))
    with known_as({"data.source": "data.given"}):
        found: Any = _carried(images) if is_carried else _found(images, given, options)
        if not isinstance(found, np.ndarray):
            found = _with_own_range(lambda chosen: _opened(found, images, chosen, read), own)
            found = _in_the_order_of(images, found)
        if len(found) != len(images):
            raise unusable(
                f"there are {len(found):,} given images for the {len(images):,} images. Give one "
                "for each."
            )
        pairing = _of_vectors(found) if isinstance(found, np.ndarray) else _of_images(images, found)

    def record(index: int) -> Record:
        given = found[index] if isinstance(found, np.ndarray) else found.record(index).image
        return images.record(index)._replace(given=given)

    fingerprint = digest([images.fingerprint, "given", pairing.pop("fingerprint")])
    notes = images.notes + Notes(warnings=pairing.pop("warnings", ()))
    # An item is read once for both its images, which random augmentation would otherwise part.
    changes = {"record": images.record if is_carried else record, "notes": notes}
    fields: dict[str, Any] = vars(images) | changes | pairing | {"fingerprint": fingerprint}
    return PairedSource(**fields)


def _found(images: Source, given: Any, options: DataOptions) -> Any:
    """Finds the given values: vectors as an array of (count, k), and images in any other form."""
    names, columns = options.given_columns, images.columns
    if names and all(name in columns for name in names):
        parts = [columns[name]() for name in names]
        numbers = [vectors for part in parts if (vectors := _vectors(part)) is not None]
        if len(numbers) == len(parts):
            return np.concatenate(numbers, axis=1)
        if len(parts) == 1 and not isinstance(parts[0], list):
            return parts[0] if isinstance(parts[0], Source) else _Rows(parts[0])
        if all(len(getattr(part, "shape", ())) > 2 for part in parts):
            return _Rows(Stacked(parts, images.origin))
        raise unusable(
            f"{', '.join(names)} in {images.origin} must be one column of images, or columns with "
            "a number in every row."
        )
    path = Path(given).expanduser() if isinstance(given, str | os.PathLike) else None
    if (path or names) and not (path and path.exists()):
        known = f" ({', '.join(list(columns)[:20])})" * bool(columns)
        raise unusable(
            f"{given} is neither a path that exists, nor a column, array or variable of "
            f"{images.origin}{known}.{suggestion(given, columns)}"
        )
    values = given
    if path and path.suffix == ".npy":
        with contextlib.suppress(ValueError, OSError, EOFError):  # Its reader says what is wrong.
            values = np.load(path, mmap_mode="r")
    if (vectors := _vectors(values)) is not None:
        return vectors
    # xarray's objects name their own axes.
    is_array = len(getattr(values, "shape", ())) > 2 and not hasattr(values, "dims")
    if not is_array:
        return given
    is_on_disk = type(values).__module__.partition(".")[0] in ("h5py", "zarr")
    return _Rows(values if is_on_disk else as_array(values, options.standardise))


@dataclasses.dataclass(frozen=True)
class _Rows:
    """Given images as the rows of an array, which may be on disk."""

    array: Any


def _vectors(values: Any) -> np.ndarray | None:
    """Returns numbers as float32 (count, k), or None for anything else. Text may hold numbers."""
    is_list = isinstance(values, list | tuple) and len(values) > 0
    is_table = len(getattr(values, "shape", ())) in (1, 2) and not hasattr(values, "features")
    if not (is_list or is_table) or (is_list and _is_one_image(values[0])):
        return None
    with contextlib.suppress(ValueError, TypeError):
        rows = values if is_list else as_array(values[:], True)
        if (array := np.asarray(rows, np.float32)).ndim <= 2:
            return array.reshape(len(array), -1)
    return None


def _is_one_image(value: Any) -> bool:
    return isinstance(value, Image.Image) or len(getattr(value, "shape", ())) > 1


def _carried(images: Source) -> Any:
    """Makes a source of the given entries of records, or an array of a sample of their vectors."""

    def record(index: int) -> Record:
        return Record(images.record(index).given)

    identity = dataclasses.replace(images.identity, with_labels=False)
    source = Source(images.origin, len(images), record, images.name, identity)
    sample = []
    for index in sample_indices(len(images), identity.total_bytes):
        with contextlib.suppress(BadImageError):
            sample.append(record(index).image)
            if np.ndim(sample[0]) != 1 or not isinstance(sample[0], np.ndarray):
                return source
    if not sample:
        return source
    kept = [vector for vector in sample if np.shape(vector) == sample[0].shape]
    values = np.nan_to_num(np.array(kept, np.float32)) * identity.with_images
    return np.resize(values, (len(images), values.shape[1]))


def _opened(found: Any, images: DecodedSource, options: DataOptions, read: Read) -> DecodedSource:
    if isinstance(found, _Rows):
        # The images' own size tells which axis holds the channels.
        size, row = next(iter(own_shapes(images)))[:2], tuple(found.array.shape[1:])
        is_planar = len(row) == 3 and not _factor(size, row[:2]) and _factor(size, row[1:])
        shape: Any = (*row[1:], row[0]) if is_planar else (*row, 1)[:3]
        laid_out = dataclasses.replace(options, shape=shape)
        found = array_source("the given array", found.array, None, laid_out)
    if isinstance(found, Source):
        return decoded(found, options)
    return read(discover(found, options), options)


def _with_own_range(
    open_with: Callable[[DataOptions], DecodedSource], options: DataOptions
) -> DecodedSource:
    """Opens given images. The images' range does not hold for bytes, nor for floats in [0, 1]."""
    try:
        plain = open_with(dataclasses.replace(options, value_range=None))
        if plain.value_range in (EIGHT_BITS, UNIT) or not options.value_range:
            return plain
    except AmbiguousRangeError as error:
        if not options.value_range:
            raise unusable(
                f"{error.found}, so black and white are ambiguous. Give floats in [0, 1], or train "
                "on the values as they are with --config=fields."
            ) from None
    return open_with(options)


def _in_the_order_of(images: Source, given: DecodedSource) -> DecodedSource:
    """Pairs files by their names without the suffix. Anything else pairs up by its place."""
    check_directions(given.metadata, images.metadata, given.origin, images.origin)
    times = zip(images.times, given.times, strict=False)
    if other := next((pair for pair in times if pair[0] != pair[1]), None):  # as for a forecast
        note = warning(
            "The given fields are paired with the fields by their place, though their times "
            f"differ: {other[1]} is given for {other[0]}."
        )
        return dataclasses.replace(given, notes=given.notes + note)
    if given.origin == images.origin or not (images.files or given.files):
        return given
    if not (images.files and given.files):
        files = images if images.files else given
        note = warning(
            f"The given images are paired with the images by their place. The files of "
            f"{files.origin} are in the order of their names: {', '.join(files.files[:3])}, …"
        )
        return dataclasses.replace(given, notes=given.notes + note)
    keys = [_stems(source.files) for source in (images, given)]
    bases = [[key.rpartition("/")[2] for key in side] for side in keys]
    if set(keys[0]) != set(keys[1]) and all(len(set(side)) == len(side) for side in bases):
        keys = bases  # Only one of them may be sorted into folders.
    counts = [collections.Counter(side) for side in keys]
    faults = []
    for source, side, ours, theirs in zip((images, given), keys, counts, counts[::-1], strict=True):
        # A folder without splits may hold the given images of every split.
        may_have_more = source is given and len(images.notes.splits) > len(given.notes.splits)
        odd = [
            file
            for file, key in zip(source.files, side, strict=True)
            if ours[key] > 1 or not (theirs[key] or may_have_more)
        ]
        faults += [f"{some(odd, 'file')} of {source.origin}"] * bool(odd)
    if faults:
        raise unusable(
            f"{' and '.join(faults)} cannot be paired. Each image needs exactly one given file of "
            "the same name, whatever its suffix."
        )
    place = {key: index for index, key in enumerate(keys[1])}
    order = np.array([place[key] for key in keys[0]])
    pairs = zip(images.files, (given.files[index] for index in order), strict=True)
    for folders in {tuple(map(posixpath.dirname, pair)) for pair in pairs}:
        if len(set(map(mentioned, folders)) - {None}) > 1:
            raise unusable(
                f"the images in {folders[0]} would be paired with those in {folders[1]}, of "
                f"another split. Add their own given images to {given.origin}."
            )
    return dataclasses.replace(
        given,
        count=len(order),
        record=lambda index: given.record(order[index]),
        name=lambda index: given.name(order[index]),
    )


def _stems(files: Sequence[str]) -> list[str]:
    return [os.path.splitext(name)[0] for name in inner_names(files)]  # noqa: PTH122


def _of_vectors(vectors: np.ndarray) -> dict[str, Any]:
    if bad := np.flatnonzero(~np.isfinite(vectors).all(axis=1)).tolist():
        raise unusable(f"{some(list(map(str, bad)), 'row')} lack a finite number. Fill them in.")
    fingerprint = digest([vectors.astype("<f4").tobytes()])
    return {"given_source": None, "given_channels": vectors.shape[1], "fingerprint": fingerprint}


def _of_images(images: DecodedSource, given: DecodedSource) -> dict[str, Any]:
    """Finds the factor and the channels from a sample. A pair that differs is a bad image."""
    factors, channels, misfit = collections.Counter[int](), 1, "none of the pairs can be read"
    sample = sample_indices(len(images), images.identity.total_bytes)
    for index in sample[:: -(-len(sample) // SAMPLED_PAIRS)]:
        with contextlib.suppress(BadImageError):
            size, shape = images.own_shape(index)[:2], given.own_shape(index)
            channels = max(channels, shape[2])
            if factor := _factor(size, shape[:2]):
                factors[factor] += 1
            else:
                wanted = "that size or smaller by a whole factor"
                misfit = f"for {images.name(index)}, {_misfit(size, shape[:2], wanted)}"
    if not factors:
        raise unusable(f"{misfit}. Resize the given images.")
    return {
        "given_source": given,
        "given_channels": channels,
        "factor": factors.most_common(1)[0][0],
        "fingerprint": given.fingerprint,
        "warnings": given.notes.warnings,
    }


def _factor(size: Sequence[int], given: Sequence[int]) -> int:
    """Returns how many times larger `size` is on both sides, or 0 if that is no whole number."""
    factor = size[0] // given[0]
    return factor if tuple(size) == (factor * given[0], factor * given[1]) else 0


def _misfit(size: Sequence[int], given: Sequence[int], wanted: str) -> str:
    return f"it is {given[0]}×{given[1]} beside an image of {size[0]}×{size[1]}, and not {wanted}"


@contextlib.contextmanager
def _of_the_given_image() -> Any:
    try:
        yield
    except BadImageError as error:
        raise BadImageError(f"its given image is bad, since {error}") from None
