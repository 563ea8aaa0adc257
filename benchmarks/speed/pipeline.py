"""Images a second and peak memory of the data pipeline, for each container at two sizes.

    python -m benchmarks.speed.pipeline
    python -m benchmarks.speed.pipeline --serial
    python -m benchmarks.speed.pipeline --crops PHOTOS --side 64
    python -m benchmarks.speed.pipeline --epochs SOURCE

Each source is read in a new process, so that its peak memory is its own, and they take turns. The
files have just been written, so they come from the system's cache: this measures decoding, not the
disk. They take 7 GB of temporary space.

`--serial` times all that is left when decoding costs nothing, which bounds what any number of cores
could give. `--crops` times random crops of a folder's photos, and of 12-megapixel copies of them.
`--epochs` times a source's first two epochs, the second of which is from memory if the set fits.
These count the CPU time of all threads.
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
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from benchmarks.speed import containers
from hdm_jax.data import batches, dataset, image_files, open_dataset, raw_batches

USUAL_OPEN_FILES = 1024
FOLDER, TFDS = "Folder", "TFDS, 1,024 shards"
WRITERS = {
    FOLDER: containers.write_folder,
    "Parquet": containers.write_parquet,
    "Tar shards": containers.write_shards,
    "Gzipped tar": containers.write_gzipped_tar,
    TFDS: containers.write_tfds,
}


class Result(NamedTuple):
    opening: float
    rate: float
    mebibytes: float


def peak_mebibytes() -> float:
    # On Linux, getrusage would count the parent's peak, from before this process was started.
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def measure(source: str, folder: Path, threads: int, options: argparse.Namespace) -> Result:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (USUAL_OPEN_FILES, most))
    os.environ["XDG_CACHE_HOME"] = str(folder / "cache")
    dataset.MAX_THREADS, dataset.CACHE_BYTES = threads, 0  # as for a set too large to keep
    start = time.perf_counter()
    images = open_dataset(source, (options.side, options.side, 3), tfds_dir=folder / TFDS)
    opening = time.perf_counter() - start
    with contextlib.closing(raw_batches(images, options.batch_size, seed=0, flip=True)) as stream:
        next(stream)
        start, count = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - start) < options.seconds:
            count += len(next(stream)["image"])
    return Result(opening, count / elapsed, peak_mebibytes())


def per_cpu_second(stream: Any, seconds: float, warm_up: int = 8) -> float:
    with contextlib.closing(stream):
        for _ in range(warm_up):
            next(stream)
        start, count = time.process_time(), 0
        while (spent := time.process_time() - start) < seconds:
            count += len(next(stream)["image"])
    return count / spent


def serial(options: argparse.Namespace) -> None:
    dataset.CACHE_BYTES, shape = 0, (options.side, options.side, 3)
    # Items that cost nothing to decode, though they pass through the threads.
    items = list(np.random.default_rng(0).integers(0, 256, (512, *shape), np.uint8))
    images = open_dataset(items * 2000, shape)
    for read in (raw_batches, batches):
        rate = per_cpu_second(read(images, options.batch_size, seed=0, flip=True), options.seconds)
        print(f"{read.__name__}: {rate:,.0f} images a CPU second")


def crops(photos: Path, options: argparse.Namespace) -> None:
    dataset.CACHE_BYTES = 0  # as for a set too large to keep
    with tempfile.TemporaryDirectory() as large:
        for number, path in enumerate(image_files(photos)[:16]):
            with Image.open(path) as photo:
                photo.convert("RGB").resize((4000, 3000)).save(f"{large}/{number}.jpg", quality=92)
        for name, source in {"As they are": photos, "At 12 megapixels": large}.items():
            images = open_dataset(source, (options.side, options.side, 3), fit="crop")
            rate = per_cpu_second(raw_batches(images, options.batch_size, seed=0), options.seconds)
            print(f"{name}: {rate:,.0f} crops a CPU second, up to {images.crops_per_read} a read")


def epochs(source: Path, options: argparse.Namespace) -> None:
    images = open_dataset(source, (options.side, options.side, 3))
    with contextlib.closing(raw_batches(images, options.batch_size, seed=0)) as stream:
        for epoch in (1, 2):
            start, steps = time.process_time(), -(-len(images) // options.batch_size)
            count = sum(len(next(stream)["image"]) for _ in range(steps))
            print(
                f"Epoch {epoch}: {count / (time.process_time() - start):,.0f} images a CPU second"
            )
    print(f"Peak memory: {peak_mebibytes():,.0f} MiB")


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def compare(count: int, folder: Path, options: argparse.Namespace) -> None:
    sides = {
        name: (in_new_process(write, folder / name, count), dataset.MAX_THREADS)
        for name, write in WRITERS.items()
    }
    sides[f"{TFDS}, one thread"] = sides[TFDS][0], 1
    results: dict[str, list[Result]] = {name: [] for name in sides}
    for turn in range(options.rounds):
        for name, (source, threads) in list(sides.items())[:: -1 if turn % 2 else 1]:
            results[name].append(in_new_process(measure, source, folder, threads, options))
    for name, rounds in results.items():
        opening, rates, mebibytes = np.transpose(rounds)
        ratios = rates / [result.rate for result in results[FOLDER]]
        print(
            f"| {name} | {count:,} | {opening[0]:.1f} | {np.median(rates):,.0f} "
            f"| {np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f}) "
            f"| {mebibytes.max():,.0f} |",
            flush=True,
        )


def table(options: argparse.Namespace) -> None:
    width, height = containers.PHOTO_SIZE
    print(f"{width}×{height} JPEG files to {options.side}², in batches of {options.batch_size}\n")
    print("| Source | Images | Seconds to open | Images a second | Against a folder | Peak MiB |")
    print("|---|---|---|---|---|---|")
    for count in (options.images, 10 * options.images):
        with tempfile.TemporaryDirectory() as folder:
            compare(count, Path(folder), options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--images", type=int, default=2000, help="images in the smaller set")
    parser.add_argument("--side", type=int, default=256, help="height and width of the output")
    parser.add_argument("--batch-size", type=int, default=64)
    parser.add_argument("--seconds", type=float, default=4, help="reading time in each round")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--serial", action="store_true", help="time all but the decoding")
    parser.add_argument("--crops", type=Path, metavar="PHOTOS", help="time random crops")
    parser.add_argument("--epochs", type=Path, metavar="SOURCE", help="time its first two epochs")
    options = parser.parse_args()
    if min(options.images, options.side, options.batch_size, options.seconds, options.rounds) <= 0:
        parser.error("every option must be positive")
    if options.serial:
        serial(options)
    elif options.crops:
        crops(options.crops, options)
    elif options.epochs:
        epochs(options.epochs, options)
    else:
        table(options)


if __name__ == "__main__":
    main()
