"""The time to read a random field, and peak memory, by the size and the chunks of a source.

    python -m benchmarks.speed.fields

Each source is read in a new process, so that its peak memory is its own. Times are CPU time. The
files have just been written, so they come from the system's cache. The first round of reads pays
for unpacking whatever the opening has not.
"""

import argparse
import contextlib
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hdm_jax import open_dataset

SIDE, READS = 32, 1000
# Files, the fields in each, and their chunks. None leaves those to NetCDF.
SOURCES: dict[str, list[tuple[int, int, tuple[int, ...] | None]]] = {
    "Default chunks": [(1, 1500, None), (1, 15_000, None)],
    "One field to a chunk": [(1, 15_000, (1, SIDE, SIDE))],
    "Chunks along all of time": [(1, 15_000, (15_000, 4, 4))],
    "A folder": [(20, 365, None), (200, 365, None)],
}


def write(folder: Path, files: int, count: int, chunks: tuple[int, ...] | None) -> None:
    random = np.random.default_rng(0)
    for number in range(files):
        values = (290 + random.standard_normal((count, SIDE, SIDE), np.float32)).round(1)
        days = "time", number * count + np.arange(count), {"units": "days since 1900-01-01"}
        fields = xr.Dataset({"t": (("time", "y", "x"), values)}, {"time": days})
        encoding = {"zlib": True, "complevel": 1, "chunksizes": chunks}
        fields.to_netcdf(folder / f"{number}.nc", encoding={"t": encoding})


def measure(folder: Path) -> tuple[float, ...]:
    """Returns the seconds to open, the ms a field in each of two rounds, and the peak MiB."""
    marks = [time.process_time()]
    dataset = open_dataset(folder, (SIDE, SIDE, 1), standardise=True)
    marks.append(time.process_time())
    for indices in np.random.default_rng(0).integers(len(dataset), size=(2, READS)):
        for index in indices:
            dataset.record(index)
        marks.append(time.process_time())
    return *np.diff(marks) * (1, 1000 / READS, 1000 / READS), peak_mebibytes()


def peak_mebibytes() -> float:
    # On Linux, getrusage would count the parent's peak, from before this process was started.
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def main() -> None:
    argparse.ArgumentParser("python -m benchmarks.speed.fields", description=__doc__).parse_args()
    print("| Compressed NetCDF | Files | Fields | Opening, s | First, ms | Later, ms | Peak MiB |")
    print("|---|---|---|---|---|---|---|")
    for name, sizes in SOURCES.items():
        for files, count, chunks in sizes:
            with tempfile.TemporaryDirectory() as source, tempfile.TemporaryDirectory() as cache:
                os.environ["XDG_CACHE_HOME"] = cache
                write(Path(source), files, count, chunks)
                opening, first, later, peak = in_new_process(measure, Path(source))
            figures = f"{opening:.1f} | {first:.2f} | {later:.2f} | {peak:,.0f}"
            print(f"| {name} | {files} | {files * count:,} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
