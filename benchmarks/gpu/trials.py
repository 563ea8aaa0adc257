"""The trials. Each yields rows of the table, and does its work in other processes."""

import contextlib
import functools
import importlib.util
import io
import logging
import os
import re
import signal
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np
from ml_collections import ConfigDict

import hdm_jax
from benchmarks.gpu import processes
from hdm_jax import checkpoints, cli
from hdm_jax.cli import machine
from hdm_jax.model.finding import BUNDLED

# The most that a pixel may differ from a CPU's in float32, as a root mean square, where white is 1.
# A GPU's float32 products are TF32, and a CPU's own bfloat16 is 0.04 away for Fashion-MNIST.
TOLERANCES = {"float32": 0.01, "bfloat16": 0.1}
RESUME_TOLERANCE = 1e-3
# Each config, and the side of its data. The last is of fields.
CONFIGS = {"imagenet256": 256, "cifar10_gpu": 32, "images": 256, "forecast": 64}
TIMED_SECONDS = 5


class Row(NamedTuple):
    label: str
    result: str
    is_right: bool | None = None


class Setting(NamedTuple):
    """Whether everything is `small`, a folder for files, and each process's time limit."""

    small: bool
    scratch: Path
    seconds: float

    def run(self, function: Callable[..., Any], *arguments: Any, on_cpu: bool = False) -> Any:
        flags: dict[str, Any] = {"jax_platforms": "cpu"} if on_cpu or self.small else {}
        if self.small:  # Tiny models spend their time compiling.
            flags["jax_num_cpu_devices"] = 1
            flags["jax_disable_most_optimizations"] = True
            flags["jax_persistent_cache_min_compile_time_secs"] = 0
            flags["jax_compilation_cache_dir"] = str(self.scratch / "compiled")
        return processes.run(function, self, *arguments, seconds=self.seconds, flags=flags)


def machine_and_versions(setting: Setting) -> Iterator[Row]:
    devices, backend, software = setting.run(_machine)
    yield Row("Devices", devices, setting.small or backend == "gpu")
    yield from (Row(name, value) for name, value in software.items())


def _machine(_: Setting) -> tuple[str, str, dict[str, str]]:
    return machine.describe_devices(), jax.default_backend(), machine.software()


def check(setting: Setting) -> Iterator[Row]:
    for name, verdict, found in re.findall(r"(\w+) +(ok|FAILED): (.*)", setting.run(_check)):
        yield Row(f"hdm-jax check: {name.lower()}", found, verdict == "ok")


def _check(_: Setting) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        cli.main(["check"])
    return text.getvalue()


def samples(setting: Setting) -> Iterator[Row]:
    names = ["fashion_mnist"] if setting.small else list(BUNDLED)
    expected = setting.run(_samples, names, ["float32"], on_cpu=True)
    for (name, dtype), images in setting.run(_samples, names, list(TOLERANCES)).items():
        error = np.sqrt(np.mean((images - expected[name, "float32"]) ** 2))
        result = f"{error:.1e} from a CPU's in float32, of {TOLERANCES[dtype]:g} allowed"
        yield Row(f"Samples of {name}, {dtype}", result, bool(error < TOLERANCES[dtype]))


def _samples(_: Setting, names: list[str], dtypes: list[str]) -> dict[Any, np.ndarray]:
    found = {}
    for name in names:
        for dtype in dtypes:
            params = hdm_jax.load(name, dtype=dtype)
            shape = params.spec.given_shape
            given = shape and np.linspace(0, 1, np.prod(shape), dtype="f4").reshape(1, *shape)
            images = hdm_jax.sample(params, jax.random.key(0), 1, steps=5, given=given)
            found[name, dtype] = np.asarray(images)
    return found


def training(name: str, setting: Setting) -> Iterator[Row]:
    if name == "forecast" and (absent := _absent("xarray", "cf_xarray", "cf_units")):
        yield Row(f"Training {name}", absent)
    else:
        yield Row(f"Training {name}", *setting.run(_training, name))


def _absent(*modules: str) -> str | None:
    """Says why a trial is left out, if the environment lacks what only that trial needs."""
    lacking = [name for name in modules if not importlib.util.find_spec(name)]
    return f"left out, for lack of {' and '.join(lacking)}" if lacking else None


class _EnoughError(Exception):
    """Ends a run with no checkpoint, which for the largest would take longer than its steps."""


def _training(setting: Setting, name: str) -> tuple[str, bool]:
    config, side = _config(name, setting), 8 if setting.small else CONFIGS[name]
    config.train.update(steps=10**6, log_every=1 if setting.small else 5)
    logged: list[tuple[float, int, float]] = []

    def watch(step: int, metrics: dict[str, float], params: hdm_jax.Params) -> None:
        logged.append((time.perf_counter(), step * params.config.train.batch_size, metrics["loss"]))
        if len(logged) > 2 and (setting.small or logged[-1][0] > logged[0][0] + TIMED_SECONDS):
            raise _EnoughError

    logger, notes = logging.getLogger("hdm_jax"), io.StringIO()
    logger.addHandler(logging.StreamHandler(notes))
    logger.setLevel(logging.INFO)
    data = _fields(side) if config.data.standardise else _pictures(side)
    with contextlib.suppress(_EnoughError):
        hdm_jax.train(config, setting.scratch / name, data=data, callback=watch)
    (start, before, _), *_, (end, after, loss) = logged  # The first steps include compiling.
    peak = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    planned = re.search(r"and needs ([\d.]+ GiB)", notes.getvalue())
    return (
        f"{(after - before) / (end - start):,.1f} a second, at a loss of {loss:.3g}; peak memory "
        f"{f'{peak / 2**30:.1f} GiB' if peak else 'unknown'}, planned "
        f"{planned[1] if planned else 'none'}",
        bool(np.isfinite(loss)),
    )


def kill_and_resume(setting: Setting) -> Iterator[Row]:
    try:
        setting.run(_losses, "broken", True)
    except processes.TrialError as error:
        if error.status != -signal.SIGKILL:
            raise
    resumed, unbroken = setting.run(_resumed_and_unbroken)
    change = max(abs(loss / unbroken[step] - 1) for step, loss in resumed.items())
    result = f"from step {min(resumed) - 1}, the losses are an unbroken run's within {change:.1e}"
    yield Row("A kill and a resume", result, min(resumed) > 1 and change < RESUME_TOLERANCE)


def _resumed_and_unbroken(setting: Setting) -> tuple[dict[int, float], dict[int, float]]:
    return _losses(setting, "broken"), _losses(setting, "unbroken")


def _losses(setting: Setting, name: str, is_killed: bool = False) -> dict[int, float]:
    config, workdir, losses = _config("digits", setting), setting.scratch / name, {}
    config.train.update(steps=12, warmup_steps=2, log_every=1, checkpoint_every=4)

    def watch(step: int, metrics: dict[str, float], _: hdm_jax.Params) -> None:
        losses[step] = metrics["loss"]
        if is_killed and step == 6:
            while not checkpoints.saved_steps(workdir):  # It is written in the background.
                time.sleep(0.05)
            os.kill(os.getpid(), signal.SIGKILL)

    hdm_jax.train(config, workdir, data=_pictures(8), callback=watch)
    return losses


def beside_diffusers(setting: Setting) -> Iterator[Row]:
    if absent := _absent("torch", "diffusers"):
        yield Row("Beside diffusers", absent)
        return
    for label, ratios, note in setting.run(_beside_diffusers):
        yield Row(label, f"{np.median(ratios):.2f} times as fast as diffusers' best: {note}")


def _beside_diffusers(setting: Setting) -> list[Any]:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # Torch shares the card.
    if setting.small:  # Torch takes minutes to compile for a CPU.
        os.environ |= {"TORCHDYNAMO_DISABLE": "1", "CUDA_VISIBLE_DEVICES": ""}
    from benchmarks.speed.peer import against_diffusers

    if setting.small:
        return against_diffusers(1, "float32", sizes=[(32, 1)]).rows
    return against_diffusers(3, "bfloat16", sizes=[(128, 8)]).rows


class _OneLayer(nn.Module):
    """Compiles in a moment. `check` runs a real network, however small the trials."""

    channels: int

    @nn.compact
    def __call__(self, x: jax.Array, n: jax.Array, labels: Any = None, train: bool = False) -> Any:
        return nn.Dense(self.channels)(x)


def _config(name: str, setting: Setting) -> ConfigDict:
    config = hdm_jax.load_config(name)
    config.data.update(held_out=0, channels=1 if config.data.standardise else 3)
    config.train.update(sample_every=0, validate_every=0, checkpoint_every=10**6)
    if setting.small:
        config.data.image_size = 8
        config.train.update(batch_size=4, warmup_steps=2, optimiser="adamw")
        config.parts.network = _OneLayer(config.data.channels)
    return config


def _pictures(side: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    return random.integers(256, size=(256, side, side, 3), dtype=np.uint8), np.arange(256) % 8


def _fields(side: int) -> Any:
    import xarray as xr

    values = np.random.default_rng(0).normal(size=(256, side, side)).cumsum(axis=0).astype("f4")
    hours = np.datetime64("2000-01-01", "ns") + np.arange(256) * np.timedelta64(1, "h")
    return xr.Dataset({"t": (("time", "y", "x"), values)}, {"time": hours})


TRIALS: dict[str, Callable[[Setting], Iterator[Row]]] = {
    "machine": machine_and_versions,
    "check": check,
    "samples": samples,
    **{name: functools.partial(training, name) for name in CONFIGS},
    "kill": kill_and_resume,
    "diffusers": beside_diffusers,
}
