"""A sampler of your own, used wherever the built-in ones are. Writes `own_sampler.png`.

This one is the two-step Adams–Bashforth method. In the variables x = v/√ᾱ and σ = √((1−ᾱ)/ᾱ),
sampling solves dx/dσ = ê. DDIM takes ê as constant over a step. We extend the line through the last
two, so the sampler needs state. Like every sampler, it knows nothing of heat.
"""

import jax
import jax.numpy as jnp

import hdm_jax
from hdm_jax import Estimate, Level, Sampler

State = tuple[jax.Array, jax.Array]  # The last ê, and its σ.


def init(v: jax.Array, level: Level) -> State:
    # From infinitely far away, the first line is flat.
    return jnp.zeros_like(v), jnp.array(jnp.inf)


def step(
    v: jax.Array, estimate: Estimate, state: State, to: Level, z: jax.Array
) -> tuple[jax.Array, State]:
    (v0, now), (last_noise, last_sigma) = estimate, state
    noise, sigma = (v - now.signal * v0) / now.noise, now.sigma
    length = to.sigma - sigma
    slope = (noise - last_noise) / (sigma - last_sigma)
    x = v / now.signal + length * (noise + slope * length / 2)
    return to.signal * x, (noise, sigma)


ADAMS = Sampler(step, init, steps=12, spacing="quadratic")

if __name__ == "__main__":
    params = hdm_jax.load("fashion_mnist")
    images = hdm_jax.sample(params, jax.random.key(0), labels=params.class_names, sampler=ADAMS)
    hdm_jax.image_grid(images, columns=5).save("own_sampler.png")
    print("Saved own_sampler.png")
