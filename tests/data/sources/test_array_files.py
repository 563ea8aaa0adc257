"""CIFAR's archives, flat rows and HDF5."""

import pickle
import struct

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hdm_jax.data import open_dataset
from hdm_jax.errors import InputError

SHAPE = (32, 32, 3)
ROWS = np.random.default_rng(0).integers(0, 256, (5, 3072), np.uint8)
# By the authors' description: 1,024 red values row by row, then the green, then the blue.
IMAGES = np.stack([ROWS[:, 1024 * c : 1024 * (c + 1)].reshape(5, 32, 32) for c in range(3)], -1)
LABELS = [2, 0, 1, 1, 0]
NAMES = ["ant", "bee", "cat"]


def check(source, rows=slice(None), names=NAMES, labels=LABELS, **fields):
    dataset = open_dataset(source, SHAPE, **fields)
    assert_allclose([image for image, _ in dataset], IMAGES[rows] / 255, atol=1e-6)
    assert (dataset.class_names, dataset.labels.tolist()) == (tuple(names), labels[rows])


def python_2(table):
    """A pickle as Python 2 and NumPy 1 wrote CIFAR's, with their own opcodes for strings."""

    def dump(value):
        if isinstance(value, str):
            return b"U" + bytes([len(value)]) + value.encode()
        if isinstance(value, int):
            return b"J" + struct.pack("<i", value)
        if isinstance(value, list):
            return b"](" + b"".join(map(dump, value)) + b"e"
        return (
            b"cnumpy.core.multiarray\n_reconstruct\nq\x01cnumpy\nndarray\nK\x00\x85U\x01b\x87R(K\x01"
            + dump(len(value)) + dump(3072)
            + b"\x86cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R(K\x03U\x01|NNN"
            + dump(-1) * 2 + b"K\x00tb\x89T"
            + struct.pack("<I", value.size) + value.tobytes() + b"tb"
        )  # fmt: skip

    return b"\x80\x02}(" + b"".join(dump(k) + dump(v) for k, v in table.items()) + b"u."


def binary(rows, *columns):
    return np.column_stack([*(np.uint8(column)[rows] for column in columns), ROWS[rows]]).tobytes()


PARTS = {"data_batch_1": slice(2), "data_batch_2": slice(2, 4), "test_batch": slice(4, 5)}


@pytest.mark.parametrize("protocol", ["binary", "Python 2", 2, 4])
def test_cifar_10(make_folder, tar_of, protocol):
    if protocol == "binary":
        files = {f"{name}.bin": binary(rows, LABELS) for name, rows in PARTS.items()}
        files["batches.meta.txt"] = b"ant\nbee\ncat\n\n"
    else:
        dump = python_2 if protocol == "Python 2" else lambda x: pickle.dumps(x, protocol)
        files = {n: dump({"data": ROWS[rows], "labels": LABELS[rows]}) for n, rows in PARTS.items()}
        files["batches.meta"] = dump({"label_names": NAMES})
    files = {f"cifar-10-batches/{name}": data for name, data in files.items()}
    archive = make_folder({"cifar-10.tar.gz": tar_of(files, "gz")}, "packed") / "cifar-10.tar.gz"
    for source in (archive, make_folder(files)):
        check(source, slice(4))
        check(source, slice(4, 5), split="test")


@pytest.mark.parametrize("is_binary", [True, False])
def test_cifar_100(make_folder, is_binary):
    coarse, parts = [1, 0, 0, 0, 0], {"train": slice(4), "test": slice(4, 5)}
    if is_binary:
        files = {f"{name}.bin": binary(rows, coarse, LABELS) for name, rows in parts.items()}
        files |= {
            "fine_label_names.txt": b"ant\nbee\ncat\n",
            "coarse_label_names.txt": b"bug\npet\n",
        }
    else:
        files = {
            name: python_2({"data": ROWS[r], "fine_labels": LABELS[r], "coarse_labels": coarse[r]})
            for name, r in parts.items()
        }
        files["meta"] = python_2({"fine_label_names": NAMES, "coarse_label_names": ["bug", "pet"]})
    check(make_folder(files), slice(4))
    check(make_folder(files), slice(4, 5), split="test")
    check(make_folder(files), slice(4), ["bug", "pet"], coarse, labels_from="coarse_label")


def test_a_pickles_code_is_never_run(make_folder, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").mkdir, ()

    with pytest.raises(InputError, match="its code is never run"):
        open_dataset(make_folder({"data_batch_1": pickle.dumps({"data": Trap()})}), SHAPE)
    assert not (tmp_path / "ran").exists()


def test_a_batch_that_was_pickled_in_another_way_is_refused(make_folder):
    batch = pickle.dumps({"data": ROWS, "labels": LABELS}, protocol=5)
    with pytest.raises(InputError, match=r"data_batch_1 .*Fetch it again"):
        open_dataset(make_folder({"data_batch_1": batch}), SHAPE)


def test_downsampled_imagenet(tmp_path):
    parts = {
        "train_data_batch_9": slice(2),
        "train_data_batch_10": slice(2, 4),
        "val_data": slice(4, 5),
    }
    for name, rows in parts.items():
        np.savez(tmp_path / name, data=ROWS[rows], labels=np.add(LABELS, 1)[rows], mean=ROWS[0])
    from_one = np.add(LABELS, 1).tolist()
    check(tmp_path, slice(4), "0123", from_one)
    check(tmp_path, slice(4, 5), "0123", from_one, split="val")


@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (0, 3, 1, 2)])
def test_flat_rows_are_planar_or_not_as_their_pixels_show(axes):
    ramp = np.add.outer(np.arange(32), np.arange(32))[None, ..., None]
    images = np.uint8(ramp * [1, 2, 3] + [150, 0, 50])
    dataset = open_dataset(images.transpose(axes).reshape(1, -1), SHAPE)
    assert_allclose(dataset[0][0], images[0] / 255, atol=1e-6)


@pytest.mark.parametrize("prefix", ["{}/", "{}_"])
def test_hdf5(tmp_path, prefix):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for split, rows in {"train": slice(4), "test": slice(4, 5)}.items():
            key = prefix.format(split)
            file.create_dataset(f"{key}images", data=IMAGES[rows], compression="gzip")
            file[f"{key}labels"] = LABELS[rows]
        file.attrs["class_names"] = NAMES
    check(tmp_path / "a.h5", slice(4))
    check(tmp_path, slice(4, 5), split="test")


def test_hdf5_with_its_own_names_in_two_files(tmp_path):
    with h5py.File(tmp_path / "x.hdf5", "w") as file:
        file["scans"], file["ids"] = IMAGES.transpose(0, 3, 1, 2), range(5)
    with h5py.File(tmp_path / "y.hdf5", "w") as file:
        file["kind"] = [NAMES[label] for label in LABELS]
    with pytest.raises(InputError, match=r"cannot tell which array .*data\.images_from=NAME"):
        open_dataset(tmp_path, SHAPE)
    check(tmp_path, images_from="scans", labels_from="kind")
    (tmp_path / "x.hdf5").write_bytes((tmp_path / "x.hdf5").read_bytes()[:900])
    with pytest.raises(InputError, match=r"x\.hdf5 is truncated or damaged"):
        open_dataset(tmp_path, SHAPE)


def test_stored_class_names_must_fit_the_labels_and_each_other(tmp_path):
    np.savez(tmp_path / "0.npz", x=IMAGES, y=np.add(LABELS, 1), class_names=NAMES)
    with pytest.raises(InputError, match="whole numbers from 0 to 2"):
        open_dataset(tmp_path, SHAPE)
    np.savez(tmp_path / "1.npz", x=IMAGES, y=LABELS, class_names=NAMES[::-1])
    with pytest.raises(InputError, match="different names"):
        open_dataset(tmp_path, SHAPE)


def test_an_array_named_y_may_hold_the_images(tmp_path):
    np.savez(tmp_path / "pairs.npz", x=IMAGES[::-1], y=IMAGES)
    record = open_dataset(tmp_path / "pairs.npz", SHAPE, images_from="y", given="x").record(0)
    assert_allclose([record.image, record.given], IMAGES[[0, -1]] / 255, atol=1e-6)
