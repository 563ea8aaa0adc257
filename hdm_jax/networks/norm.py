"""Normalisation, arranged to pass over the activations as few times as possible."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from hdm_jax.networks import cpu

EPSILON = 1e-6


class GroupNorm(nn.Module):
    """`nn.GroupNorm` as one scale and shift per channel, computed in float32.

    Pixels are summed first and channels grouped afterwards, so that every large operation runs
    along whole, contiguous rows of channels.
    """

    groups: int
    epsilon: float = EPSILON

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        batch, _, _, features = x.shape
        scale = self.param("scale", nn.initializers.ones, (features,))
        bias = self.param("bias", nn.initializers.zeros, (features,))

        def group_mean(values: jax.Array) -> jax.Array:
            means = values.mean(axis=(1, 2)).reshape(batch, self.groups, -1).mean(axis=-1)
            return means.repeat(features // self.groups, axis=-1)[:, None, None]

        y = x.astype(jnp.float32)
        mean = group_mean(y)
        variance = jnp.maximum(group_mean(y * y) - mean**2, 0)
        gain = scale * jax.lax.rsqrt(variance + self.epsilon)
        return (y * cpu.apart(gain) + cpu.apart(bias - mean * gain)).astype(x.dtype)


class PixelNorm(nn.Module):
    """`nn.LayerNorm` over the channels of each pixel, computed in float32."""

    epsilon: float = EPSILON

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        scale = self.param("scale", nn.initializers.ones, x.shape[-1:])
        bias = self.param("bias", nn.initializers.zeros, x.shape[-1:])
        y = x.astype(jnp.float32)
        mean = y.mean(axis=-1, keepdims=True)
        variance = jnp.maximum((y * y).mean(axis=-1, keepdims=True) - mean**2, 0)
        return ((y - mean) * jax.lax.rsqrt(variance + self.epsilon) * scale + bias).astype(x.dtype)


def norm_layer(groups: int, epsilon: float, local: bool, name: str) -> nn.Module:
    """Returns a group norm, or if `local` a norm that does not pool over pixels."""
    return PixelNorm(epsilon, name=name) if local else GroupNorm(groups, epsilon, name=name)
