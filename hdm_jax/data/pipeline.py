# mypy: disable-error-code="import-untyped"
"""The endless stream of training batches.

Shuffled epochs are laid end to end, and step s takes places [sB, (s + 1)B) of that sequence, for a
global batch of B. A batch therefore follows from its step number, and the stream has no state to
save: Grain maps step numbers to batches, ahead of the training loop.
"""

import functools
import sys
import threading
from collections.abc import Callable, Generator

import numpy as np

from hdm_jax.data.dataset import Dataset, reader_threads
from hdm_jax.data.randomness import Purpose, permutation, random_words
from hdm_jax.errors import InputError, check_integer
from hdm_jax.spelling import spell

PREFETCHED_BATCHES = 3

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
) -> Generator[Batch, None, None]:
    """Yields this host's share of each global batch, for ever. Close it to end its threads.

    Args:
        dataset: From `open_dataset`. It may hold fewer images than a batch.
        batch_size: The global batch, over all hosts.
        seed: Decides the order of every epoch, and the flips.
        start_step: The first step to yield, counted from 0. Earlier ones are never read.
        flip: Whether to mirror half of the images left to right.
        host_index: Which contiguous slice of the global batch this host reads.
        host_count: How many slices there are. The global batch does not depend on it.

    Yields:
        "image", float32 (batch_size // host_count, height, width, channels) in [-1, 1], and
        "label", int32 (batch_size // host_count,).

    Example:
        >>> from hdm_jax.data import open_dataset
        >>> stream = batches(open_dataset(np.zeros((5, 8, 8, 3)), (8, 8, 3)), 4, seed=0)
        >>> next(stream)["image"].shape
        (4, 8, 8, 3)
        >>> stream.close()
    """
    check_integer("train.batch_size", batch_size, 1)
    check_integer("seed", seed, 0)
    check_integer("start_step", start_step, 0, sys.maxsize - 1)
    check_integer("host_count", host_count, 1)
    check_integer("host_index", host_index, 0, host_count - 1)
    if batch_size % host_count:
        raise InputError(
            f"{spell('train.batch_size')} must be a multiple of the {host_count} hosts; got "
            f"{batch_size}."
        )
    share = batch_size // host_count
    rows = range(host_index * share, (host_index + 1) * share)

    @functools.lru_cache(maxsize=1)
    def epoch_order(epoch: int) -> np.ndarray:
        return permutation(len(dataset), Purpose.EPOCH, seed, epoch)

    def indices(step: int) -> list[int]:
        places = (divmod(step * int(batch_size) + row, len(dataset)) for row in rows)
        return [epoch_order(epoch)[place] for epoch, place in places]

    def stream() -> Generator[Batch, None, None]:
        with reader_threads() as pool:
            each = pool.map if dataset.reads_slowly else map

            def load(step: int) -> Batch:
                images, labels = zip(*each(dataset.__getitem__, indices(step)), strict=True)
                pixels = 2 * np.stack(images) - 1
                if flip:
                    mirrored = random_words(batch_size, Purpose.FLIP, seed, step)[rows] % 2 == 1
                    pixels[mirrored] = pixels[mirrored, :, ::-1]
                return {"image": pixels, "label": np.array(labels, np.int32)}

            yield from _prefetch(load, int(start_step))

    return stream()  # An inner generator, so that bad arguments raise at the call.


def _prefetch(load: Callable[[int], Batch], start_step: int) -> Generator[Batch, None, None]:
    import grain

    workers: set[threading.Thread] = set()

    def load_in_worker(step: int) -> Batch:
        workers.add(threading.current_thread())
        return load(step)

    steps = grain.MapDataset.range(start_step, sys.maxsize)
    options = grain.ReadOptions(num_threads=1, prefetch_buffer_size=PREFETCHED_BATCHES)
    iterator = iter(steps.map(load_in_worker).to_iter_dataset(options))
    try:
        yield from iterator
    finally:
        iterator.close()
        # Grain tells its thread to stop, but does not wait for it.
        for worker in workers - {threading.current_thread()}:
            worker.join()
