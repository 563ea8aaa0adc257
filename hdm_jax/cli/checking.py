"""The `check` command."""

import argparse
import contextlib
import functools
import json
import logging
import math
import secrets
import shutil
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from ml_collections import ConfigDict

from hdm_jax import checkpoints, devices
from hdm_jax.checkpoints.configs import load_config
from hdm_jax.cli import machine
from hdm_jax.diffusion.bases import BOUNDARIES
from hdm_jax.diffusion.operator import apply_heat, heat_operator
from hdm_jax.diffusion.stencil import dense_heat
from hdm_jax.errors import InputError
from hdm_jax.files import local_path
from hdm_jax.model.sampling import sample
from hdm_jax.model.storage import load
from hdm_jax.training import logs, train

# float32 gives about 1e-6, and the TF32 that GPUs use by default about 1e-3.
TRANSFORM_TOLERANCE = 2e-5
# A GPU's sums are not repeatable to the last bit.
RESUME_TOLERANCE = 1e-3
STEPS = 40


class CheckError(Exception):
    """A result is wrong."""


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--workdir",
        metavar="FOLDER",
        help="a folder to test saving in, such as a mounted bucket (default: a temporary one)",
    )


def check_command(args: argparse.Namespace) -> None:
    """Test this machine and installation. Paste the output into a bug report."""
    for name, value in machine.software().items():
        _show(name, value)
    results = [_run("Devices", _check_devices), _run("Transforms", _check_transforms)]
    with _scratch(args.workdir) as workdir, _without_progress_notes():
        for name, check in {"Training": _train, "Resuming": _resume, "Sampling": _sample}.items():
            results.append(_run(name, functools.partial(check, workdir)))
            if not results[-1]:  # Each needs the one before.
                break
    if not all(results):
        sys.exit(f"Error: {results.count(False)} check(s) failed.")
    print("All checks passed.")


def _run(name: str, check: Callable[[], str]) -> bool:
    start = time.monotonic()
    try:
        found = check()
    except Exception as error:
        is_explained = isinstance(error, CheckError | InputError | OSError)
        _show(name, f"FAILED: {error if is_explained else traceback.format_exc()}")
        return False
    _show(name, f"ok: {found} ({time.monotonic() - start:.0f} s)")
    return True


def _show(name: str, text: str) -> None:
    print(f"{name:<11}{text}", flush=True)


def _check_devices() -> str:
    if cause := machine.why_gpu_is_unseen():
        raise CheckError(f"this machine has a GPU, but JAX sees only the CPU. {cause}")
    return machine.describe_devices()


def _check_transforms() -> str:
    shape, errors = (32, 24), []
    images = np.random.default_rng(0).normal(size=(4, *shape, 1)).astype(np.float32)
    pixels, powers = images.reshape(4, -1), np.array([-1, 0, 1, 2])
    for boundary in BOUNDARIES:
        A = dense_heat(shape, boundary=boundary).A
        dense = [np.linalg.matrix_power(A, p) @ u for p, u in zip(powers, pixels, strict=True)]
        found = jax.jit(apply_heat)(heat_operator(shape, boundary=boundary), images, powers)
        errors.append(np.abs(np.asarray(found).reshape(4, -1) - dense).max() / np.abs(dense).max())
    summary = f"within {np.max(errors):.1e} of dense float64 matrices"
    if not np.max(errors) < TRANSFORM_TOLERANCE:
        raise CheckError(f"only {summary}, where {TRANSFORM_TOLERANCE:.0e} is allowed.")
    return summary


def _config() -> ConfigDict:
    batch_size = jax.device_count() * math.ceil(32 / jax.device_count())
    config = load_config("digits")
    config.model.update(channels=8, multipliers=(1,), groups=2)
    config.train.update(steps=STEPS, batch_size=batch_size, warmup_steps=2)
    config.train.update(log_every=STEPS // 4, checkpoint_every=STEPS // 2, sample_every=0)
    return config


def _train(workdir: Path) -> str:
    train(_config(), workdir)
    first, *_, last = _losses(workdir)
    summary = f"the loss went from {first:.3f} to {last:.3f} in {STEPS} steps"
    if not last < first:
        raise CheckError(f"{summary}, and should have fallen.")
    return summary


def _resume(workdir: Path) -> str:
    unbroken = _losses(workdir)
    if devices.is_first_host():
        shutil.rmtree(workdir / checkpoints.FOLDER / str(STEPS))
    devices.wait_for_every_host()
    if (steps := checkpoints.saved_steps(workdir)) != [STEPS // 2]:
        raise CheckError(f"expected the checkpoint of step {STEPS // 2}, and found {steps}.")
    train(_config(), workdir)
    change = np.abs(_losses(workdir) / unbroken - 1).max()
    summary = f"from step {STEPS // 2}, the losses differ from an unbroken run's by {change:.1e}"
    if not change < RESUME_TOLERANCE:
        raise CheckError(f"{summary}.")
    return summary


def _sample(workdir: Path) -> str:
    images = np.asarray(sample(load(workdir), jax.random.key(0), 4, steps=5, progress=False))
    if not (np.isfinite(images).all() and images.std(axis=0).any()):
        raise CheckError("the images are all alike, or not finite.")
    return f"{len(images)} images from the saved model"


def _losses(workdir: Path) -> np.ndarray:
    """Reads the losses from the first host's log, which the others may not see yet."""
    losses = np.zeros(4, np.float32)
    if devices.is_first_host():
        lines = (workdir / logs.METRICS).read_text().splitlines()
        losses[:] = [json.loads(line)["loss"] for line in lines]
    return devices.from_every_host(losses)[0]


@contextlib.contextmanager
def _scratch(parent: str | None) -> Iterator[Path]:
    """Yields a temporary folder inside `--workdir`, whose file system is thereby tested too."""
    if not parent and jax.process_count() > 1:
        raise InputError("Several hosts need a --workdir that they share.")
    number = devices.from_every_host(secrets.randbits(31))[0]
    folder = local_path(parent or tempfile.gettempdir()) / f"hdm-jax-check-{number}"
    try:
        yield folder
        devices.wait_for_every_host()
    finally:
        if devices.is_first_host():
            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def _without_progress_notes() -> Iterator[None]:
    logger = logging.getLogger("hdm_jax")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)
