"""A sampler's settings: the caller's, else the model's, else the sampler's own."""

import math
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np

from hdm_jax.diffusion.arrays import is_traced
from hdm_jax.diffusion.gaussian import Gaussian
from hdm_jax.diffusion.generation import clip_pixels
from hdm_jax.diffusion.guidance import Interval
from hdm_jax.diffusion.samplers import Sampler, find_sampler
from hdm_jax.diffusion.samplers.ancestral import VARIANCES
from hdm_jax.diffusion.spacing import ALL_SPACINGS, sampling_steps, spectral_steps
from hdm_jax.errors import InputError, check_choice, check_integer, spell
from hdm_jax.model.options import Options
from hdm_jax.model.spec import ModelSpec


class Settings(NamedTuple):
    """The choices that are compiled in."""

    sampler: str | Sampler
    steps: int
    spacing: str
    eta: float
    variance: str
    clip: bool

    @property
    def needs_spectrum(self) -> bool:
        return "spectral" in (self.sampler, self.spacing)

    def timesteps(self, gaussian: Gaussian, start: int | None) -> jax.Array:
        """Returns the steps down from n = `start`, of which there can be no more than that."""
        steps = min(self.steps, start or self.steps)
        if self.spacing == "spectral":
            return spectral_steps(gaussian, steps, start)
        return sampling_steps(gaussian.process, steps, self.spacing, start)


def sampler_settings(spec: ModelSpec, **options: Unpack[Options]) -> Settings:
    """Resolves and checks the settings. With `spec` alone, those are the model's own."""
    sampler, steps, spacing = options.get("sampler"), options.get("steps"), options.get("spacing")
    eta, variance, clip = options.get("eta") or 0.0, options.get("variance"), options.get("clip")
    can_clip = spec.units.correction(True) is clip_pixels
    stored, N = spec.sampling, spec.process.num_steps
    checked_interval(stored.guidance_interval)
    sampler = stored.sampler if sampler is None else sampler
    check_choice("variance", stored.variance, VARIANCES)
    if variance is None:
        variance = stored.variance if sampler == "ddpm" else "posterior"
    if clip and not can_clip:
        raise InputError(
            f"This model's values have no bounds to clip to. Leave out {spell('clip')}."
        )
    clip = stored.clip and can_clip if clip is None else clip
    found = find_sampler(sampler, eta, variance)
    if sampler == stored.sampler:
        steps = stored.steps if steps is None else steps
        spacing = stored.spacing if spacing is None else spacing
    steps = min(found.steps, N) if steps is None else steps
    spacing = found.spacing if spacing is None else spacing
    check_integer("steps", steps, 1, N)
    check_choice("spacing", spacing, ALL_SPACINGS)
    return Settings(sampler, int(steps), spacing, float(eta), variance, bool(clip))


def checked_interval(interval: Any) -> Interval | None:
    """Returns a `guidance_interval` as a pair. None stands for every noise level."""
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
