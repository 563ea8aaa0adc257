"""The images, given images and masks that callers pass, as files or arrays, checked and read."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from hdm_jax.data import image_size, read_mask
from hdm_jax.data.codec import Codec, File, Images, as_array, named_files
from hdm_jax.diffusion.arrays import is_traced
from hdm_jax.errors import InputError, check_integer, spell
from hdm_jax.model.spec import ModelSpec

# A side, (height, width), or "own" for a file's own.
Size = int | tuple[int, int] | str

OWN = "own"


def checked_size(size: Any) -> tuple[int, int]:
    """Returns a side or a pair of sides as (height, width)."""
    if isinstance(size, str) or np.shape(size) not in ((), (2,)):
        raise InputError(
            f"{spell('size')} must be a side or (height, width), or {OWN!r} when there are images "
            f"to take it from; got {size!r:.80}."
        )
    height, width = size if np.shape(size) else (size, size)
    for side in (height, width):
        check_integer("size", side, 1)
    return int(height), int(width)


def keeps_own_size(size: Size | None) -> bool:
    return size is None or (isinstance(size, str) and size == OWN)


def input_images(
    spec: ModelSpec,
    images: Images,
    size: Size | None,
    shape: tuple[int, int, int] | None = None,
    units: Codec | None = None,
) -> Any:
    """Returns a batch in the caller's units. Files are fitted to any `size`, and arrays have it.

    `shape` and `units` are those of the model's images, unless this input has others. It is then
    smaller than `size` as `shape` is smaller than the model's.
    """
    shape, units = shape or spec.image_shape, units or spec.units
    if keeps_own_size(size):
        return _checked(units.read(images, (None, None, shape[2])), shape, exactly=False)
    factor = math.ceil(spec.image_shape[0] / shape[0])
    height, width = (math.ceil(side / factor) for side in checked_size(size))
    wanted = (height, width, shape[2])
    return _checked(units.read(images, wanted), wanted, exactly=True)


def given_inputs(spec: ModelSpec, given: Any, size: Size | None) -> Any:
    """Returns the given images in the model's units, or None if the model takes none."""
    if not spec.given_shape:
        if given is not None:
            raise InputError(
                f"This model was not trained with given images. Leave out {spell('given')}."
            )
        return None
    is_vector, units = not given_factor(spec), spec.given_units
    if given is None:
        kind = f"{spec.given_shape[2]} continuous label(s)" if is_vector else "a given image"
        raise InputError(f"This model needs {kind} for each image. Pass {spell('given')}.")
    if is_vector:
        return units.encode(_vectors(given, spec.given_shape[2]))
    batch = input_images(spec, given, size, spec.given_shape, units)
    if (known := units.known(batch)) is None:
        return units.encode(batch)
    return (jnp if is_traced(known) else np).where(known, units.to_model(batch), 0)


def given_factor(spec: ModelSpec) -> int | None:
    """Returns how many times smaller a given image is, or None for continuous labels or nothing."""
    if not spec.given_shape or spec.given_shape[:2] == (1, 1):
        return None
    return math.ceil(spec.image_shape[0] / spec.given_shape[0])


def full_size(spec: ModelSpec, given: Any) -> tuple[int, int]:
    """Returns the size of the images that a batch of given images stands for."""
    assert spec.given_shape is not None
    if given.shape[1:3] == spec.given_shape[:2]:  # Its last row and column may be partial blocks.
        return spec.image_shape[:2]
    factor = given_factor(spec) or 1
    return factor * given.shape[1], factor * given.shape[2]


def given_for(spec: ModelSpec, given: Any, count: int, size: tuple[int, ...]) -> Any:
    """Returns a given image for each of `count` images of `size`, in the model's units."""
    factor = given_factor(spec)
    if factor and size[:2] != spec.image_shape[:2] and (size[0] % factor or size[1] % factor):
        raise InputError(
            f"This model needs sides that {factor} divides; got {size[0]} by {size[1]}."
        )
    return one_for_each(given_inputs(spec, given, (size[0], size[1])), count)


def one_for_each(given: Any, count: int) -> Any:
    """Repeats a single given image for `count` images, without copying it."""
    if given is None:
        return None
    if len(given) not in (1, count):
        raise InputError(f"Expected one given image, or one for each of {count}; got {len(given)}.")
    return (jnp if is_traced(given) else np).broadcast_to(given, (count, *given.shape[1:]))


def _vectors(given: Any, length: int) -> Any:
    vectors = as_array(given)
    if vectors.ndim < 2:
        vectors = vectors.reshape((-1, 1) if length == 1 else (1, -1))
    if vectors.shape[1:] not in ((length,), (1, 1, length)) or not len(vectors):
        raise InputError(
            f"Expected {length} continuous label(s) for each image as {spell('given')}, in the "
            f"shape (batch, {length}); got {vectors.shape}."
        )
    return vectors.reshape(-1, 1, 1, length)


def _checked(batch: Any, shape: tuple[int, int, int], exactly: bool) -> Any:
    """Checks the layout of a batch: its whole `shape` if `exactly`, or else its channels."""
    fits = batch.shape[1:] == shape if exactly else batch.shape[3:] == shape[2:]
    if not (fits and batch.size):
        raise InputError(
            f"Expected images of shape (batch, {', '.join(map(str, shape))})"
            f"{'' if exactly else ', where the sides may differ'}; got {batch.shape}. "
            + _layout_advice(batch.shape, shape)
        )
    return batch


def input_mask(mask: Images, images: Images, shape: tuple[int, ...]) -> Any:
    """Returns booleans in the `shape` of the batch, true where a pixel is to be filled."""
    masks, files = named_files(mask), named_files(images)
    if masks:  # A mask may be a copy of its photo with paint on.
        photos: Any = files if len(files) == len(masks) else [next(iter(files), None)] * len(masks)
        mask = np.stack(
            [read_mask(m, shape[1:3], photo=p) for m, p in zip(masks, photos, strict=True)]
        )
    fitted = _fitted_mask(as_array(mask), shape)
    for index, mask_file in enumerate(masks):
        covered = files if len(masks) == 1 else files[index : index + 1]
        _check_proportions(mask_file, covered or [None], (shape[1], shape[2]))
    return fitted


def _check_proportions(mask: File, files: Sequence[File | None], size: tuple[int, int]) -> None:
    """Refuses a mask of other proportions than its image, since each is cropped to its centre.

    None stands for an array, which has the model's `size`.
    """
    height, width = image_size(mask)
    if (height, width) == size:
        return
    for file in files:
        rows, columns = size if file is None else image_size(file)
        if not math.isclose(rows / columns, height / width, rel_tol=0.03):
            raise InputError(
                f"The mask {mask} is {height} high and {width} wide, and {file or 'the image'} is "
                f"{rows} high and {columns} wide. Expected a mask with the image's proportions, or "
                f"of the size at which it is edited, {size[0]} by {size[1]}."
            )


def _fitted_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    count, height, width, channels = shape
    layouts = {
        (*batch, height, width, *depth): (*(batch or (1,)), height, width, *(depth or (1,)))
        for depth in [(channels,), (1,), ()]
        for batch in [(), (1,), (count,)]
    }
    if mask.shape not in layouts:
        raise InputError(
            f"Expected a mask of shape ({height}, {width}), or ({count}, {height}, {width}) for "
            f"one per image, with or without a channel axis; got {mask.shape}."
        )
    if is_traced(mask):
        return jnp.broadcast_to(mask.reshape(layouts[mask.shape]) > 0.5, shape)
    if not (((mask >= 0) & (mask <= 1)) | (mask == 255)).all():
        raise InputError(
            "Expected a mask of True or 1 (or 255) to fill, and False or 0 to keep; got values "
            f"from {mask.min():.4g} to {mask.max():.4g}. Give a comparison, such as mask > 127."
        )
    return np.broadcast_to(mask.reshape(layouts[mask.shape]) > 0.5, shape)


def _layout_advice(given: tuple[int, ...], shape: tuple[int, int, int]) -> str:
    height, width, channels = shape
    advice = {
        (0, *given[1:]): "The batch is empty: give at least one image.",
        shape: "Add the batch axis, with images[None].",
        (*given[:1], height, width): "Add the channel axis, with images[..., None].",
        (
            *given[:1],
            channels,
            height,
            width,
        ): "Put channels last, with np.moveaxis(images, 1, -1).",
    }
    return advice.get(given, "Image files, given by path, are resized and converted to fit.")
