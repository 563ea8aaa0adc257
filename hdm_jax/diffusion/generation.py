"""The scan that drives every sampler.

Multiply Eq. 13 by Hᴺ⁻ⁿ, and vₙ = Hᴺ⁻ⁿuₙ is a plain DDPM process on the blurred image Hᴺu₀:

    vₙ = √ᾱₙ Hᴺu₀ + √(1−ᾱₙ) e.

So samplers step in v and know nothing of heat. It enters only here: the network sees
uₙ = Hⁿ⁻ᴺvₙ, and clipping, which does not commute with H, is done on û₀ = H⁻ᴺv̂₀.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from hdm_jax.diffusion.arrays import image_keys, image_noise
from hdm_jax.diffusion.operator import apply_heat
from hdm_jax.diffusion.process import HeatProcess
from hdm_jax.diffusion.samplers import Estimate, sampler_step
from hdm_jax.diffusion.spacing import sampling_steps
from hdm_jax.errors import InputError

# (uₙ, n) → ê. Samplers pass a scalar n.
Denoiser = Callable[[jax.Array, jax.Array], jax.Array]
# v, and the latest clean estimate in both coordinates: v̂₀ and û₀.
_Carry = tuple[jax.Array, Estimate, jax.Array]


def generate(
    process: HeatProcess,
    denoiser: Denoiser,
    key: jax.Array,
    shape: tuple[int, ...],
    sampler: str = "ddpm",
    steps: int | None = None,
    clip: bool = True,
    *,
    spacing: str = "quadratic",
    eta: float = 0.0,
    variance: str = "posterior",
    indices: ArrayLike | None = None,
    trajectory: bool = False,
) -> jax.Array:
    """Draws images of `shape` = (batch, height, width, channels). The defaults are Algorithm 2.

    Args:
      denoiser: Maps uₙ and the scalar n to the predicted noise ê.
      sampler: "ddpm", "ddim" or "dpm++".
      steps: The number of calls to `denoiser`, from 1 to N. The default is N.
      clip: Whether to clip each estimate û₀ to [-1, 1].
      spacing: Where the steps fall: "uniform", "quadratic" or "logsnr".
      eta: DDIM's share of fresh noise, from 0 to 1.
      variance: Of the "ddpm" sampler: "posterior" for β̃ₙ, or "beta" for βₙ.
      indices: A number for each image, by default 0, 1, …. An image depends on this and `key` only.
      trajectory: Return every uₙ that the denoiser saw and then u₀, along a new first axis.
    """
    if len(shape) != 4:
        raise InputError(f"shape must be (batch, height, width, channels); got {shape}.")
    H, N = process.H, process.num_steps
    step = sampler_step(sampler, eta, variance)
    visits = sampling_steps(process, N if steps is None else steps, spacing)
    keys = image_keys(key, jnp.arange(shape[0]) if indices is None else indices)

    def advance(carry: _Carry, move: tuple[jax.Array, ...]) -> tuple[_Carry, jax.Array | None]:
        (v, previous, _), (n, next_n) = carry, move
        now, u_n = process.level(n), apply_heat(H, v, n - N)
        v0 = (v - now.noise * denoiser(u_n, n)) / now.signal
        u0 = apply_heat(H, v0, -N)
        if clip:
            u0 = u0.clip(-1, 1)
            v0 = apply_heat(H, u0, N)
        estimate, z = Estimate(v0, now), image_noise(keys, n, v.shape[1:])
        v = step(v, estimate, previous, process.level(next_n), z)
        return (v, estimate, u0), u_n if trajectory else None

    v_N = image_noise(keys, 0, tuple(shape[1:]))
    start = (v_N, Estimate(v_N, process.level(N)), v_N)  # There is no estimate yet.
    (_, _, u0), path = jax.lax.scan(advance, start, (visits, jnp.append(visits[1:], 0)))
    return u0 if path is None else jnp.concatenate([path, u0[None]])
