"""The loss on held-out images at fixed noise levels, beside that of the Wiener filter alone.

Each loss is ‖u₀ − û₀‖² in units of the error that the filter is expected to make at that level,
so it means the same for every preconditioning. The images and their noise never change.
"""

import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.data import Dataset
from hdm_jax.diffusion.arrays import image_keys, image_noise
from hdm_jax.diffusion.levels import MEAN_AT_32, default_mean, nearest_step, noise_scale
from hdm_jax.diffusion.losses import only_where
from hdm_jax.diffusion.preconditioning.wiener import Wiener
from hdm_jax.diffusion.process import diffuse
from hdm_jax.errors import spell
from hdm_jax.model.batching import in_batches, joined
from hdm_jax.model.cascades import stages
from hdm_jax.model.params import Params
from hdm_jax.model.spec import FIRST, ModelSpec
from hdm_jax.training.examples import Example, fixed_examples, spread_batch
from hdm_jax.training.stages import stage_batches

logger = logging.getLogger(__name__)

SIGMAS_AT_32 = (0.1, 0.3, 1.0, 3.0, 10.0)
HELD_OUT, FILTER, SEEN = "held_out_loss", "filter_loss", "seen_loss"
# A working run is well below this share of the filter's loss after this many steps.
STALLED, PATIENCE = 0.98, 500
# A run is memorising when it does this much better on images that it has seen.
MEMORISING = 0.85


class Validator:
    def __init__(self, spec: ModelSpec, seen: Dataset, held_out: Dataset) -> None:
        count = spec.config.train.validation_images
        batches = [spread_batch(part, count) for part in (held_out, seen)]
        if spec.cascade:  # Its first stage is the one that could learn pictures by heart.
            batches = [stage_batches(spec, batch)[FIRST] for batch in batches]
        self._rows = [(fixed_examples(spec, batch), batch["label"]) for batch in batches]
        self._warned: set[str] = set()

    def losses(self, step: int, params: Params, batch_size: int | None = None) -> dict[str, float]:
        """Returns the losses for the log. Warns once of a stalled run, or of a memorising one."""
        params = stages(params)[0] if params.spec.cascade else params
        (model, bare), (seen, bare_seen) = (
            _mean_losses(params, rows, batch_size) for rows in self._rows
        )
        found = {HELD_OUT: model.mean(), FILTER: bare.mean(), SEEN: seen.mean()}
        for sigma, *pair in zip(sigmas(params.spec), model, bare, strict=True):
            names = (f"{name}/sigma_{sigma:.3g}" for name in (HELD_OUT, FILTER))
            found |= dict(zip(names, pair, strict=True))
        # Dividing by the filter's loss allows for one set being the easier.
        advice = diagnosis(step, model.mean() / bare.mean(), seen.mean() / bare_seen.mean())
        if advice and advice not in self._warned:
            self._warned.add(advice)
            logger.warning(
                f"At step {step:,} the loss is {found[HELD_OUT]:.3f} on held-out data and "
                f"{found[SEEN]:.3f} on training data. An untrained linear filter has "
                f"{found[FILTER]:.3f} and {bare_seen.mean():.3f}. {advice}"
            )
        return {name: float(value) for name, value in found.items()}


def diagnosis(step: int, held_out: float, seen: float) -> str | None:
    """Returns advice for a run in trouble, from each loss as a share of the filter's."""
    if seen < MEMORISING * held_out and seen < STALLED:
        return (
            "The model is memorising its data, and its samples may copy them. Add data, stop "
            f"earlier, raise {spell('model.dropout')} or lower {spell('train.crop')}."
        )
    if step >= PATIENCE and held_out > STALLED:
        return (
            "The model is not beating the filter. If that lasts, lower "
            f"{spell('train.learning_rate')}, or use {spell('diffusion.preconditioning', 'wiener')}"
            f" with {spell('diffusion.kappa', 2)}."
        )
    return None


def sigmas(spec: ModelSpec) -> np.ndarray:
    """Returns the noise levels to validate at, which follow those that are trained."""
    return (
        np.array(SIGMAS_AT_32)
        * np.exp(default_mean(spec.shape) - MEAN_AT_32)
        * noise_scale(spec.spectrum)
    )


def _mean_losses(
    params: Params, rows: tuple[Example, np.ndarray], batch_size: int | None
) -> np.ndarray:
    """Returns the model's and the filter's mean loss at each level."""
    arguments = (_losses, params, jax.random.key(0), rows)
    batches = in_batches(*arguments, num=len(rows[1]), batch_size=batch_size, progress=False)
    return np.asarray(joined(batches)).mean(axis=0)


def _losses(params: Params, key: jax.Array, indices: jax.Array, rows: Any) -> jax.Array:
    ((u0, given, known), labels), process, spec = rows, params.process, params.spec
    assert spec.spectrum is not None
    loss = Wiener(spec.spectrum).loss
    noise = image_noise(image_keys(key, indices), 0, u0.shape[1:])

    def at_level(n: jax.Array) -> jax.Array:
        u_n = diffuse(process, u0, n, noise)
        estimates = params.denoise(u_n, n, labels, given), spec.bare_filter(u_n, n, given)
        return jnp.stack(
            [loss(process, n, noise, only_where(known, process, noise, e)) for e in estimates]
        )

    return jax.lax.map(at_level, nearest_step(process, jnp.log(sigmas(spec)))).T
