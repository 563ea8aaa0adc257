"""DDPM's U-Net (Ho, Jain and Abbeel, 2020), with an optional class embedding."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp

from hdm_jax.networks.convolutions import Conv
from hdm_jax.networks.layers import (
    AttentionBlock,
    ResidualBlock,
    embed_context,
    glorot,
    step_embedding,
    zeros,
)
from hdm_jax.networks.norm import EPSILON, norm_layer
from hdm_jax.networks.padding import NOT_PERIODIC, Periodic, wrap
from hdm_jax.networks.patches import from_patches, to_patches


class UNet(nn.Module):
    """Maps images `(batch, height, width, channels)`, of any size, to images of the same size.

    The defaults are DDPM's for CIFAR-10.

    Attributes:
      channels: Features at the first level.
      multipliers: Features at each level, in units of `channels`. Each level halves the image.
      blocks: Residual blocks a level.
      attention_levels: Levels with self-attention, from 0. The middle has it too.
      num_classes: 0 for an unconditional network. The label `num_classes` means "no class".
      dtype: Type of the activations. Weights, norms and the result are always float32.
      remat: Recompute each block in the backward pass instead of storing its activations.
      cudnn_attention: Ask for cuDNN's flash kernel instead of leaving attention to XLA.
      patch: The side of the square of pixels that is folded into channels first.
      head_size: Features a head, in place of one number of `heads` for every level.
      downsample_padding: 0 pads below and to the right before halving, and 1 all round.
      frequency_shift: See `step_embedding`.
      out_channels: Channels of the result. None means as many as the input has.
      periodic: Whether convolutions wrap round the height, and the width. Rolling such an axis by
        a multiple of `patch * 2 ** (levels - 1)` rolls the result, if that stride divides it.
      local: Leave out all attention, and normalise each pixel alone, so that the result at a
        pixel depends only on its neighbourhood.
    """

    channels: int = 128
    multipliers: tuple[int, ...] = (1, 2, 2, 2)
    blocks: int = 2
    attention_levels: tuple[int, ...] = (1,)
    heads: int = 1
    groups: int = 32
    dropout: float = 0.1
    num_classes: int = 0
    dtype: str = "float32"
    remat: bool = False
    cudnn_attention: bool = False
    patch: int = 1
    head_size: int | None = None
    norm_epsilon: float = EPSILON
    downsample_padding: int = 0
    frequency_shift: int = 1
    out_channels: int | None = None
    periodic: Periodic = NOT_PERIODIC
    local: bool = False

    @nn.compact
    def __call__(
        self, x: jax.Array, n: jax.Array, labels: jax.Array | None = None, train: bool = False
    ) -> jax.Array:
        dtype, epsilon = jnp.dtype(self.dtype), self.norm_epsilon
        local, periodic = self.local, self.periodic
        conv = functools.partial(Conv, dtype=dtype, kernel_init=glorot, periodic=periodic)
        residual = nn.remat(ResidualBlock, static_argnums=(3,)) if self.remat else ResidualBlock
        attention = nn.remat(AttentionBlock) if self.remat else AttentionBlock
        context = self.embed(jnp.atleast_1d(n), labels)

        def block(h: jax.Array, level: int, name: str, attend: bool) -> jax.Array:
            features = self.channels * self.multipliers[level]
            settings = (self.groups, self.dropout, dtype, epsilon, local, periodic)
            h = residual(features, *settings, name=name)(h, context, train)
            if attend and not local:
                heads = features // self.head_size if self.head_size else self.heads
                cudnn, name = self.cudnn_attention, f"{name}_attention"
                h = attention(heads, self.groups, dtype, cudnn, epsilon, name=name)(h)
            return h

        def downsample(h: jax.Array, name: str) -> jax.Array:
            h, padding = wrap(h, ((self.downsample_padding, 1),) * 2, periodic)
            layer = nn.Conv(
                h.shape[-1], (3, 3), 2, padding, kernel_init=glorot, dtype=dtype, name=name
            )
            return layer(h)

        last = len(self.multipliers) - 1
        h = conv(self.channels, name="input")(to_patches(x, self.patch, 2**last, periodic))
        skips = [h]
        for level in range(last + 1):
            for i in range(self.blocks):
                h = block(h, level, f"down{level}_{i}", level in self.attention_levels)
                skips.append(h)
            if level < last:
                h = downsample(h, f"downsample{level}")
                skips.append(h)

        h = block(h, last, "middle_0", attend=True)
        h = block(h, last, "middle_1", attend=False)

        for level in range(last, -1, -1):
            for i in range(self.blocks + 1):
                h = jnp.concatenate([h, skips.pop()], axis=-1)
                h = block(h, level, f"up{level}_{i}", level in self.attention_levels)
            if level > 0:
                h = conv(h.shape[-1], upsample=True, name=f"upsample{level}")(h)

        h = nn.silu(norm_layer(self.groups, epsilon, local, "output_norm")(h))
        values = self.patch**2 * (self.out_channels or x.shape[-1])
        h = conv(values, kernel_init=zeros, name="output")(h)
        return from_patches(h, self.patch, x.shape).astype(jnp.float32)

    @nn.nowrap
    def embed(self, n: jax.Array, labels: jax.Array | None) -> jax.Array:
        """Returns the vector that tells every residual block the step and the class."""
        step = step_embedding(n, self.channels, self.frequency_shift)
        return embed_context(step, labels, 4 * self.channels, self.num_classes)

    @property
    def head_features(self) -> list[int]:
        """The features of an attention head, at each level that has attention."""
        levels = set() if self.local else {*self.attention_levels, len(self.multipliers) - 1}
        widths = [self.channels * self.multipliers[level] for level in levels]
        return [self.head_size or width // self.heads for width in widths]
