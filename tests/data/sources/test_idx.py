import gzip
import hashlib
import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hdm_jax.data import open_dataset
from hdm_jax.data.sources import idx
from hdm_jax.errors import InputError

SHAPE = (3, 4, 1)
IMAGES = np.arange(120, dtype=np.uint8).reshape(10, 3, 4)
LABELS = np.arange(10, dtype=np.uint8)[::-1]


def encode(array, type_code=0x08):
    return (
        struct.pack(f">HBB{array.ndim}I", 0, type_code, array.ndim, *array.shape) + array.tobytes()
    )


@pytest.fixture(params=["", ".gz"])
def suffix(request):
    return request.param


@pytest.fixture
def folder(make_folder, suffix):
    pack = gzip.compress if suffix else bytes
    return make_folder(
        {
            f"train-images-idx3-ubyte{suffix}": pack(encode(IMAGES)),
            f"train-labels-idx1-ubyte{suffix}": pack(encode(LABELS)),
            f"t10k-images-idx3-ubyte{suffix}": pack(encode(IMAGES[8:])),
            "t10k-labels-idx1-ubyte.gz": gzip.compress(encode(LABELS[8:])),
        }
    )


def test_file_finds_its_labels(folder, suffix):
    dataset = open_dataset(folder / f"train-images-idx3-ubyte{suffix}", SHAPE)
    assert_allclose([image[..., 0] for image, _ in dataset], IMAGES / 255, atol=1e-6)
    assert [label for _, label in dataset] == LABELS.tolist()
    assert dataset.class_names == tuple("0123456789")
    assert dataset.fingerprint == open_dataset(folder, SHAPE).fingerprint


@pytest.mark.parametrize("split", ["test", "t10k"])
def test_folder_has_splits(folder, levels, split):
    dataset = open_dataset(folder, SHAPE, split=split)
    assert (levels(dataset), [label for _, label in dataset]) == ([96, 108], [1, 0])


def test_unknown_split(folder):
    with pytest.raises(InputError, match=r"data\.split must be one of train, test"):
        open_dataset(folder, SHAPE, split="validation")


def test_lone_file_of_floats(make_folder, levels):
    floats = encode((IMAGES[:2] / 255).astype(">f4"), 0x0D)
    dataset = open_dataset(make_folder({"my-images-idx3-float": floats}), SHAPE)
    assert (levels(dataset), dataset.class_names) == ([0, 12], ())


def test_fashion_mnist_is_recognised_by_its_labels(folder, monkeypatch):
    checksum = hashlib.sha256(LABELS.tobytes()).hexdigest()
    monkeypatch.setattr(idx, "FASHION_MNIST_LABEL_SHA256", (checksum,))
    assert open_dataset(folder, SHAPE).class_names == idx.FASHION_MNIST_CLASSES


def test_label_file_given_by_mistake(folder, suffix):
    with pytest.raises(InputError, match="is not a data set"):
        open_dataset(folder / f"train-labels-idx1-ubyte{suffix}", SHAPE)


@pytest.mark.parametrize("kept", [0, 6, -5])
def test_truncated_file(folder, suffix, kept):
    path = folder / f"train-images-idx3-ubyte{suffix}"
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"train-images.* is truncated or damaged"):
        open_dataset(folder, SHAPE)
