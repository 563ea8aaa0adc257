"""Lines 3 to 6 of Algorithm 1: the loss of one image."""

import jax
import jax.numpy as jnp

from hdm_jax.diffusion.levels import LEVELS, Levels, Place
from hdm_jax.diffusion.losses import LOSSES, only_where
from hdm_jax.diffusion.process import diffuse
from hdm_jax.model.spec import ModelSpec, Weights
from hdm_jax.training.examples import Batch, model_example
from hdm_jax.training.stages import stage_rows


def image_loss(
    spec: ModelSpec, weights: Weights, example: Batch, key: jax.Array, place: Place | None = None
) -> jax.Array:
    if spec.cascade:  # Every picture trains both stages, so a run may stop at any step.
        rows_key, *keys = jax.random.split(key, 3)
        rows, stages = stage_rows(spec, example, rows_key), spec.stages.items()
        losses = [
            image_loss(stage, weights[name], rows[name], own_key, place)
            for (name, stage), own_key in zip(stages, keys, strict=True)
        ]
        return jnp.mean(jnp.stack(losses))
    process, train = spec.process, spec.optimisation
    n_key, noise_key, label_key, dropout_key = jax.random.split(key, 4)
    converted = model_example(spec, example, noise_key, train.crop)
    u0, given, known = jax.tree.map(lambda image: image[None], converted)
    n = noise_levels(spec)(process, n_key, place or Place())
    noise = jax.random.normal(noise_key, u0.shape)
    label = None
    if spec.class_names:
        hidden = jax.random.bernoulli(label_key, spec.conditioning.label_dropout, (1,))
        label = jnp.where(hidden, len(spec.class_names), example["label"])

    noise_hat = spec.denoise(weights, diffuse(process, u0, n, noise), n, label, dropout_key, given)
    assert spec.preconditioning is not None
    # The simple loss is the plain error in whatever the network predicts.
    by_name = LOSSES | {"simple": spec.preconditioning.loss}
    return by_name[train.loss](process, n, noise, only_where(known, process, noise, noise_hat))[0]


def noise_levels(spec: ModelSpec) -> Levels:
    train = spec.optimisation
    return LEVELS[train.noise_levels](spec.noise_mean, train.noise_spread)
