"""Pictures at several scales, each half the side of the one above, as a cascade sees them."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from hdm_jax.diffusion.arrays import is_traced

PLACE_CHANNELS = 2


def halved(images: Any) -> Any:
    """Averages each block of 2×2 pixels."""
    rows = images[..., ::2, :, :] + images[..., 1::2, :, :]
    return (rows[..., ::2, :] + rows[..., 1::2, :]) / 4


def pyramid(images: Any, doublings: int) -> list[Any]:
    """Returns images at each scale, the smallest first. They are mirrored until the sides halve."""
    spare = [(0, -side % 2**doublings) for side in images.shape[-3:-1]]
    margins = [(0, 0)] * (images.ndim - 3) + [*spare, (0, 0)]
    scales = [(jnp if is_traced(images) else np).pad(images, margins, "symmetric")]
    for _ in range(doublings):
        scales.insert(0, halved(scales[0]))
    return scales


def places(size: tuple[int, ...]) -> np.ndarray:
    """Returns where each pixel's centre lies, from −1 to 1 down and across, as two channels."""
    down, across = ((2 * np.arange(side, dtype=np.float32) + 1) / side - 1 for side in size[:2])
    return np.stack(np.meshgrid(down, across, indexing="ij"), axis=-1)


def with_places(images: Any) -> Any:
    """Appends the `places` as channels, from which a crop can tell where in the picture it is."""
    xp: Any = jnp if is_traced(images) else np
    where = xp.broadcast_to(places(images.shape[-3:]), (*images.shape[:-1], PLACE_CHANNELS))
    return xp.concatenate([images, where], axis=-1)
