"""3×3 convolutions that do less arithmetic than `nn.Conv`, with its weights and its results."""

import functools
from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

convolve = functools.partial(
    jax.lax.conv_general_dilated, window_strides=(1, 1), dimension_numbers=("NHWC", "HWIO", "NHWC")
)


class Conv(nn.Module):
    """A 3×3 convolution that keeps the size, or with `upsample` first doubles every pixel."""

    features: int
    dtype: DTypeLike
    kernel_init: nn.initializers.Initializer
    upsample: bool = False

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        kernel = self.param("kernel", self.kernel_init, (3, 3, x.shape[-1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        apply = upsample_convolve if self.upsample else convolve_3x3
        return apply(x.astype(self.dtype), kernel) + bias.astype(self.dtype)


def convolve_3x3(x: jax.Array, kernel: jax.Array) -> jax.Array:
    if suits_winograd(height=x.shape[1], features=min(kernel.shape[2:])):
        return winograd_convolve(x, kernel)
    return convolve(x, kernel.astype(x.dtype), padding="SAME")


def suits_winograd(height: int, features: int) -> bool:
    """Below this range the transforms cost more than they save; above it, too much memory.

    On a GPU, cuDNN makes this choice itself. `lax.platform_dependent` cannot be used here: inside
    its branches, XLA's CPU convolution gradients are ten times slower.
    """
    in_range = 16 <= height <= 64 and 64 <= features <= 256
    return in_range and height % 4 == 0 and jax.default_backend() == "cpu"


@jax.jit
def winograd_convolve(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """Winograd's F(4, 3) down the rows: four output rows from six 1×3 convolutions, not twelve.

    The rows and the kernel are read as polynomials, evaluated at 0, ±1, ±2 and ∞, multiplied, and
    interpolated back (Lavin and Gray, 2016). The height must be a multiple of 4.
    """
    batch, height, width, _ = x.shape
    padded = jnp.pad(x.astype(jnp.float32), ((0, 0), (1, 1), (0, 0), (0, 0)))
    r0, r1, r2, r3, r4, r5 = (
        jax.lax.slice_in_dim(padded, i, i + height - 3, stride=4, axis=1) for i in range(6)
    )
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
    p = [convolve(r, k, padding="SAME") for r, k in zip(rows, kernels, strict=True)]
    even1, odd1 = _sum_and_difference(p[1], p[2])
    even2, odd2 = _sum_and_difference(p[3], p[4])
    outputs = [p[0] + even1 + even2, odd1 + 2 * odd2, even1 + 4 * even2, odd1 + 8 * odd2 + p[5]]
    return jnp.stack(outputs, axis=2).reshape(batch, height, width, -1).astype(x.dtype)


@jax.jit
def upsample_convolve(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """Convolves `x` as if each pixel were doubled both ways, with 4/9 of the multiplications.

    Two of the three rows under the kernel are copies of one row, so their weights can be added
    first. Each of the four output phases is then a 2×2 convolution of `x` itself.
    """

    def fold(weights: jax.Array, phase: int, axis: int) -> jax.Array:
        before, centre, after = jnp.unstack(weights, axis=axis)
        return jnp.stack([before + centre, after] if phase else [before, centre + after], axis)

    def phase(row: int, column: int) -> jax.Array:
        folded = fold(fold(kernel, row, axis=0), column, axis=1).astype(x.dtype)
        return convolve(x, folded, padding=((1 - row, row), (1 - column, column)))

    batch, height, width, _ = x.shape
    rows = [jnp.stack([phase(row, 0), phase(row, 1)], axis=3) for row in (0, 1)]
    return jnp.stack(rows, axis=2).reshape(batch, 2 * height, 2 * width, -1)


def _sum_and_difference(a: jax.Array, b: jax.Array) -> Sequence[jax.Array]:
    return a + b, a - b
