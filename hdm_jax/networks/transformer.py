"""A diffusion transformer on patches.

It follows DiT (Peebles and Xie, 2023) in steering each block by a shift, a scale and a gate, and
JiT (Li and He, 2025) in its RMS norms, gated MLP and rotary positions. All blocks share one
projection of the step and the class, and each adds an offset of its own.
"""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from hdm_jax.networks.layers import Dense, attend, embed_context, sinusoids, zeros
from hdm_jax.networks.patches import from_patches, to_patches

STEP_FEATURES = 64


class Transformer(nn.Module):
    """Maps images `(batch, height, width, channels)`, of any size, to images of the same size.

    Attributes:
      channels: Features of each token.
      blocks: Blocks of attention and MLP.
      heads: Attention heads. Each needs a multiple of 4 features.
      patch: The side of the square of pixels that makes a token.
      num_classes: 0 for an unconditional network. The label `num_classes` means "no class".
      dtype: Type of the activations. Weights, norms and the result are always float32.
      remat: Recompute each block in the backward pass instead of storing its activations.
      cudnn_attention: Ask for cuDNN's flash kernel instead of leaving attention to XLA.
      out_channels: Channels of the result. None means as many as the input has.
    """

    channels: int = 768
    blocks: int = 12
    heads: int = 12
    patch: int = 16
    dropout: float = 0.0
    num_classes: int = 0
    dtype: str = "float32"
    remat: bool = False
    cudnn_attention: bool = False
    out_channels: int | None = None

    @nn.compact
    def __call__(
        self, x: jax.Array, n: jax.Array, labels: jax.Array | None = None, train: bool = False
    ) -> jax.Array:
        dtype, width = jnp.dtype(self.dtype), self.channels
        # The root spreads out the first steps, where the noise level changes fastest.
        step = sinusoids(jnp.sqrt(jnp.atleast_1d(n)), STEP_FEATURES, slowest=0.02)
        context = embed_context(step, labels, width, self.num_classes)
        steering = Dense(6 * width, kernel_init=zeros, name="steering")(context)[:, None]

        grid = to_patches(x, self.patch)
        batch, rows, columns, values = grid.shape
        places = _angles(rows, columns, width // 2)
        h = Dense(width, dtype=dtype, name="input")(grid.reshape(batch, -1, values))
        h += jnp.asarray(np.concatenate([np.sin(places), np.cos(places)], axis=-1) / 4, dtype)

        rotary = jnp.asarray(_angles(rows, columns, width // self.heads // 2))
        block = nn.remat(Block, static_argnums=(4,)) if self.remat else Block
        for i in range(self.blocks):
            layer = block(self.heads, self.dropout, dtype, self.cudnn_attention, name=f"block{i}")
            h = layer(h, steering, rotary, train)

        last = Dense(2 * width, kernel_init=zeros, name="output_steering")(context)[:, None]
        h = _modulate(h, *jnp.split(last, 2, axis=-1))
        values = self.patch**2 * (self.out_channels or x.shape[-1])
        h = Dense(values, kernel_init=zeros, dtype=dtype, name="output")(h)
        grid = h.reshape(batch, rows, columns, values)
        return from_patches(grid, self.patch, x.shape).astype(jnp.float32)

    @property
    def head_features(self) -> list[int]:
        return [self.channels // self.heads]


class Block(nn.Module):
    heads: int
    dropout: float
    dtype: DTypeLike
    cudnn: bool

    @nn.compact
    def __call__(
        self, x: jax.Array, steering: jax.Array, rotary: jax.Array, train: bool
    ) -> jax.Array:
        batch, tokens, width = x.shape
        dense = functools.partial(Dense, use_bias=False, dtype=self.dtype)
        offset = self.param("offset", zeros, (6 * width,))
        shift1, scale1, gate1, shift2, scale2, gate2 = jnp.split(steering + offset, 6, axis=-1)

        h = _modulate(x, shift1, scale1)
        query, key, value = (
            dense(width, name=name)(h).reshape(batch, tokens, self.heads, -1)
            for name in ("query", "key", "value")
        )
        query, key = (_rotate(_unit_rms(each), rotary).astype(x.dtype) for each in (query, key))
        h = attend(query, key, value, self.cudnn).reshape(x.shape)
        x += (1 + gate1).astype(x.dtype) * dense(width, kernel_init=zeros, name="out")(h)

        h, hidden = _modulate(x, shift2, scale2), 16 * max(round(width / 6), 1)
        h = nn.silu(dense(hidden, name="gate")(h)) * dense(hidden, name="up")(h)
        h = nn.Dropout(self.dropout, deterministic=not train)(h)
        return x + (1 + gate2).astype(x.dtype) * dense(width, kernel_init=zeros, name="down")(h)


def _unit_rms(x: jax.Array) -> jax.Array:
    x = x.astype(jnp.float32)
    return x * jax.lax.rsqrt(jnp.mean(x * x, axis=-1, keepdims=True) + 1e-6)


def _modulate(x: jax.Array, shift: jax.Array, scale: jax.Array) -> jax.Array:
    return (_unit_rms(x) * (1 + scale) + shift).astype(x.dtype)


def _angles(rows: int, columns: int, count: int) -> np.ndarray:
    """Returns `count` angles for each token: half grow with its row, and half with its column."""
    frequencies = np.geomspace(np.pi / 2, np.pi / 64, count // 2)
    places = np.indices((rows, columns)).reshape(2, -1).T
    return (places[..., None] * frequencies).reshape(rows * columns, count).astype(np.float32)


def _rotate(x: jax.Array, angles: jax.Array) -> jax.Array:
    cos, sin = jnp.cos(angles)[:, None], jnp.sin(angles)[:, None]
    first, second = jnp.split(x, 2, axis=-1)
    return jnp.concatenate([first * cos - second * sin, first * sin + second * cos], axis=-1)
