"""Which of the N steps a sampler visits."""

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.diffusion.process import HeatProcess
from hdm_jax.errors import check_choice, check_integer

SPACINGS = ("uniform", "quadratic", "logsnr", "tapered")


def sampling_steps(
    process: HeatProcess, steps: int, spacing: str, start: int | None = None
) -> jax.Array:
    """Exactly `steps` different values of n, falling from `start`, which defaults to N.

    >>> from hdm_jax import heat_operator, heat_process
    >>> sampling_steps(heat_process(heat_operator((2, 2))), 5, "quadratic").tolist()
    [1000, 640, 360, 160, 40]
    """
    start = process.num_steps if start is None else start
    check_integer("steps", steps, 1, start)
    check_choice("spacing", spacing, SPACINGS)
    rank = np.arange(1, steps + 1)
    if spacing in ("logsnr", "tapered"):
        every_n = jnp.arange(1, start + 1)
        log_nsr = -process.level(every_n).log_snr
        # Even steps in −σ^(−1/7) get shorter in log-SNR as they go, which offsets the overshoot of
        # a multistep sampler. They end where quadratic steps do.
        measure = log_nsr if spacing == "logsnr" else -jnp.exp(-log_nsr / 14)
        last = 1 if spacing == "logsnr" else max(round(start / steps**2), 1)
        targets = jnp.linspace(measure[-1], measure[last - 1], steps)[::-1]
        ideal = jnp.interp(targets, measure, every_n)
    else:
        ideal = jnp.asarray(start * (rank / steps) ** (2 if spacing == "quadratic" else 1))
    # Where rounding makes steps collide, push them apart: n − rank must never fall.
    slack = jax.lax.cummax(jnp.round(ideal).astype(jnp.int32) - rank)
    return (jnp.clip(slack, 0, start - steps) + rank)[::-1]
