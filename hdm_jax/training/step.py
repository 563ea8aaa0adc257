"""Algorithm 1, as a pure function.

Each image's randomness comes from the seed, the step and its place in the global batch. The update
is therefore the same however the batch is split over devices, hosts and accumulation.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from clu import metrics
from jax.sharding import Mesh

from hdm_jax import devices
from hdm_jax.diffusion.arrays import image_keys
from hdm_jax.diffusion.losses import LOSSES
from hdm_jax.diffusion.process import diffuse
from hdm_jax.model.params import ModelSpec, Weights
from hdm_jax.training.state import TrainState, make_optimiser, shardings

# "image" in [-1, 1], and "label", which an unconditional model does not need.
Batch = dict[str, jax.Array]

Metrics = metrics.Collection.create(
    loss=metrics.Average.from_output("loss"),
    gradient_norm=metrics.Average.from_output("gradient_norm"),
)


def train_step(
    state: TrainState, batch: Batch, axis_name: str | None = None
) -> tuple[TrainState, metrics.Collection]:
    """One update. Under `jax.pmap`, pass the mapped `axis_name`."""
    config, size = state.spec.config, len(batch["image"])
    first = 0 if axis_name is None else jax.lax.axis_index(axis_name) * size
    key = jax.random.fold_in(jax.random.key(config.seed), state.step)
    keys = image_keys(key, first + jnp.arange(size))

    loss, gradient = _loss_and_gradient(state.spec, state.weights, batch, keys)
    if axis_name is not None:
        loss, gradient = jax.lax.pmean((loss, gradient), axis_name)

    updates, optimiser = make_optimiser(config).update(gradient, state.optimiser, state.weights)
    weights = optax.apply_updates(state.weights, updates)
    # The average forgets quickly at first, or early samples would come from the initial weights.
    decay = jnp.minimum(config.train.ema_decay, (state.step + 1) / (state.step + 10))
    ema = optax.incremental_update(weights, state.ema, 1 - decay)
    state = dataclasses.replace(
        state, step=state.step + 1, weights=weights, ema=ema, optimiser=optimiser
    )
    return state, Metrics.single_from_model_output(
        loss=loss, gradient_norm=optax.tree.norm(gradient)
    )


def compile_step(layout: TrainState, mesh: Mesh) -> jax.stages.Wrapped:
    """`train_step` with the batch split over `mesh`, updating the state in place."""
    return jax.jit(
        train_step,
        in_shardings=(shardings(layout), devices.by_batch(mesh)),
        out_shardings=(shardings(layout), devices.replicated(mesh)),
        donate_argnums=0,
    )


def image_loss(spec: ModelSpec, weights: Weights, example: Batch, key: jax.Array) -> jax.Array:
    """Lines 3 to 6 of Algorithm 1, for one image."""
    process, train, u0 = spec.process, spec.config.train, example["image"][None]
    n_key, noise_key, label_key, dropout_key = jax.random.split(key, 4)
    n = jax.random.randint(n_key, (1,), 1, process.num_steps + 1)
    noise = jax.random.normal(noise_key, u0.shape)
    label = None
    if spec.class_names:
        hidden = jax.random.bernoulli(label_key, train.label_dropout, (1,))
        label = jnp.where(hidden, len(spec.class_names), example["label"])

    u_n = diffuse(process, u0, n, noise)
    noise_hat = spec.network.apply(
        {"params": weights}, u_n, n, label, train=True, rngs={"dropout": dropout_key}
    )
    return LOSSES[train.loss](process, n, noise, noise_hat)[0]


def _loss_and_gradient(
    spec: ModelSpec, weights: Weights, batch: Batch, keys: jax.Array
) -> tuple[jax.Array, Weights]:
    parts = spec.config.train.accumulate

    def share_of_loss(weights: Weights, batch: Batch, keys: jax.Array) -> jax.Array:
        losses = jax.vmap(lambda example, key: image_loss(spec, weights, example, key))(batch, keys)
        return losses.mean() / parts

    evaluate: Callable[..., tuple[jax.Array, Weights]] = jax.value_and_grad(share_of_loss)
    if parts == 1:
        return evaluate(weights, batch, keys)

    # Part j takes every parts-th image, so each part is spread over all the devices.
    split = jax.tree.map(lambda x: x.reshape(-1, parts, *x.shape[1:]).swapaxes(0, 1), (batch, keys))
    total, _ = jax.lax.scan(
        lambda total, part: (optax.tree.add(total, evaluate(weights, *part)), None),
        (jnp.zeros(()), optax.tree.zeros_like(weights)),
        split,
    )
    return total
