"""Measures the time from launching Python to the first images."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.timing import Row, Table

# Each bundled model with its own sampler, and then the one that stores a spectrum in five calls.
DRAWS = ("fashion_mnist", "cifar10", "cifar10 spectral")
FIRST_IMAGES = (
    "import sys, jax, hdm_jax; hdm_jax.tune_cpu(); "
    "hdm_jax.sample(hdm_jax.load(sys.argv[1]), jax.random.key(0), 16, *sys.argv[2:])"
    ".block_until_ready()"
)


def first_images(rounds: int) -> Table:
    rows = [
        Row(name, [cold_seconds("-c", FIRST_IMAGES, *name.split()) for _ in range(rounds)])
        for name in DRAWS
    ]
    return Table("The first 16 images, with an empty cache", " s", rows)


def cold_seconds(*arguments: str) -> float:
    """Times a Python process with these arguments and an empty compilation cache."""
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        command = [sys.executable, *arguments]
        environment = os.environ | {"XDG_CACHE_HOME": cache}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        run = subprocess.run(command, env=environment, capture_output=True, text=True)
        if run.returncode:
            raise RuntimeError(run.stderr)
        return time.perf_counter() - start
