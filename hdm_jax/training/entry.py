"""`train`, which prepares a run and hands it to the loop."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import optax
from ml_collections import ConfigDict

from hdm_jax.config.parts import Parts, given_parts
from hdm_jax.diffusion.operator import HeatOperator
from hdm_jax.files import local_path
from hdm_jax.model.params import Params
from hdm_jax.training.callbacks import Callback, checked_callbacks
from hdm_jax.training.loop import run_training
from hdm_jax.training.setup import prepare_run
from hdm_jax.training.starting import latest_checkpoint


def train(
    config: Mapping[str, Any] | ConfigDict,
    workdir: str | os.PathLike[str],
    data: Any = None,
    network: Any = None,
    optimiser: optax.GradientTransformation | None = None,
    callback: Callback | Sequence[Callback] | None = None,
    *,
    given: Any = None,
    operator: HeatOperator | None = None,
    preconditioning: Any = None,
) -> Params:
    """Trains until `config.train.steps`, from the latest checkpoint in `workdir` if there is one.

    On Ctrl-C or SIGTERM it saves, and then raises `KeyboardInterrupt`. The arguments from `data` on
    may also stand in `config.parts`.

    Args:
      config: From `load_config` or `default_config`, or nested dicts of the fields to change.
      workdir: The folder for checkpoints, metrics and pictures.
      data: In place of `data.source`: an array `(count, height, width[, channels])` of `uint8` or
        of floats in [0, 1], a pair `(images, labels)`, or anything with `__len__` and
        `__getitem__`. The other `data` fields apply to it.
      network: A Linen or NNX module, called as `(x, n, labels=None, train=False)`, that returns an
        array of the shape of `x`. `n` holds each image's step, from 1 to N. `labels` is None for
        an unconditional model, and the number of classes stands for "no class".
      optimiser: Any optax transformation. It is used as it is, with no clipping, warm-up or decay.
      callback: A function of `(step, metrics, params)`, or a list of them, called on every host
        after each logged step. Return True to save and stop, or a dict of further numbers to log.
      given: In place of `data.given`, what each image is drawn from: an array or a folder of given
        images, or continuous labels as an array `(count, values)`. The network finds them as
        further channels of `x`, and returns only the image's.
      operator: Any `HeatOperator` of the images' size, in place of the A of `heat.K` and
        `heat.theta`. It is stored with the model.
      preconditioning: Your own: an object with `denoise(process, F, u_n, n)`, which returns ê from
        a call of the network `F`, and `loss(process, n, noise, noise_hat)`.

    Returns:
      The model, with the averaged weights.

    Example:
      >>> import hdm_jax
      >>> config = hdm_jax.load_config("digits")
      >>> config.model.update(channels=8, multipliers=(1,))
      >>> config.train.update(log_every=2, sample_every=0)
      >>> params = train(config, "runs/short", callback=lambda step, metrics, params: step == 2)
      >>> params.image_shape
      (8, 8, 1)
    """
    workdir = local_path(workdir)
    parts = given_parts(
        config, Parts(data, network, optimiser, callback, given, operator, preconditioning)
    )
    callbacks = checked_callbacks(parts.callback)
    checkpoint = latest_checkpoint(workdir)
    run = prepare_run(config, parts, checkpoint.description if checkpoint else None)
    return run_training(run, workdir, checkpoint, callbacks)
