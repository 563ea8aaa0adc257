"""Images and masks that callers give a model, as files or arrays, checked and fitted to it."""

import math
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.data import image_size, read_image, read_mask
from hdm_jax.data.images import read_like
from hdm_jax.diffusion.arrays import is_traced
from hdm_jax.errors import InputError

File = str | os.PathLike[str]
Images = np.ndarray | jax.Array | File | Sequence[File | np.ndarray | jax.Array]

# Resizing and other float arithmetic can overshoot [0, 1] by a hair.
ROUNDING = 1e-3


def to_unit_range(u: jax.Array) -> jax.Array:
    """From the mathematics' [-1, 1] to the models' [0, 1]."""
    return ((u + 1) / 2).clip(0, 1)


def model_images(images: Images, shape: tuple[int, int, int], data: Any = None) -> Any:
    """A float32 batch of images of `shape`. Arrays must fit already.

    Files are fitted, and read as the model's `data` config says, if it is given.
    """
    read = [read_like(f, shape, data) if data else read_image(f, shape) for f in _files(images)]
    batch = np.stack(read) if read else _array(images)
    if batch.shape[1:] != shape or not len(batch):
        raise InputError(
            f"Expected images of shape (batch, {', '.join(map(str, shape))}); got {batch.shape}. "
            + _layout_advice(batch.shape, shape)
        )
    if not jnp.issubdtype(batch.dtype, jnp.floating):
        raise InputError(
            f"Expected float images in [0, 1]; got {batch.dtype}. Divide 8-bit images by 255."
        )
    return batch.astype(np.float32)


def check_range(images: Any) -> None:
    if is_traced(images):
        return
    low, high = np.min(images), np.max(images)
    if np.isnan(low):
        raise InputError("Expected images in [0, 1]; got NaN. Replace it, as with np.nan_to_num.")
    if not (low >= -ROUNDING and high <= 1 + ROUNDING):
        raise InputError(
            f"Expected images in [0, 1]; got values from {low:.4g} to {high:.4g}. Use "
            "(images + 1) / 2 for images in [-1, 1], and images / 255 for 8-bit ones."
        )


def masked_images(
    images: Images, mask: Images, shape: tuple[int, int, int], data: Any = None
) -> tuple[Any, Any]:
    """`model_images`, and booleans of the same shape, true where a pixel is to be filled."""
    batch = model_images(images, shape, data)
    fitted = _fitted_mask(mask, batch.shape)
    masks, files = _files(mask), _files(images)
    for index, mask_file in enumerate(masks):
        covered = files if len(masks) == 1 else files[index : index + 1]
        _check_proportions(mask_file, covered or [None], shape[:2])
    return batch, fitted


def _check_proportions(mask: File, files: Sequence[File | None], size: tuple[int, int]) -> None:
    """Each file is cropped to its centre, so only a mask of like proportions lines up.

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
                f"of the model's size, {size[0]} by {size[1]}."
            )


def _fitted_mask(mask: Images, shape: tuple[int, ...]) -> Any:
    count, height, width, channels = shape
    files = _files(mask)
    given = (
        np.stack([read_mask(file, (height, width)) for file in files]) if files else _array(mask)
    )
    layouts = {
        (*batch, height, width, *depth): (*(batch or (1,)), height, width, *(depth or (1,)))
        for depth in [(channels,), (1,), ()]
        for batch in [(), (1,), (count,)]
    }
    if given.shape not in layouts:
        raise InputError(
            f"Expected a mask of shape ({height}, {width}), or ({count}, {height}, {width}) for "
            f"one per image, with or without a channel axis; got {given.shape}."
        )
    if is_traced(given):
        return jnp.broadcast_to(given.reshape(layouts[given.shape]) > 0.5, shape)
    if not (((given >= 0) & (given <= 1)) | (given == 255)).all():
        raise InputError(
            "Expected a mask of True or 1 (or 255) to fill, and False or 0 to keep; got values "
            f"from {given.min():.4g} to {given.max():.4g}. Give a comparison, such as mask > 127."
        )
    return np.broadcast_to(given.reshape(layouts[given.shape]) > 0.5, shape)


def _files(value: Any) -> list[File]:
    items = value if isinstance(value, list | tuple) else [value]
    return list(items) if all(isinstance(item, str | os.PathLike) for item in items) else []


def _array(value: Any) -> Any:
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError("Expected arrays of one shape, or else only image files.") from None
    if array.dtype.kind in "OUSc":
        raise InputError(f"Expected an array of numbers, or image files; got {array.dtype}.")
    return array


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
