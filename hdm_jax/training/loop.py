"""The training loop."""

import contextlib
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh
from ml_collections import ConfigDict

from hdm_jax import checkpoints, devices
from hdm_jax.config.parts import Parts, given_parts
from hdm_jax.data import Dataset, batches
from hdm_jax.files import local_path
from hdm_jax.model.params import ModelSpec, Params
from hdm_jax.model.sampling import sample
from hdm_jax.model.storage import described
from hdm_jax.pictures import image_grid
from hdm_jax.progress import note
from hdm_jax.training.callbacks import Callback, call, checked_callbacks
from hdm_jax.training.guards import Interrupted, StopRequest, exclusive
from hdm_jax.training.logs import RunLog, grid_path
from hdm_jax.training.memory import plan_step
from hdm_jax.training.monitor import Monitor
from hdm_jax.training.optimisers import decay_start
from hdm_jax.training.setup import prepare_run
from hdm_jax.training.starting import find_start, stored_description, stored_trees
from hdm_jax.training.state import made_generic, state_layout
from hdm_jax.training.step import compile_step
from hdm_jax.training.validation import Validator

logger = logging.getLogger(__name__)


def train(
    config: Mapping[str, Any] | ConfigDict,
    workdir: str | os.PathLike[str],
    data: Any = None,
    network: Any = None,
    optimiser: optax.GradientTransformation | None = None,
    callback: Callback | Sequence[Callback] | None = None,
) -> Params:
    """Trains until `config.train.steps`, from the latest checkpoint in `workdir` if there is one.

    On Ctrl-C or SIGTERM it saves, and then raises `KeyboardInterrupt`. The last four arguments may
    also be given in `config.parts`.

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
    parts = given_parts(config, Parts(data, network, optimiser, callback))
    callbacks = checked_callbacks(parts.callback)
    spec, dataset, held_out, optimiser = prepare_run(config, parts, stored_description(workdir))
    settings, description = spec.config.train, described(spec, dataset.fingerprint)
    mesh = devices.mesh_for_batch(settings.batch_size // settings.accumulate)
    validator = Validator(spec, dataset, held_out) if held_out else None

    with exclusive(workdir), contextlib.ExitStack() as stack:
        backend = jax.default_backend().upper()
        note(logger, f"{spec.num_weights:,} parameters, {mesh.size} {backend} device(s).")
        note(logger, f"Data: {dataset.summary}.")
        layout = state_layout(spec, mesh, optimiser)
        state, fork, has_decayed = find_start(workdir, layout, description, dataset.misreadings)
        state, layout = made_generic(state, mesh), made_generic(layout, mesh)
        step = int(state.step)
        plan = plan_step(layout, mesh) if step < settings.steps else None
        if plan:
            note(logger, "The first step waits for the compiler.")

        def opened(resource: Any) -> Any:
            return stack.enter_context(contextlib.closing(resource))

        # Entered first and so left last: signals stay harmless until the last write is done.
        stop = stack.enter_context(StopRequest())
        saver = opened(
            checkpoints.Saver(workdir, description, settings.keep_checkpoints, step, at_most=fork)
        )
        if decay_start(settings) <= step < settings.steps and step and not has_decayed:
            saver.save(step, stored_trees(state), keep=True)  # A shortened run decays from here.
        log = opened(RunLog(workdir, spec.config, step)) if devices.is_first_host() else None
        stream = opened(_batches(spec, step, dataset, mesh))
        monitor = opened(Monitor(step, max(step, settings.steps), settings.batch_size))
        update = compile_step(layout, mesh, plan)

        def model() -> Params:
            return Params(state.ema, spec)

        finished = step >= settings.steps
        while not finished:
            state, values = update(state, next(stream))
            step += 1
            monitor.add(step, values)
            saver.poll()

            stop_signal, finished = stop.poll(step), step == settings.steps
            # A longer run will start again from here, so pruning spares this checkpoint.
            is_fork = step == decay_start(settings) < settings.steps
            saving = stop_signal or finished or is_fork or _due(step, settings.checkpoint_every)
            drawing = not stop_signal and _due(step, settings.sample_every)
            validating = validator and (finished or _due(step, settings.validate_every))
            if not (saving or drawing or validating or _due(step, settings.log_every)):
                continue
            metrics = monitor.averages()  # Raises unless every step so far was finite.
            try:
                if validator and validating and not stop_signal:
                    metrics |= validator.losses(step, model())
                if callbacks:  # They get a copy, since the next step overwrites the state.
                    asked = call(callbacks, step, metrics, devices.release(model()))
                    finished |= bool(devices.from_every_host(asked).any())
            except Exception:
                # The other hosts would not know to join in a save.
                saving = saving or jax.process_count() == 1
                raise
            finally:
                if log:
                    log.scalars(step, metrics)
                if saving or finished:
                    saver.save(step, stored_trees(state), keep=is_fork)
            if drawing:
                _draw_grid(model(), step, log)
            if log and (saving or drawing or validating):
                log.plot_loss()
            if stop_signal:
                raise Interrupted(stop_signal, step)
            monitor.restart_clock()

        # Also reached by a finished run that was killed before its last pictures.
        is_missing = devices.from_every_host(not grid_path(workdir, step).exists())[0]
        if settings.sample_every and is_missing:
            _draw_grid(model(), step, log)
        if log:
            log.plot_loss()
    # A signal during the last writes must still stop a caller that has more to train.
    if stop_signal := stop.received():
        raise Interrupted(stop_signal, step)
    return devices.release(model())


def _due(step: int, every: int) -> bool:
    return every > 0 and step % every == 0


def _batches(
    spec: ModelSpec, step: int, dataset: Dataset, mesh: Mesh
) -> Iterator[dict[str, jax.Array]]:
    config = spec.config
    stream = batches(
        dataset,
        config.train.batch_size,
        seed=config.seed,
        start_step=step,
        flip=config.data.flip,
        host_index=jax.process_index(),
        host_count=jax.process_count(),
    )
    with contextlib.closing(stream):
        for batch in stream:
            yield devices.global_batch(batch, mesh)


def _draw_grid(params: Params, step: int, log: RunLog | None) -> None:
    """The same noise every time, so that successive grids show what training changed."""
    config, classes = params.config, len(params.class_names)
    count = config.train.grid_images
    labels = np.arange(count) * classes // count if classes else None
    images = sample(params, jax.random.key(config.seed), count, labels=labels, progress=False)
    if log:
        log.grid(step, image_grid(images))
