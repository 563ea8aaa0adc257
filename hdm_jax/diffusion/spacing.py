"""Which of the N steps a sampler visits."""

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.diffusion.process import HeatProcess
from hdm_jax.errors import check_choice, check_integer

SPACINGS = ("uniform", "quadratic", "logsnr")


def sampling_steps(process: HeatProcess, steps: int, spacing: str) -> jax.Array:
    """Exactly `steps` different values of n, falling from N.

    >>> from hdm_jax import heat_operator, heat_process
    >>> sampling_steps(heat_process(heat_operator((2, 2))), 5, "quadratic").tolist()
    [1000, 640, 360, 160, 40]
    """
    N = process.num_steps
    check_integer("steps", steps, 1, N)
    check_choice("spacing", spacing, SPACINGS)
    rank = np.arange(1, steps + 1)
    if spacing == "logsnr":
        every_n = jnp.arange(1, N + 1)
        log_nsr = -process.level(every_n).log_snr
        ideal = jnp.interp(jnp.linspace(log_nsr[-1], log_nsr[0], steps)[::-1], log_nsr, every_n)
    else:
        ideal = jnp.asarray(N * (rank / steps) ** (2 if spacing == "quadratic" else 1))
    # Where rounding makes steps collide, push them apart: n − rank must never fall.
    slack = jax.lax.cummax(jnp.round(ideal).astype(jnp.int32) - rank)
    return (jnp.clip(slack, 0, N - steps) + rank)[::-1]
