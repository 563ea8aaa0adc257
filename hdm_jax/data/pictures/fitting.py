"""Brings an image to a size, by resizing it until it covers that and cropping its centre."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image


def kept_spans(
    size: Sequence[int], shape: Sequence[Any], factor: int = 1
) -> list[tuple[float, float]]:
    """Finds the rows and columns that are kept of an image of `size`, scaled to cover `shape`.

    With a `factor`, they are the ones that are kept of a copy that is so many times smaller.
    """
    scale, spans = max(shape[0] / size[0], shape[1] / size[1]), []
    for side, target in zip(size[:2], shape[:2], strict=True):
        scaled, target = round(side // factor * scale), target // factor
        margin = (scaled - target) // 2
        spans.append((margin * side / scaled, (margin + target) * side / scaled))
    return spans


def fit_picture(
    picture: Image.Image,
    shape: Sequence[Any],
    factor: int = 1,
    resample: int = Image.Resampling.BICUBIC,
) -> Image.Image:
    """Fits a Pillow image with an antialiased filter, computing only the pixels kept."""
    if _fits(picture.size[::-1], shape):
        return picture
    (top, bottom), (left, right) = kept_spans(picture.size[::-1], shape, factor)
    return picture.resize((shape[1], shape[0]), resample, (left, top, right, bottom))


def fit_values(values: np.ndarray, shape: Sequence[Any], factor: int = 1) -> np.ndarray:
    """Fits float32 (height, width, channels) values. A cell that is mostly NaN stays so."""
    if _fits(values.shape, shape):
        return values
    if (missing := np.isnan(values)).any():
        weight = fit_values((~missing).astype(np.float32), shape, factor)
        total = fit_values(np.where(missing, np.float32(0), values), shape, factor)
        return total / np.where(weight > 0.5, weight, np.float32(np.nan))
    planes = (Image.fromarray(plane) for plane in values.transpose(2, 0, 1))
    return np.stack([np.asarray(fit_picture(plane, shape, factor)) for plane in planes], axis=-1)


def _fits(size: Sequence[int], shape: Sequence[Any]) -> bool:
    return shape[0] is None or tuple(size[:2]) == shape[:2]
