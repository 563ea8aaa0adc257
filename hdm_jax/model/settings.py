"""A sampler's settings: the caller's, else the model's, else the sampler's own."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from hdm_jax.diffusion.arrays import is_traced
from hdm_jax.diffusion.generation import Correction, clip_pixels
from hdm_jax.diffusion.guidance import Interval
from hdm_jax.diffusion.process import HeatProcess
from hdm_jax.diffusion.samplers import SAMPLERS, Sampler, Step, find_sampler, sampler_step
from hdm_jax.diffusion.samplers.ancestral import VARIANCES
from hdm_jax.diffusion.spacing import SPACINGS, sampling_steps
from hdm_jax.errors import InputError, check_choice, check_integer
from hdm_jax.model.params import ModelSpec
from hdm_jax.spelling import spell

SAMPLER_DEFAULTS = {
    name: (find_sampler(name).steps, find_sampler(name).spacing) for name in SAMPLERS
}


class Settings(NamedTuple):
    sampler: str | Sampler
    steps: int
    spacing: str
    eta: float
    variance: str
    clip: bool

    @property
    def resolved(self) -> Sampler:
        return find_sampler(self.sampler, self.eta, self.variance)

    @property
    def step(self) -> Step | Sampler:
        return sampler_step(self.sampler, self.eta, self.variance)

    @property
    def correction(self) -> Correction | None:
        return clip_pixels if self.clip else None

    def visits(self, process: HeatProcess, start: int) -> jax.Array:
        """The steps from n = `start`, of which there can be no more than that."""
        return sampling_steps(process, min(self.steps, start), self.spacing, start)


def sampler_settings(
    spec: ModelSpec,
    sampler: str | Sampler | None = None,
    steps: int | None = None,
    spacing: str | None = None,
    eta: float = 0.0,
    variance: str | None = None,
    clip: bool | None = None,
) -> Settings:
    """With `spec` alone, this checks the `sample` fields of its config."""
    stored, N = spec.config.sample, spec.process.num_steps
    checked_interval(stored.guidance_interval)
    sampler = stored.sampler if sampler is None else sampler
    check_choice("variance", stored.variance, VARIANCES)
    if variance is None:
        variance = stored.variance if sampler == "ddpm" else "posterior"
    clip = stored.clip if clip is None else clip
    found = find_sampler(sampler, eta, variance)
    if sampler == stored.sampler:
        steps = stored.steps if steps is None else steps
        spacing = stored.spacing if spacing is None else spacing
    steps = min(found.steps, N) if steps is None else steps
    spacing = found.spacing if spacing is None else spacing
    check_integer("steps", steps, 1, N)
    check_choice("spacing", spacing, SPACINGS)
    return Settings(sampler, int(steps), spacing, float(eta), variance, bool(clip))


def checked_interval(interval: Any) -> Interval | None:
    """A `guidance_interval` as a pair. None stands for every noise level."""
    if interval is None:
        return None
    if is_traced(interval):
        low, high = interval
        return low, high
    try:
        ends = np.asarray(interval)
    except ValueError:
        ends = np.array([])
    if not (ends.shape == (2,) and ends.dtype.kind in "iuf" and 0 <= ends[0] < ends[1]):
        raise InputError(
            f"{spell('guidance_interval')} must be the lowest and the highest noise level σ to "
            f"guide, with 0 ≤ lowest < highest, as in {spell('guidance_interval', (0.3, 5))}; got "
            f"{interval!r}."
        )
    low, high = map(float, ends)
    return None if (low, high) == (0, math.inf) else (low, high)
