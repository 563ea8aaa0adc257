"""What the networks do differently on a CPU. Nothing here reaches a GPU or a TPU.

`lax.platform_dependent` cannot make the choice: inside its branches, XLA's CPU convolution
gradients are ten times slower.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from hdm_jax.networks.padding import NOT_PERIODIC, Padding, Periodic, wrap


def in_use() -> bool:
    return jax.default_backend() == "cpu"


def apart(x: jax.Array) -> jax.Array:
    """Has a small array computed first. Fused into a large loop, it would stop that vectorising."""
    return _barrier(x) if in_use() else x


def unfused(product: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Keeps a product's input, and in the backward pass its cotangent, out of fused loops.

    A weight gradient needs both transposed. XLA would fuse their whole history, norm, activation
    and dropout's generator included, into that transposition, and compute it again one element at
    a time. It respects these barriers only after `tune_cpu`.
    """

    def separated(x: jax.Array, *args: Any, **options: Any) -> jax.Array:
        if not in_use():
            return product(x, *args, **options)
        return _barrier(product(_barrier(x), *args, **options))

    return separated


def attend(query: jax.Array, key: jax.Array, value: jax.Array) -> jax.Array:
    """Computes `jax.nn.dot_product_attention` with its products unfused, which is faster."""
    scaled = query * query.shape[-1] ** -0.5
    query, key, value = (_barrier(x.swapaxes(1, 2)) for x in (scaled, key, value))
    logits = _barrier(jnp.matmul(query, key.mT, preferred_element_type=jnp.float32))
    weights = _barrier(jnp.exp(logits - jax.lax.stop_gradient(logits.max(axis=-1, keepdims=True))))
    # Dividing after the product spares the backward pass two sweeps over the weights.
    mixed = _barrier(weights.astype(value.dtype) @ value) / weights.sum(axis=-1, keepdims=True)
    return mixed.astype(value.dtype).swapaxes(1, 2)


def suits_winograd(height: int, features: int) -> bool:
    """Says whether Winograd pays: smaller layers gain no time, and larger take too much memory."""
    return 16 <= height <= 64 and 32 <= features <= 256 and height % 4 == 0 and in_use()


@functools.partial(jax.jit, static_argnames="periodic")
def winograd_convolve(
    x: jax.Array, kernel: jax.Array, periodic: Periodic = NOT_PERIODIC
) -> jax.Array:
    """Convolves by Winograd's F(4, 3): four output rows from six 1×3 convolutions, not twelve.

    The rows and the kernel are read as polynomials, evaluated at 0, ±1, ±2 and ∞, multiplied, and
    interpolated back (Lavin and Gray, 2016). The height must be a multiple of 4. The interpolation
    magnifies rounding errors, so all of it is in float32.
    """
    batch, height, width, features = x.shape
    x, padding = wrap(x, ((0, 0), (1, 1)), (False, periodic[1]))
    tiles = _barrier(x.astype(jnp.float32)).reshape(batch, height // 4, 4, -1, features)
    r1, r2, r3, r4 = jnp.unstack(tiles, axis=2)
    r0, r5 = _shift_down(r4, 1, periodic[0]), _shift_down(r1, -1, periodic[0])
    k0, k1, k2 = jnp.split(kernel, 3)
    rows = [
        4 * r0 - 5 * r2 + r4,
        *_sum_and_difference(r4 - 4 * r2, r3 - 4 * r1),
        *_sum_and_difference(r4 - r2, 2 * (r3 - r1)),
        4 * r1 - 5 * r3 + r5,
    ]
    kernels = [
        k0 / 4,
        *_sum_and_difference((k0 + k2) / -6, k1 / -6),
        *_sum_and_difference(k0 / 24 + k2 / 6, k1 / 12),
        k2,
    ]
    p = [_convolve_rows(r, k, padding) for r, k in zip(rows, kernels, strict=True)]
    even1, odd1 = _sum_and_difference(p[1], p[2])
    even2, odd2 = _sum_and_difference(p[3], p[4])
    outputs = [p[0] + even1 + even2, odd1 + 2 * odd2, even1 + 4 * even2, odd1 + 8 * odd2 + p[5]]
    return _barrier(jnp.stack(outputs, axis=2)).reshape(batch, height, width, -1).astype(x.dtype)


def _convolve_rows(rows: jax.Array, kernel: jax.Array, padding: Padding) -> jax.Array:
    # Each row goes as an image, since the weight gradient's inner loop runs over the batch.
    images = rows.reshape(-1, 1, *rows.shape[2:])
    convolved = unfused(jax.lax.conv_general_dilated)(
        images, kernel, (1, 1), padding, dimension_numbers=("NHWC", "HWIO", "NHWC")
    )
    return convolved.reshape(*rows.shape[:2], *convolved.shape[2:])


def _shift_down(rows: jax.Array, by: int, wraps: bool) -> jax.Array:
    if wraps:
        return _barrier(jnp.roll(rows, by, axis=1))
    kept = (0, 0, 0)
    return _barrier(jax.lax.pad(rows, jnp.zeros((), rows.dtype), (kept, (by, -by, 0), kept, kept)))


def _barrier(x: jax.Array) -> jax.Array:
    return jax.lax.optimization_barrier(x)


def _sum_and_difference(a: jax.Array, b: jax.Array) -> Sequence[jax.Array]:
    return a + b, a - b
