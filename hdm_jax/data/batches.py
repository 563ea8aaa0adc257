"""The endless stream of training batches.

Shuffled epochs are laid end to end, and step s takes places [sB, (s + 1)B) of that sequence, for a
global batch of B. A batch therefore follows from its step number, and the stream has no state to
save. Threads make the next few batches ahead of the training loop.

Where one decoding of a large file gives k crops, a row of the batch stays with its file for k
steps. The rows move on at different steps, so each batch mixes as many files as it has rows.
"""

import collections
import functools
import itertools
import math
import threading
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.config.images import CROP
from hdm_jax.data.dataset import Dataset, Record, reader_threads
from hdm_jax.data.pictures import as_floats
from hdm_jax.data.randomness import Purpose, permutation, random_words
from hdm_jax.errors import InputError, check_integer, spell

PREFETCHED_BATCHES = 3
TASKS_PER_BATCH = 16
LARGE_IMAGE_VALUES = 2**15
WAITING_CROP_VALUES = 2**29  # in the crops that are cut ahead for a global batch

Batch = dict[str, np.ndarray]


def batches(
    dataset: Dataset,
    batch_size: int,
    *,
    seed: int,
    start_step: int = 0,
    flip: bool = False,
    host_index: int = 0,
    host_count: int = 1,
    raw: bool = False,
) -> Generator[Batch, None, None]:
    """Yields this host's share of each global batch, for ever. Close it to end its threads.

    Args:
        dataset: From `open_dataset`. It may hold fewer images than a batch.
        batch_size: The global batch, over all hosts.
        seed: Decides the order of every epoch, the flips and the crops.
        start_step: The first step to yield, counted from 0. Earlier ones are never read.
        flip: Whether to mirror half of the images left to right.
        host_index: Which contiguous slice of the global batch this host reads.
        host_count: How many slices there are. The global batch does not depend on it.
        raw: Whether to leave the work on every pixel to `finished_batch`. 8-bit images then stay
            uint8, and are not yet mirrored: "flip" says which of them are to be.

    Yields:
        "image", float32 (batch_size // host_count, height, width, channels) in [-1, 1], and
        "label", int32 (batch_size // host_count,). Any "given" images are in [-1, 1] too. Vectors,
        and fields that were opened with `standardise`, keep their own values.

    Example:
        >>> from hdm_jax.data import open_dataset
        >>> stream = batches(open_dataset(np.zeros((5, 8, 8, 3)), (8, 8, 3)), 4, seed=0)
        >>> next(stream)["image"].shape
        (4, 8, 8, 3)
        >>> stream.close()
    """
    check_integer("train.batch_size", batch_size, 1)
    check_integer("seed", seed, 0)
    check_integer("start_step", start_step, 0)
    check_integer("host_count", host_count, 1)
    check_integer("host_index", host_index, 0, host_count - 1)
    if batch_size % host_count:
        raise InputError(
            f"{spell('train.batch_size')} must be a multiple of the {host_count} hosts; got "
            f"{batch_size}."
        )
    size, share, own_units = int(batch_size), batch_size // host_count, dataset.options.standardise
    rows = range(host_index * share, (host_index + 1) * share)

    def stream() -> Generator[Batch, None, None]:
        with reader_threads() as pool:
            reader = _BatchReader(dataset, size, rows, seed, pool)

            def load(step: int) -> Batch:
                images, labels, given = zip(*reader.records(step), strict=True)
                batch = {"image": _stacked(images, own_units), "label": np.array(labels, np.int32)}
                if dataset.given_shape:
                    batch["given"] = _stacked(given, own_units or dataset.given_is_vector)
                if flip:
                    batch["flip"] = random_words(size, Purpose.FLIP, seed, step)[rows] % 2 == 1
                return batch if raw else finished_batch(batch)

            # Batches gain from overlapping only where they wait for decoding or for copying.
            overlaps = dataset.reads_slowly or math.prod(dataset.shape) >= LARGE_IMAGE_VALUES
            yield from _prefetch(load, int(start_step), PREFETCHED_BATCHES if overlaps else 1)

    return stream()  # An inner generator, so that bad arguments raise at the call.


def raw_batches(dataset: Dataset, batch_size: int, **options: Any) -> Generator[Batch, None, None]:
    """Yields what `batches` does with `raw=True`."""
    return batches(dataset, batch_size, raw=True, **options)


def finished_batch(batch: Mapping[str, Any]) -> dict[str, Any]:
    """Turns a raw batch into exactly the bits that `batches` gives. It is pure, so `jit` takes it.

    A batch that is finished already passes through unchanged.
    """
    finished = dict(batch)
    mirrored = finished.pop("flip", None)
    for key in finished.keys() & {"image", "given"}:
        images = finished[key]
        if isinstance(images, np.ndarray) and isinstance(mirrored, np.ndarray | None):
            finished[key] = _finished_on_host(images, mirrored)
            continue
        if mirrored is not None:
            images = jnp.where(mirrored[:, None, None, None], images[:, :, ::-1], images)
        finished[key] = _levels(images) if images.dtype == np.uint8 else images
    return finished


def _levels(images: jax.Array) -> jax.Array:
    """Takes bytes to [-1, 1], with NumPy's bits.

    XLA would divide by multiplying with a rounded 1/255, and a lookup is slow. In two parts, of
    which the first product is exact, the quotient is rounded only once.
    """
    x, most = images.astype(jnp.float32), 257 / 2**16
    return 2 * (x * most + x * (1 / 255 - most)) - 1


def _finished_on_host(images: np.ndarray, mirrored: np.ndarray | None) -> np.ndarray:
    if mirrored is not None:
        images = images.copy()
        images[mirrored] = images[mirrored].take(np.arange(images.shape[2])[::-1], axis=2)
    if images.dtype != np.uint8:
        return images
    pixels = as_floats(images)
    pixels *= 2
    pixels -= 1
    return pixels


class _BatchReader:
    """Reads the records in some `rows` of each step's global batch, for several threads at once."""

    def __init__(
        self, dataset: Dataset, size: int, rows: range, seed: int, pool: ThreadPoolExecutor
    ) -> None:
        self._dataset, self._size, self._rows, self._seed = dataset, size, rows, seed
        affordable = WAITING_CROP_VALUES // (size * math.prod(dataset.shape))
        self._steps_per_read = max(min(dataset.crops_per_read, affordable), 1)
        self._rows_per_task, remembered = max(len(rows) // TASKS_PER_BATCH, 1), 0
        if self._steps_per_read > 1:  # Later steps take their crops from the same task.
            ahead = len(rows) * PREFETCHED_BATCHES // self._steps_per_read
            self._rows_per_task, remembered = 1, len(rows) + ahead + 2
        self._submit = functools.lru_cache(remembered)(lambda rows: pool.submit(self._read, rows))
        shuffle = functools.partial(permutation, len(dataset), Purpose.EPOCH, seed)
        self._epoch_order, self._lock = functools.lru_cache(maxsize=2)(shuffle), threading.Lock()

    def records(self, step: int) -> list[Record]:
        size, steps, each = self._size, self._steps_per_read, self._rows_per_task
        reads, crops = zip(
            *(divmod(step + row * steps // size, steps) for row in self._rows), strict=True
        )
        places = [read * size + row for read, row in zip(reads, self._rows, strict=True)]
        with self._lock:  # Otherwise two batches might both shuffle an epoch, or decode a file.
            epochs = (divmod(place, len(self._dataset)) for place in places)
            indices = [self._epoch_order(epoch)[position] for epoch, position in epochs]
            wanted = tuple(zip(indices, places, strict=True))
            starts = range(0, len(wanted), each) if self._dataset.reads_slowly or steps > 1 else ()
            tasks = [self._submit(wanted[start : start + each]) for start in starts]
        groups = [group for task in tasks for group in task.result()] or self._read(wanted)
        return [group[crop] for group, crop in zip(groups, crops, strict=True)]

    def _read(self, wanted: Sequence[tuple[int, int]]) -> list[list[Record]]:
        """Reads each image for all its steps. Its place in the shuffled epochs seeds its crops."""
        if self._dataset.fit != CROP:
            return [[self._dataset.decoded(index)] for index, _ in wanted]
        words = functools.partial(random_words, self._steps_per_read, Purpose.CROP, self._seed)
        return [self._dataset.crops(index, words(place)) for index, place in wanted]


def _stacked(images: Sequence[np.ndarray], keeps_values: bool) -> np.ndarray:
    """Stacks bytes and raw values as they are, and any other images as floats in [-1, 1]."""
    if keeps_values or all(image.dtype == np.uint8 for image in images):
        return np.stack(images)
    return 2 * np.stack([as_floats(image) for image in images]) - 1


def _prefetch(
    load: Callable[[int], Batch], start_step: int, threads: int
) -> Generator[Batch, None, None]:
    pool = ThreadPoolExecutor(threads, thread_name_prefix="hdm-jax-batches")
    tasks = (pool.submit(load, step) for step in itertools.count(start_step))
    try:
        waiting = collections.deque(itertools.islice(tasks, PREFETCHED_BATCHES))
        while True:
            batch = waiting.popleft().result()
            waiting.append(next(tasks))
            yield batch
    finally:
        pool.shutdown(cancel_futures=True)
