"""DDPM's samplers, one to a file. Each is a pure step in the coordinates vₙ = Hᴺ⁻ⁿuₙ."""

import functools

from hdm_jax.diffusion.samplers.ancestral import VARIANCES, ancestral_step
from hdm_jax.diffusion.samplers.ddim import ddim_step
from hdm_jax.diffusion.samplers.dpm_solver import dpm_solver_step
from hdm_jax.diffusion.samplers.step import Estimate, Step
from hdm_jax.errors import InputError, check_choice, check_number

__all__ = ["SAMPLERS", "Estimate", "Step", "sampler_step"]

SAMPLERS = ("ddpm", "ddim", "dpm++")


def sampler_step(sampler: str, eta: float = 0.0, variance: str = "posterior") -> Step:
    """The step of the named sampler. `eta` belongs to "ddim", and `variance` to "ddpm"."""
    check_choice("sampler", sampler, SAMPLERS)
    check_number("eta", eta, 0, 1)
    check_choice("variance", variance, VARIANCES)
    if eta and sampler != "ddim":
        raise InputError(f"eta applies to the ddim sampler only; got sampler {sampler!r}.")
    if variance != "posterior" and sampler != "ddpm":
        raise InputError(f"variance applies to the ddpm sampler only; got sampler {sampler!r}.")
    steps: dict[str, Step] = {
        "ddpm": functools.partial(ancestral_step, variance=variance),
        "ddim": functools.partial(ddim_step, eta=eta),
        "dpm++": dpm_solver_step,
    }
    return steps[sampler]
