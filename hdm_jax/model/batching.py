"""Runs a per-image function over any number of images, in level memory, on all devices."""

import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from hdm_jax import devices
from hdm_jax.diffusion.arrays import is_traced
from hdm_jax.errors import InputError, check_integer
from hdm_jax.model.params import Params, Variant
from hdm_jax.progress import progress_bar

MAX_IMAGES = 2**31 - 1
# The default batch, in pixels a device. A CPU is fastest when activations stay in its cache.
CPU_PIXELS = 2**13
ACCELERATOR_PIXELS = 2**18

# (static settings, params, key, guidance, indices, *per-image arrays) → images
Draw = Callable[..., jax.Array]


def in_batches(
    draw: Draw,
    settings: Hashable,
    params: Params,
    key: jax.Array,
    guidance: Any,
    num: int,
    per_image: tuple[Any, ...],
    batch_size: int | None,
    progress: bool | None,
) -> Iterator[Any]:
    """Checks its arguments at once, and returns an iterator over the batches of `num` images.

    Inside `jit` or `pmap`, the caller owns the layout, and there is one batch.
    """
    check_integer("num", num, 1, MAX_IMAGES)
    if batch_size is not None:
        check_integer("batch_size", batch_size, 1)
    key = typed_key(key)
    # The split is traced under an outer `jit` even when every argument is a constant.
    if is_traced(jax.random.split(key), params, guidance, per_image):
        return iter([draw(settings, params, key, guidance, jnp.arange(num), *per_image)])

    size, mesh = _layout(params, num, batch_size)
    compiled = _compiled(draw, mesh)
    guidance = jax.tree.map(
        lambda leaf: np.asarray(leaf, "f4") if np.isscalar(leaf) else leaf, guidance
    )

    def batches() -> Iterator[np.ndarray]:
        generic, variant = Params(params.weights, params.spec.generic), params.spec.variant
        shared = devices.place((variant, generic, key, guidance), devices.replicated(mesh))
        show = num > size if progress is None else progress
        with progress_bar(show, total=num, desc="Sampling", unit="image") as bar:
            for start in range(0, num, size):
                # The last batch repeats its last image, so that there is one shape to compile.
                indices = np.minimum(np.arange(start, start + size), num - 1).astype(np.int32)
                rows = [indices, *(None if rows is None else rows[indices] for rows in per_image)]
                padded = compiled(settings, *shared, *devices.place(rows, devices.by_batch(mesh)))
                images = np.asarray(padded)[: num - start]
                bar.update(len(images))
                yield images

    return batches()


def joined(batches: Iterator[Any]) -> jax.Array:
    parts = list(batches)
    return jnp.asarray(parts[0] if len(parts) == 1 else np.concatenate(parts))


def _layout(params: Params, num: int, batch_size: int | None) -> tuple[int, Mesh]:
    """A batch size and a mesh that shares it out evenly, with as little padding as possible."""
    if batch_size is None:
        pixels = CPU_PIXELS if jax.default_backend() == "cpu" else ACCELERATOR_PIXELS
        batch_size = max(pixels // math.prod(params.image_shape[:2]), 1) * jax.device_count()
    size = math.ceil(num / math.ceil(num / batch_size))
    mesh = devices.make_mesh(size if jax.process_count() == 1 else None)
    return math.ceil(size / mesh.size) * mesh.size, mesh


@functools.cache
def _compiled(draw: Draw, mesh: Mesh) -> Draw:
    def draw_variant(settings: Hashable, variant: Variant, params: Params, *rest: Any) -> jax.Array:
        return draw(settings, Params(params.weights, params.spec.given(variant)), *rest)

    return jax.jit(draw_variant, static_argnums=0, out_shardings=devices.replicated(mesh))


def typed_key(key: Any) -> jax.Array:
    """`key` in the form of `jax.random.key`, even if it came from `jax.random.PRNGKey`."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape in ((2,), (4,)):
        return jax.random.wrap_key_data(key)
    raise InputError(f"key must be one random key, such as jax.random.key(0); got {key!r}.")
