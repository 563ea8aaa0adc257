"""Time from launching the command to its first step, with an empty and a full compilation cache."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.timing import Table, ratio_row

CONFIGS = ("digits", "fashion_mnist")


def second_launch(rounds: int) -> Table:
    rows = []
    for name in CONFIGS:
        # Every network trains on the digits, which need no download.
        flags, seconds = [f"--config={name}", "--config.data.source=digits"], []
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as cache:
                seconds.append([_time_to_first_step(flags, cache) for _ in ("first", "second")])
        first, second = np.transpose(seconds)
        rows.append(ratio_row(name, {"first": first, "second": second}))
    return Table("Speed-up of a second launch", "×", rows, target=3)


def _time_to_first_step(flags: list[str], cache: str) -> float:
    environment = os.environ | {"XDG_CACHE_HOME": cache}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    with tempfile.TemporaryDirectory() as workdir:
        command = [sys.executable, "-m", "hdm_jax", *flags, "--config.train.log_every=1"]
        log, start = Path(workdir, "metrics.jsonl"), time.perf_counter()
        with subprocess.Popen(
            [*command, f"--workdir={workdir}"], env=environment, stderr=subprocess.PIPE, text=True
        ) as run:
            while not (log.exists() and log.stat().st_size):
                if run.poll() is not None:
                    raise RuntimeError(run.communicate()[1])
                time.sleep(0.05)
            seconds = time.perf_counter() - start
            run.kill()
    return seconds
