"""DDPM's samplers, one to a file. Each is a pure step in the coordinates vₙ = Hᴺ⁻ⁿuₙ."""

from hdm_jax.diffusion.samplers.ancestral import VARIANCES, ancestral
from hdm_jax.diffusion.samplers.ddim import ddim
from hdm_jax.diffusion.samplers.dpm_solver import DPM_SOLVER
from hdm_jax.diffusion.samplers.dpm_solver_sde import DPM_SOLVER_SDE
from hdm_jax.diffusion.samplers.step import Estimate, RememberingStep, Sampler, Step, as_sampler
from hdm_jax.diffusion.samplers.unipc import UNIPC
from hdm_jax.errors import InputError, check_choice, check_number
from hdm_jax.spelling import spell

__all__ = ["SAMPLERS", "Estimate", "Sampler", "Step", "as_sampler", "find_sampler", "sampler_step"]


def _named(eta: float = 0.0, variance: str = "posterior") -> dict[str, Sampler]:
    return {
        "ddpm": ancestral(variance),
        "ddim": ddim(eta),
        "dpm++": DPM_SOLVER,
        "dpm++sde": DPM_SOLVER_SDE,
        "unipc": UNIPC,
    }


SAMPLERS = tuple(_named())


def find_sampler(sampler: str | Sampler, eta: float = 0.0, variance: str = "posterior") -> Sampler:
    """The sampler of a name, or the caller's own. `eta` is "ddim"'s, and `variance` "ddpm"'s."""
    is_own = isinstance(sampler, Sampler)
    if callable(sampler):
        raise InputError("sampler must be a name or a Sampler. Wrap the step in hdm_jax.Sampler.")
    if not is_own:
        check_choice("sampler", sampler, SAMPLERS)
    check_number("eta", eta, 0, 1)
    check_choice("variance", variance, VARIANCES)
    for option, is_set, owner in [
        ("eta", eta, "ddim"),
        ("variance", variance != "posterior", "ddpm"),
    ]:
        if is_set and sampler != owner:
            raise InputError(
                f"{spell(option)} applies to the {owner} sampler only"
                + ("" if is_own else f"; got sampler {sampler!r}")
                + f". Leave it out, or give {spell('sampler', owner)}."
            )
    return sampler if isinstance(sampler, Sampler) else _named(eta, variance)[sampler]


def sampler_step(
    sampler: str | Sampler, eta: float = 0.0, variance: str = "posterior"
) -> Step | Sampler:
    """A sampler's plain `Step`. One with more state comes back whole, as `run_sampler` takes it."""
    found = find_sampler(sampler, eta, variance)
    return found.step.plain if isinstance(found.step, RememberingStep) else found
