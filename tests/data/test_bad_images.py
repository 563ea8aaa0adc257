import contextlib
import itertools

import pytest
from numpy.testing import assert_array_equal

from hdm_jax.data import batches, open_dataset
from hdm_jax.data import dataset as dataset_module
from hdm_jax.errors import InputError

SHAPE = (4, 4, 1)


@pytest.fixture
def spoilt_folder(make_folder, flat_image):
    """Image i has level i and class i // 100. Those in `bad` are truncated or empty."""

    def make(count, bad):
        contents = [flat_image(number % 256) for number in range(count)]
        for number in bad:
            contents[number] = contents[number][: 45 * (number % 2)]
        return make_folder({f"{i // 100}/{i:03}.png": data for i, data in enumerate(contents)})

    return make


@pytest.fixture
def treat_as_large(monkeypatch):
    """Opening then reads a single image, and the rest are met in training."""
    monkeypatch.setattr(dataset_module, "SMALL_SET_IMAGES", 0)
    monkeypatch.setattr(dataset_module, "INSPECTION_ROUND", 1)


def take(dataset, count, **options):
    with contextlib.closing(batches(dataset, 50, seed=0, flip=True, **options)) as stream:
        return list(itertools.islice(stream, count))


def test_small_folder_stops_before_training(spoilt_folder):
    with pytest.raises(InputError, match=r"(?s)more than 1% .* 1 of 30.*007\.png: it is truncated"):
        open_dataset(spoilt_folder(30, bad=[7]), SHAPE)


def test_exactly_one_percent_is_replaced_with_matching_labels(spoilt_folder, levels, caplog):
    dataset = open_dataset(spoilt_folder(200, bad=[7, 150]), SHAPE)
    found = levels(dataset)
    assert [index for index, level in enumerate(found) if level != index] == [7, 150]
    assert [label for _, label in dataset] == [level // 100 for level in found]
    assert len(caplog.messages) == 2
    assert "007.png: it is truncated" in caplog.text
    assert "150.png: it is empty" in caplog.text


def test_named_once_and_replaced_alike_after_a_resume(spoilt_folder, treat_as_large, caplog):
    folder = spoilt_folder(100, bad=[7])
    dataset = open_dataset(folder, SHAPE)
    assert not caplog.messages
    unbroken = take(dataset, 6)
    assert caplog.text.count("007.png") == 1
    resumed = take(open_dataset(folder, SHAPE), 3, start_step=3)
    for expected, batch in zip(unbroken[3:], resumed, strict=True):
        assert_array_equal(batch["image"], expected["image"])


def test_large_set_stops_within_an_epoch(spoilt_folder, treat_as_large):
    dataset = open_dataset(spoilt_folder(100, bad=[7, 8]), SHAPE)
    with pytest.raises(InputError, match=r"(?s)more than 1%.*007\.png.*008\.png"):
        take(dataset, 2)


def test_badly_spoilt_large_set_stops_before_training(spoilt_folder, monkeypatch):
    monkeypatch.setattr(dataset_module, "SMALL_SET_IMAGES", 0)
    monkeypatch.setattr(dataset_module, "INSPECTION_ROUND", 10)
    with pytest.raises(InputError, match="more than 1%"):
        open_dataset(spoilt_folder(400, bad=range(0, 400, 4)), SHAPE)


def test_replacement_is_never_a_held_out_image(spoilt_folder, levels):
    folder = spoilt_folder(250, bad=[])
    chosen = levels(open_dataset(folder, SHAPE, held_out=150))
    next(folder.rglob(f"{chosen[0]:03}.png")).write_bytes(b"")
    assert set(levels(open_dataset(folder, SHAPE, held_out=150))) == set(chosen[1:])
