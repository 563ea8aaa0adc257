"""The training loop."""

import contextlib
import logging
import os
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from ml_collections import ConfigDict

from hdm_jax import checkpoints, devices
from hdm_jax.data import Dataset, batches
from hdm_jax.files import local_path
from hdm_jax.model.params import Params
from hdm_jax.model.sampling import sample
from hdm_jax.pictures import image_grid
from hdm_jax.training.guards import Interrupted, StopRequest, exclusive
from hdm_jax.training.logs import RunLog, grid_path
from hdm_jax.training.monitor import Monitor
from hdm_jax.training.setup import prepare
from hdm_jax.training.starting import starting_state, stored_trees
from hdm_jax.training.state import TrainState, state_layout
from hdm_jax.training.step import compile_step

logger = logging.getLogger(__name__)


def train(config: Mapping[str, Any] | ConfigDict, workdir: str | os.PathLike[str]) -> Params:
    """Trains until `config.train.steps`, from the latest checkpoint in `workdir` if there is one.

    On Ctrl-C or SIGTERM it saves, and then raises `KeyboardInterrupt`.
    """
    workdir = local_path(workdir)
    spec, dataset = prepare(config)
    settings = spec.config.train
    mesh = devices.mesh_for_batch(settings.batch_size // settings.accumulate)
    description = checkpoints.Description(
        spec.config.to_dict(), spec.class_names, dataset.fingerprint
    )

    with exclusive(workdir), contextlib.ExitStack() as stack:
        logger.info(
            f"{spec.num_weights:,} parameters, {len(dataset):,} images, "
            f"{mesh.size} {jax.default_backend().upper()} device(s)."
        )
        layout = state_layout(spec, mesh)
        state = starting_state(workdir, layout, description)
        step = int(state.step)
        if step < settings.steps:
            logger.info("The first step waits for the compiler.")

        def opened(resource: Any) -> Any:
            return stack.enter_context(contextlib.closing(resource))

        # Entered first and so left last: signals stay harmless until the last write is done.
        stop = stack.enter_context(StopRequest())
        saver = opened(checkpoints.Saver(workdir, description, settings.keep_checkpoints, step))
        log = opened(RunLog(workdir, spec.config, step)) if devices.is_first_host() else None
        data = opened(_batches(state, dataset, mesh))
        monitor = opened(Monitor(step, max(step, settings.steps), settings.batch_size))
        update = compile_step(layout, mesh)

        while step < settings.steps:
            state, values = update(state, next(data))
            step += 1
            monitor.add(step, values)
            saver.poll()

            stop_signal = stop.poll(step)
            saving = stop_signal or step == settings.steps or _due(step, settings.checkpoint_every)
            drawing = not stop_signal and _due(step, settings.sample_every)
            if not (saving or drawing or _due(step, settings.log_every)):
                continue
            averages = monitor.averages()  # Raises unless every step so far was finite.
            if log:
                log.scalars(step, averages)
            if saving:
                saver.save(step, stored_trees(state))
            if drawing:
                _draw_grid(state, log)
            if log and (saving or drawing):
                log.plot_loss()
            if stop_signal:
                raise Interrupted(stop_signal, step)
            monitor.restart_clock()

        # Also reached by a finished run that was killed before its last pictures.
        is_missing = devices.from_every_host(not grid_path(workdir, step).exists())[0]
        if settings.sample_every and is_missing:
            _draw_grid(state, log)
        if log:
            log.plot_loss()
    # A signal during the last writes must still stop a caller that has more to train.
    if stop_signal := stop.received():
        raise Interrupted(stop_signal, step)
    return devices.release(state.params)


def _due(step: int, every: int) -> bool:
    return every > 0 and step % every == 0


def _batches(state: TrainState, dataset: Dataset, mesh: Mesh) -> Iterator[dict[str, jax.Array]]:
    config = state.spec.config
    stream = batches(
        dataset,
        config.train.batch_size,
        seed=config.seed,
        start_step=int(state.step),
        flip=config.data.flip,
        host_index=jax.process_index(),
        host_count=jax.process_count(),
    )
    with contextlib.closing(stream):
        for batch in stream:
            yield devices.global_batch(batch, mesh)


def _draw_grid(state: TrainState, log: RunLog | None) -> None:
    """The same noise every time, so that successive grids show what training changed."""
    config, classes = state.spec.config, len(state.spec.class_names)
    count = config.train.grid_images
    labels = np.arange(count) * classes // count if classes else None
    images = sample(state.params, jax.random.key(config.seed), count, labels=labels, progress=False)
    if log:
        log.grid(int(state.step), image_grid(images))
