"""A sampler's settings: the caller's, else the model's, else the measured defaults."""

from typing import NamedTuple

from hdm_jax.diffusion.samplers import Step, sampler_step
from hdm_jax.diffusion.spacing import SPACINGS
from hdm_jax.errors import check_choice, check_integer
from hdm_jax.model.params import ModelSpec

# Steps and spacing, chosen by `benchmarks/samplers.py`.
SAMPLER_DEFAULTS = {
    "ddpm": (1000, "quadratic"),
    "ddim": (50, "uniform"),
    "dpm++": (20, "logsnr"),
}


class Settings(NamedTuple):
    sampler: str
    steps: int
    spacing: str
    eta: float
    variance: str
    clip: bool

    @property
    def step(self) -> Step:
        return sampler_step(self.sampler, self.eta, self.variance)


def sampler_settings(
    spec: ModelSpec,
    sampler: str | None = None,
    steps: int | None = None,
    spacing: str | None = None,
    eta: float = 0.0,
    variance: str = "posterior",
    clip: bool = True,
) -> Settings:
    stored, N = spec.config.sample, spec.process.num_steps
    sampler = stored.sampler if sampler is None else sampler
    sampler_step(sampler, eta, variance)
    default_steps, default_spacing = SAMPLER_DEFAULTS[sampler]
    if sampler == stored.sampler:
        steps = stored.steps if steps is None else steps
        spacing = stored.spacing if spacing is None else spacing
    steps = min(default_steps, N) if steps is None else steps
    spacing = default_spacing if spacing is None else spacing
    check_integer("steps", steps, 1, N)
    check_choice("spacing", spacing, SPACINGS)
    return Settings(sampler, int(steps), spacing, float(eta), variance, bool(clip))
