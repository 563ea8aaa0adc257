"""Real processes: killed, stopped, short of disk, and joined over loopback."""

import contextlib
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import orbax.checkpoint as ocp
import pytest
from support import config_flag, finish, flat, rows, start, tiny_config

from hdm_jax import load, train
from hdm_jax.checkpoints import saved_steps


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def has_logged(workdir, step):
    log = workdir / "metrics.jsonl"
    return log.exists() and f'"step": {step},' in log.read_text()


def saved_state(workdir):
    path = workdir / "ckpt" / str(saved_steps(workdir)[-1])
    with ocp.PyTreeCheckpointer() as reader:
        return flat([reader.restore(path / name) for name in ("ema", "training")])


def is_saving(workdir, after):
    """Whether some of the arrays of a checkpoint are written, with a whole one past `after`."""
    steps = saved_steps(workdir)
    with contextlib.suppress(FileNotFoundError):  # Pruning goes on meanwhile.
        return steps and steps[-1] > after and any(workdir.glob(f"ckpt/{steps[-1] + 10}/*/*"))


@pytest.fixture
def bucket(tmp_path):
    """The library that makes a process's file system behave like a mounted bucket."""
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("needs Linux and a C compiler")
    source, library = Path(__file__).with_name("bucket.c"), tmp_path / "bucket.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    return str(library)


@pytest.mark.filterwarnings("ignore:Sharding info not provided")
@pytest.mark.devices
def test_kills_and_signals_leave_the_run_bit_identical(tmp_path, monkeypatch, bucket):
    workdir = tmp_path / "broken"
    config = config_flag(tmp_path, steps=10**6, checkpoint_every=10, log_every=1)

    def interrupt(number, when, preloaded):
        monkeypatch.setenv("LD_PRELOAD", preloaded)
        with start(config, f"--workdir={workdir}") as process:
            try:
                wait_for(when, process)
            finally:
                process.send_signal(number)
            return finish(process, -number if number == signal.SIGKILL else 128 + number)

    # Killed while it writes a checkpoint, with its log ahead of the last complete one.
    for preloaded in ("", bucket):
        last = max(saved_steps(workdir), default=0)
        interrupt(signal.SIGKILL, lambda last=last: is_saving(workdir, last), preloaded)
    for number, preloaded in ((signal.SIGTERM, bucket), (signal.SIGINT, "")):
        further = rows(workdir)[-1]["step"] + 2
        output = interrupt(number, lambda further=further: has_logged(workdir, further), preloaded)
        assert ("has no locks" in output) == bool(preloaded)
        assert len(saved_steps(workdir)) == tiny_config().train.keep_checkpoints
        assert "Resuming from step" in output
        assert f"saved at step {saved_steps(workdir)[-1]:,}" in output
        assert saved_steps(workdir)[-1] == rows(workdir)[-1]["step"]
    assert not any(workdir.glob("ckpt/*tmp*"))

    unbroken, steps = tmp_path / "unbroken", saved_steps(workdir)[-1]
    finish(start(config, f"--workdir={unbroken}", f"--config.train.steps={steps}"))
    np.testing.assert_array_equal(saved_state(workdir), saved_state(unbroken))
    assert [row["loss"] for row in rows(workdir)] == [row["loss"] for row in rows(unbroken)]


def test_a_failed_write_leaves_earlier_checkpoints_intact(trained, workdir, tmp_path):
    # No file may grow past 8 kB: to a writer, that is a full disk.
    limited = (
        "import resource, hdm_jax.cli, jax, matplotlib.figure;"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 1e9);"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000));"
        "hdm_jax.cli.main()"
    )
    config = config_flag(tmp_path, steps=20, keep_checkpoints=1)
    output = finish(start(config, f"--workdir={workdir}", program=("-c", limited)), status=1)
    assert "Could not write a checkpoint" in output and "File too large" in output
    assert saved_steps(workdir) == [4, 6]
    np.testing.assert_array_equal(flat(load(workdir)), flat(trained[1]))


@pytest.fixture
def two_hosts():
    def launch(*arguments):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            address = f"--coordinator=127.0.0.1:{free.getsockname()[1]}"
        flags = (*arguments, address, "--num_processes=2")
        started.extend(start(*flags, f"--process_id={index}") for index in (0, 1))
        return started[-2:]

    started = []
    yield launch
    for process in started:
        process.kill()


def test_two_hosts_match_one_and_stop_together(trained, tmp_path, two_hosts):
    workdir = tmp_path / "run"
    config = config_flag(tmp_path, sample_every=4, shard_weights=True)
    for host in two_hosts(config, f"--workdir={workdir}"):
        finish(host)
    for name in ("loss", "gradient_norm"):
        actual, expected = ([row[name] for row in rows(run)] for run in (workdir, trained[0]))
        np.testing.assert_allclose(actual, expected, rtol=1e-4)
    # A few weights have no true gradient, and Adam turns their rounding errors into full steps.
    assert np.quantile(abs(flat(load(workdir)) - flat(trained[1])), 0.99) < 1e-5
    assert (workdir / "samples.png").exists()

    config = config_flag(tmp_path, steps=10**6, checkpoint_every=0, shard_weights=True)
    hosts = two_hosts(config, f"--workdir={workdir}")
    wait_for(lambda: has_logged(workdir, 12), hosts[1])
    hosts[1].terminate()
    for host in hosts:
        finish(host, 128 + signal.SIGTERM)

    # Four devices on two hosts saved it, and eight on one continue it.
    stopped = saved_steps(workdir)[-1]
    train(tiny_config(steps=stopped + 1), workdir)
    assert saved_steps(workdir)[-2:] == [stopped, stopped + 1]
    assert stopped >= 12
