"""Drawing fields from their posterior under a measurement m = Bx + τz.

A draw u from the prior becomes one from the posterior by a Kalman update, in which it sees the
measurement with noise of its own:

    u + CBᵀ(BCBᵀ + τ²)⁻¹(m + τz′ − Bu).

That is exact for a Gaussian of covariance C. For any other prior, and any C, the members' spread
still equals the error of their mean. But the update is linear, so it blurs texture and crosses
bounds. A short run of the sampler mends that. In it, the same update holds each estimate û₀ to the
measurement, with the covariance that the noise leaves (Song et al., 2023).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from hdm_jax.diffusion.arrays import Keys, image_noise
from hdm_jax.diffusion.editing import noise_and_denoise
from hdm_jax.diffusion.gaussian import Gaussian
from hdm_jax.diffusion.generation import Correction, Denoiser, estimate_clean
from hdm_jax.diffusion.operator import apply_heat
from hdm_jax.diffusion.process import HeatProcess
from hdm_jax.diffusion.samplers import Sampler
from hdm_jax.diffusion.spectrum import Spectrum

# The short run starts where the noise is this multiple of a cell's deviation. From lower down, the
# network has no room to build texture.
RESTART = 4.0
# These shares of the noise level are added to τ, at the start and in the run, so that conjugate
# gradients converge. The noise that follows hides what they leave unmet.
FIRST_NUGGET, NUGGET = 0.025, 0.01
MAX_ITERATIONS, TOLERANCE = 100, 1e-3
# A nonlinear transform is replaced by its secant over u ± SECANT, in a few Gauss–Newton steps.
SECANT, NEWTON_STEPS = 0.25, 4
# The longest step in u, the least slope as a share of the usual, and a u beyond every bound.
LONGEST, LEAST_SLOPE, FAR = 0.5, 0.01, 20.0

# A function of a batch of fields, such as B, or the product with a covariance C.
Map = Callable[[jax.Array], jax.Array]
# σ → the covariance of u₀ once it has been seen with that noise. At σ = ∞ it is the prior's, C.
Covariance = Callable[[Any], Map]


class Measurement(NamedTuple):
    """What is known of a batch of fields.

    Attributes:
      values: m, as `(batch, ·, ·, ·)`, with NaN where nothing was measured.
      noise: τ, for each value of one field.
      B: A linear function from a batch of fields x to their values.
      least_gain: The size of each value's response to u, where a constant u understates it.
      decode: The rising function that takes each cell from the model's u to the x that is measured.
      encode: Its inverse, which is given only if it is not linear.
    """

    values: jax.Array
    noise: Any
    B: Map
    least_gain: Any = 0.0
    decode: Map = jnp.asarray
    encode: Map | None = None


def draw_posterior(
    gaussian: Gaussian,
    denoiser: Denoiser,
    sampler: Sampler,
    keys: Keys,
    prior: jax.Array,
    measurement: Measurement,
    covariance: Covariance,
    timesteps: jax.Array,
    correct: Correction | None = None,
) -> jax.Array:
    """Turns a batch of draws from the `prior`, which did not use `keys`, into the posterior's."""
    process, m = gaussian.process, measurement

    def agree(u0: jax.Array, sigma: jax.Array) -> jax.Array:
        u0 = u0 if correct is None else correct(u0)
        return kalman_update(u0, m, covariance(sigma), NUGGET * sigma)

    def guided(u_n: jax.Array, n: jax.Array) -> jax.Array:
        now, v = process.level(n), apply_heat(process.H, u_n, process.num_steps - n)
        estimate, _ = estimate_clean(process, denoiser, v, n, lambda u0: agree(u0, now.sigma))
        return (v - now.signal * estimate.v0) / now.noise

    first, last = process.level(timesteps[0]).sigma, process.level(timesteps[-1]).sigma
    # Draw 0 is the run's first noise, and draws 1 to N are the sampler's.
    own_noise = m.noise * image_noise(keys, process.num_steps + 1, m.values.shape[1:])
    perturbed = m._replace(values=m.values + own_noise)
    start = kalman_update(prior, perturbed, covariance(jnp.inf), FIRST_NUGGET * first)
    u0 = noise_and_denoise(process, guided, sampler, keys, start, timesteps, None)
    return agree(u0, last)


def restart_step(process: HeatProcess, spectrum: Spectrum) -> int:
    """Returns the n from which the short run starts."""
    variances = np.expm1(-np.asarray(process.log_alpha_bars)[1:])
    return max(int((variances <= RESTART**2 * spectrum.power.mean()).sum()), 1)


def kalman_update(u: jax.Array, measurement: Measurement, C: Map, nugget: Any) -> jax.Array:
    """Moves each u by CJᵀ(JCJᵀ + τ²)⁻¹(m − Bx), where J is the derivative of Bx by u.

    Conjugate gradients solve the system, so no matrix is formed, however much was measured.
    """
    values, noise, B, least_gain, decode, encode = measurement

    def secant(u: jax.Array, reach: float) -> jax.Array:
        return (decode(u + reach) - decode(u - reach)) / (2 * reach)

    def newton_step(u: jax.Array, m: jax.Array) -> jax.Array:
        u, known, x = u[None], ~jnp.isnan(m), decode(u[None])
        # A cell that lies on a bound has no slope, and must still be able to leave it.
        slope = jnp.maximum(secant(u, SECANT), LEAST_SLOPE * secant(0 * u, 1.0))
        # Each value is taken in units of its response to u, as variables differ by powers of ten.
        gain = jnp.maximum(abs(B(slope)), least_gain)
        weight = jnp.where(known & (gain > 0), 1 / gain, 0)
        _, transpose = jax.vjp(lambda change: weight * B(slope * change), u)

        def system(w: jax.Array) -> jax.Array:
            seen = weight * B(slope * C(*transpose(w)))
            return seen + ((weight * noise) ** 2 + nugget**2) * w

        error = weight * jnp.where(known, m - B(x), 0)
        if encode:
            # Newton's steps would only come ever closer to a bound, and leave a dry block damp.
            ends = jnp.stack([B(decode(jnp.full_like(u, far))) for far in (-FAR, FAR)])
            is_on_bound = jnp.isclose(m, ends, atol=0).any(axis=0)
            error = (error + is_on_bound * SECANT * jnp.sign(error)).clip(-LONGEST, LONGEST)
        w, _ = jax.scipy.sparse.linalg.cg(system, error, tol=TOLERANCE, maxiter=MAX_ITERATIONS)
        change = C(*transpose(w))
        if encode:
            # Where the transform steepens, the step in u would overshoot the one meant for x.
            exact = abs(encode(x + slope * change) - u)
            change = change.clip(-exact, exact)
        return (u + change)[0]

    steps = NEWTON_STEPS if encode else 1
    with jax.default_matmul_precision("highest"):
        return jax.lax.fori_loop(0, steps, lambda _, u: jax.vmap(newton_step)(u, values), u)


def hybrid_covariance(gaussian: Gaussian, samples: jax.Array | None) -> Covariance:
    """Returns the covariance of the prior's `samples`, shrunk towards that of its spectrum.

    Samples know what a spectrum cannot, such as that coasts matter, but a few hundred of them see
    patterns that are not there. Ledoit and Wolf's (2004) rule weighs the one against the other.
    """
    spectrum = gaussian.spectrum
    if samples is None:
        samples, share = jnp.zeros((1, *spectrum.mean.shape[-3:])), jnp.ones(())
    else:
        samples = (samples - samples.mean(axis=0)) / len(samples) ** 0.5
        share = _shrinkage(spectrum, samples)
    # In modes, C = S + XᵀX, and the noise has the diagonal covariance N.
    S, X = share * spectrum.power, jnp.sqrt(1 - share) * spectrum.to_modes(samples)

    @jax.default_matmul_precision("highest")
    def seen_with(sigma: Any) -> Map:
        # By Woodbury's identity, (C⁻¹ + N⁻¹)⁻¹ is again a diagonal plus some YᵀY.
        N = (sigma * gaussian.gains) ** 2
        left, Z = 1 / (1 + S / N), (X / jnp.sqrt(S + N)).reshape(len(X), -1)
        factor = jnp.linalg.cholesky(jnp.eye(len(X)) + Z @ Z.T)
        Y = solve_triangular(factor, (left * X).reshape(Z.shape), lower=True)

        def times(u: jax.Array) -> jax.Array:
            modes = spectrum.to_modes(u)
            sampled = modes.reshape(len(u), -1) @ Y.T @ Y
            return spectrum.from_modes(left * S * modes + sampled.reshape(modes.shape))

        return times

    return seen_with


def _shrinkage(spectrum: Spectrum, X: jax.Array) -> jax.Array:
    """Returns the share of ‖S − I‖² that is chance, where S is XᵀX in whitened modes."""
    Z = (spectrum.to_modes(X) / jnp.sqrt(spectrum.power)).reshape(len(X), -1)
    gram = Z @ Z.T
    size = (gram**2).sum()
    chance = (gram.diagonal() ** 2).sum() - size / len(X)
    return jnp.minimum(chance / (size - 2 * gram.trace() + Z.shape[1]), 1)
