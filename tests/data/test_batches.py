import collections
import contextlib
import itertools
import threading

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hdm_jax.data import batches, finished_batch, open_dataset, raw_batches
from hdm_jax.errors import InputError

SHAPE = (2, 2, 1)


class WatchedItems:
    """Many items, each labelled with its index, that record which of them are read."""

    classes = range(5000)

    def __init__(self):
        self.forget()
        self.dataset = open_dataset(self, SHAPE)
        self.forget()

    def forget(self):
        self.read_indices, self.reads = [], threading.Semaphore(0)

    def __len__(self):
        return 5000

    def __getitem__(self, index):
        self.read_indices.append(index)
        self.reads.release()
        return np.zeros(SHAPE, np.uint8), index


@pytest.fixture
def dataset(numbered):
    return open_dataset(numbered(50), SHAPE)


def take(dataset, batch_size, steps, seed=0, **options):
    """The first batches, stacked along a new axis of steps."""
    with contextlib.closing(batches(dataset, batch_size, seed=seed, **options)) as stream:
        taken = list(itertools.islice(stream, steps))
    return tuple(np.stack([batch[key] for batch in taken]) for key in ("image", "label"))


def test_images_are_scaled_and_match_their_labels(dataset):
    images, labels = take(dataset, 8, 3)
    assert (images.shape, images.dtype, labels.dtype) == ((3, 8, *SHAPE), np.float32, np.int32)
    assert_allclose(images[..., 0, 0, 0], labels / 127.5 - 1, atol=1e-6)
    assert_array_equal(images[..., 1, 0], 1)


def test_every_epoch_and_seed_has_its_own_order(dataset):
    epochs = np.concatenate([take(dataset, 15, 10, seed)[1].reshape(3, 50) for seed in (0, 1)])
    assert_array_equal(np.sort(epochs), np.tile(np.arange(50), (6, 1)))
    assert len(np.unique(epochs, axis=0)) == 6


def test_order_is_frozen(dataset):
    """Runs in progress rely on it across versions of this package and of NumPy."""
    images, labels = take(dataset, 6, 1, flip=True)
    assert labels[0].tolist() == [23, 21, 11, 1, 43, 13]
    assert (images[0, :, 0, 0, 0] == 1).tolist() == [True, True, True, False, True, True]


def test_flips_mirror_half_of_the_images_afresh_each_step(dataset):
    plain, _ = take(dataset, 50, 20)
    images, _ = take(dataset, 50, 20, flip=True)
    mirrored = images[..., 0, 0, 0] == 1
    assert_array_equal(images[mirrored], plain[mirrored][:, :, ::-1])
    assert_array_equal(images[~mirrored], plain[~mirrored])
    assert 0.45 < mirrored.mean() < 0.55
    assert len(np.unique(mirrored, axis=0)) == 20


@pytest.mark.parametrize("first", [0, 10**15])
def test_resuming_gives_the_same_batches(dataset, first):
    unbroken = take(dataset, 8, 12, flip=True, start_step=first)
    resumed = take(dataset, 8, 5, flip=True, start_step=first + 7)
    for whole, rest in zip(unbroken, resumed, strict=True):
        assert_array_equal(rest, whole[7:])


@pytest.mark.parametrize("host_count", [2, 3, 12])
def test_hosts_share_one_global_batch(dataset, host_count):
    alone, _ = take(dataset, 12, 6, flip=True)
    shares = [
        take(dataset, 12, 6, flip=True, host_index=host, host_count=host_count)[0]
        for host in range(host_count)
    ]
    assert_array_equal(np.concatenate(shares, axis=1), alone)


def test_a_host_reads_only_its_share_from_the_start_step():
    source, options = WatchedItems(), {"host_index": 1, "host_count": 4, "start_step": 100}
    take(source.dataset, 16, 1, **options)
    _, own = take(WatchedItems().dataset, 16, 4, **options)
    assert set() < set(source.read_indices) <= set(own.flat)


@pytest.mark.parametrize("count", [1, 3])
def test_fewer_images_than_a_batch(numbered, count):
    _, labels = take(open_dataset(numbered(count), SHAPE), 12, 1)
    assert collections.Counter(labels[0]) == dict.fromkeys(range(count), 12 // count)


def test_reads_ahead_and_leaves_no_threads():
    before, source = set(threading.enumerate()), WatchedItems()
    stream = batches(source.dataset, 4, seed=0)
    next(stream)
    assert all(source.reads.acquire(timeout=10) for _ in range(8))
    assert set(threading.enumerate()) > before
    stream.close()
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batch_size": 0}, r"train\.batch_size must be a whole number of at least 1"),
        ({"host_count": 3}, r"train\.batch_size must be a multiple of the 3 hosts"),
        ({"host_index": 2, "host_count": 2}, "host_index .* from 0 to 1"),
        ({"start_step": -1}, "start_step"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_raise_at_the_call(dataset, options, message):
    with pytest.raises(InputError, match=message):
        batches(dataset, **{"batch_size": 8, "seed": 0, **options})


@pytest.mark.parametrize("flip", [False, True])
def test_raw_batches_finish_to_the_same_bits_on_the_device(flip):
    levels = np.arange(256, dtype=np.uint8).reshape(4, 8, 8, 1)
    dataset = open_dataset((levels, range(4)), (8, 8, 1), given=levels[:, ::2, ::2])
    streams = [read(dataset, 8, seed=0, flip=flip) for read in (raw_batches, batches)]
    raw, expected = map(next, streams)
    for stream in streams:
        stream.close()
    assert raw["image"].dtype == raw["given"].dtype == np.uint8
    finished = jax.jit(finished_batch)(raw)
    assert finished.keys() == expected.keys() == {"image", "label", "given"}
    for key, values in expected.items():
        assert np.asarray(finished[key]).tobytes() == values.tobytes()
    scaled = 2 * (np.arange(256, dtype=np.float32) / np.float32(255)) - 1
    assert np.unique(finished["image"]).tobytes() == scaled.tobytes()
    assert finished_batch(expected)["image"] is expected["image"]
