"""Pictures of any size, drawn as overlapping blocks of tiles.

A block is one diffusion process, which the network sees through `diffusion.tiling`. Blocks keep
the memory level and the transforms small. Neighbours share their tiles and their noise where they
overlap, so they draw nearly the same pixels there, and are blended.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.diffusion.arrays import is_traced
from hdm_jax.diffusion.tiling import Tiling, Windows
from hdm_jax.errors import InputError
from hdm_jax.model.batching import device_pixels
from hdm_jax.model.spec import ModelSpec

MAX_PIXELS = 2**27
BLOCK_SIDE = 512
# Tiles overlap by a quarter, and blocks by this many tiles.
TILE_STRIDE, SHARED_TILES = 0.75, 2


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The blocks that cover a picture of `size`, and the `tiling` of each."""

    size: tuple[int, int]
    rows: Windows
    columns: Windows
    tiling: Tiling

    def places(self, count: int, mask: Any = None) -> np.ndarray:
        """Lists each block of `count` pictures as (picture, top, left), if a `mask` touches it."""
        steps = np.array([1, self.rows.stride, self.columns.stride])
        places = np.indices((count, self.rows.count, self.columns.count)).reshape(3, -1).T * steps
        if mask is not None and not is_traced(mask):
            places = places[[self.cut(mask, place).any() for place in places]]
        return places.astype(np.int32)

    def cut(self, images: Any, place: np.ndarray, padding: Any = "symmetric") -> Any:
        """Cuts out a block, from images that may be smaller than the picture by a whole factor."""
        image = images[place[0]]
        if image.shape[:2] == (1, 1):  # Continuous labels hold for the whole picture.
            return image
        indices = []
        for axis, windows in enumerate((self.rows, self.columns)):
            side = image.shape[axis]
            factor, first = self.size[axis] // side, place[1 + axis]
            padded = np.pad(np.arange(side), (0, windows.length // factor - side), padding)
            indices.append(padded[first // factor : (first + windows.side) // factor])
        return image[np.ix_(*indices)]

    def join(
        self, places: np.ndarray, blocks: Iterator[Any], shape: tuple[int, int]
    ) -> Iterator[Any]:
        """Blends the blocks at `places`, and yields each of (count, channels) pictures in turn."""
        count, channels = shape
        down, across = self.rows.weights, self.columns.weights
        for index in range(count):
            picture: Any = np.zeros((self.rows.length, self.columns.length, channels), np.float32)
            for _, top, left in places[slice(*np.searchsorted(places[:, 0], [index, index + 1]))]:
                weights = np.outer(
                    down[top // self.rows.stride], across[left // self.columns.stride]
                )
                block = weights[..., None] * next(blocks)
                region = np.s_[top : top + self.rows.side, left : left + self.columns.side]
                if is_traced(block):
                    picture = jnp.asarray(picture).at[region].add(block)
                else:
                    picture[region] += block
            yield picture[None, : self.size[0], : self.size[1]]


@dataclasses.dataclass(frozen=True)
class BlockRows:
    """Stands for the array of all blocks of some images, and cuts them when they are asked for."""

    blocks: Blocks
    places: np.ndarray
    images: Any
    padding: str = "symmetric"

    def __getitem__(self, indices: np.ndarray) -> Any:
        cut = [self.blocks.cut(self.images, place, self.padding) for place in self.places[indices]]
        return (jnp if is_traced(cut) else np).stack(cut)


def plan_blocks(spec: ModelSpec, size: tuple[int, int], factor: int) -> Blocks:
    """Lays out the blocks. Tiles start on the grid of the patches and of smaller inputs."""
    _check_any_size(spec, size)
    tile, grid = spec.image_shape[:2], math.lcm(getattr(spec.network.module, "patch", 1), factor)
    (rows, down), (columns, across) = (
        _along(*sides, grid) for sides in zip(size, tile, strict=True)
    )
    return Blocks(
        size, rows, columns, Tiling(down, across, max(device_pixels() // math.prod(tile), 1))
    )


def cell_keys(keys: jax.Array, places: jax.Array, tiling: Tiling) -> jax.Array:
    """Derives a key for each cell of each block from its picture's key and its place there."""
    for axis, tiles in enumerate((tiling.rows, tiling.columns), 1):
        cell = math.gcd(tiles.side, tiles.stride)
        cells = places[:, axis, None] // cell + jnp.arange(tiles.length // cell)
        for_cells = jnp.vectorize(jax.random.fold_in)
        keys = for_cells(keys[..., None], cells.reshape(len(cells), *[1] * (axis - 1), -1))
    return keys


def _along(length: int, tile: int, grid: int) -> tuple[Windows, Windows]:
    """Returns the blocks along one axis, as few and as small as may be, and a block's tiles."""
    stride = max(int(TILE_STRIDE * tile) // grid, 1) * grid
    total = Windows.covering(length, tile, stride).count
    most = max((BLOCK_SIDE - tile) // stride + 1, 3 * SHARED_TILES)
    if total <= most:
        tiles = Windows(total, tile, stride)
        return Windows(1, tiles.length, tiles.length), tiles
    count = math.ceil((total - SHARED_TILES) / (most - SHARED_TILES))
    own = math.ceil((total - SHARED_TILES) / count)
    tiles = Windows(own + SHARED_TILES, tile, stride)
    return Windows(count, tiles.length, own * stride), tiles


def check_pixels(size: tuple[int, int]) -> None:
    if math.prod(size) > MAX_PIXELS:
        raise InputError(
            f"A picture may have up to {MAX_PIXELS:,} pixels; this one would be {size[0]:,} by "
            f"{size[1]:,}. Cut it into parts."
        )


def _check_any_size(spec: ModelSpec, size: tuple[int, int]) -> None:
    check_pixels(size)
    obstacles = {
        "a periodic boundary": any(spec.periodic),
        "cells that are always missing": spec.units.missing is not None,
        "a random or custom operator": spec.record.operator or spec.process.H.order is not None,
    }
    for obstacle, is_there in obstacles.items():
        if is_there:
            height, width, _ = spec.image_shape
            raise InputError(
                f"This model has {obstacle}, so it works only at its own size, {height} by "
                f"{width}; got {size[0]} by {size[1]}."
            )
