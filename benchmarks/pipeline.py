"""Images a second and peak memory of the data pipeline, for a folder and one ten times as large.

    python -m benchmarks.pipeline

Each folder is read in a new process, so that its peak memory is its own. The files have just been
written, so they come from the system's cache: this measures decoding, not the disk. They take 1 GB.
"""

import argparse
import contextlib
import io
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from PIL import Image

from hdm_jax.data import batches, open_dataset
from hdm_jax.data.dataset import SMALL_SET_IMAGES

PHOTO_SIZE = (500, 375)  # the commonest width and height in ImageNet
CLASSES = 10


def synthetic_jpeg(seed: int) -> bytes:
    """Smooth colours with some grain, which compress about as well as a photograph."""
    random = np.random.default_rng(seed)
    colours = Image.fromarray(random.integers(20, 236, (12, 16, 3), np.uint8))
    smooth = np.asarray(colours.resize(PHOTO_SIZE, Image.Resampling.BILINEAR))
    pixels = smooth + random.integers(-12, 13, (*smooth.shape[:2], 1))
    buffer = io.BytesIO()
    Image.fromarray(pixels.astype(np.uint8)).save(buffer, "JPEG", quality=85)
    return buffer.getvalue()


def make_folder(folder: Path, count: int) -> None:
    jpegs = [synthetic_jpeg(seed) for seed in range(16)]
    for number in range(count):
        path = folder / f"class_{number % CLASSES}" / f"{number:07}.jpg"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(jpegs[number % len(jpegs)])


def peak_mebibytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def measure(folder: Path, side: int, batch_size: int, seconds: float) -> str:
    """Returns one row of the table."""
    start = time.perf_counter()
    dataset = open_dataset(folder, (side, side, 3))
    opening = time.perf_counter() - start
    with contextlib.closing(batches(dataset, batch_size, seed=0, flip=True)) as stream:
        next(stream)  # The first batch waits for Grain's import.
        start, count = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - start) < seconds:
            count += len(next(stream)["image"])
    return (
        f"| {len(dataset):,} | {opening:.1f} | {count:,} | {count / elapsed:,.0f} "
        f"| {peak_mebibytes():,.0f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--images", type=int, default=2000, help="files in the smaller folder")
    parser.add_argument("--side", type=int, default=256, help="height and width of the output")
    parser.add_argument("--batch-size", type=int, default=64)
    parser.add_argument("--seconds", type=float, default=20, help="time spent reading each folder")
    options = parser.parse_args()
    if min(vars(options).values()) <= 0:
        parser.error("every option must be positive")
    if options.images <= SMALL_SET_IMAGES:
        print(f"Sets of up to {SMALL_SET_IMAGES:,} images may be kept in memory, and so be faster.")

    width, height = PHOTO_SIZE
    print(f"{width}×{height} JPEG files to {options.side}², in batches of {options.batch_size}\n")
    print("| Files | Seconds to open | Images read | Images a second | Peak memory (MiB) |")
    print("|---|---|---|---|---|")
    for count in (options.images, 10 * options.images):
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
        ):
            make_folder(Path(folder), count)
            settings = options.side, options.batch_size, options.seconds
            print(process.submit(measure, Path(folder), *settings).result(), flush=True)


if __name__ == "__main__":
    main()
