"""Runs a per-image function over any number of images, in level memory, on all devices."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from hdm_jax import devices
from hdm_jax.diffusion.arrays import is_traced, is_under_jit
from hdm_jax.errors import InputError, check_integer
from hdm_jax.model.params import Params
from hdm_jax.model.spec import ModelSpec, Weights
from hdm_jax.progress import progress_bar
from hdm_jax.tuning import compiler_options

MAX_IMAGES = 2**31 - 1
# The default batch, in pixels a device. A CPU is fastest when activations stay in its cache.
CPU_PIXELS = 2**13
ACCELERATOR_PIXELS = 2**18

# (params, what all images share, the images' indices, their rows) → an array with a row for each.
# It must be hashable, since compiled code is looked up by it.
BatchFunction = Callable[[Params, Any, jax.Array, Any], jax.Array]


def in_batches(
    function: BatchFunction,
    params: Params,
    shared: Any,
    rows: Any,
    *,
    num: int,
    batch_size: int | None = None,
    progress: bool | None = None,
    block: tuple[int, int] | None = None,
) -> Iterator[Any]:
    """Checks its arguments at once, and returns an iterator over the batches of `num` results.

    `rows` is a pytree of arrays with a row for each image. The images have the model's size, or are
    blocks of a picture. Inside `jit` or `pmap`, the caller owns the layout, and there is one batch.
    """
    check_integer("num", num, 1, MAX_IMAGES)
    if batch_size is not None:
        check_integer("batch_size", batch_size, 1)

    def rows_at(indices: np.ndarray) -> Any:
        return jax.tree.map(lambda leaf: leaf[indices], rows)

    if is_under_jit() or is_traced(params, shared, rows_at(np.arange(1))):
        return iter([function(params, shared, jnp.arange(num), rows_at(np.arange(num)))])

    size, mesh = _layout(math.prod(block or params.image_shape[:2]), num, batch_size)
    compiled = _compiled(mesh)
    arguments = jax.tree.map(
        lambda leaf: np.asarray(leaf, "f4") if type(leaf) in (int, float) else leaf,
        (params.weights, params.spec.without_record(), shared),
    )

    def batches() -> Iterator[np.ndarray]:
        placed = devices.place(arguments, devices.replicated(mesh))
        show = num > size if progress is None else progress
        unit = "block" if block else params.spec.units.noun.removesuffix("s")
        with progress_bar(show, total=num, desc="Sampling", unit=unit) as bar:
            for start in range(0, num, size):
                # The last batch repeats its last image, so that there is one shape to compile.
                indices = np.minimum(np.arange(start, start + size), num - 1).astype(np.int32)
                batch = devices.place((indices, rows_at(indices)), devices.by_batch(mesh))
                images = np.asarray(compiled(function, *placed, *batch))[: num - start]
                bar.update(len(images))
                yield images

    return batches()


def joined(batches: Iterator[Any]) -> jax.Array:
    parts = list(batches)
    return jnp.asarray(parts[0] if len(parts) == 1 else np.concatenate(parts))


def device_pixels() -> int:
    """Returns how many pixels one device should work on at a time."""
    return CPU_PIXELS if jax.default_backend() == "cpu" else ACCELERATOR_PIXELS


def _layout(pixels: int, num: int, batch_size: int | None) -> tuple[int, Mesh]:
    """Chooses a batch size and a mesh that shares it out evenly, with the least padding."""
    if batch_size is None:
        batch_size = max(device_pixels() // pixels, 1) * jax.device_count()
    size = math.ceil(num / math.ceil(num / batch_size))
    mesh = devices.make_mesh(size if jax.process_count() == 1 else None)
    return math.ceil(size / mesh.size) * mesh.size, mesh


@functools.cache
def _compiled(mesh: Mesh) -> Callable[..., jax.Array]:
    def call(function: BatchFunction, weights: Weights, spec: ModelSpec, *rest: Any) -> jax.Array:
        return function(Params(weights, spec), *rest)

    return jax.jit(
        call,
        static_argnums=0,
        out_shardings=devices.replicated(mesh),
        compiler_options=compiler_options(),
    )


def typed_key(key: Any) -> jax.Array:
    """Returns `key` in the form of `jax.random.key`, even if it came from `jax.random.PRNGKey`."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape in ((2,), (4,)):
        return jax.random.wrap_key_data(key)
    raise InputError(f"key must be one random key, such as jax.random.key(0); got {key!r}.")
