"""The fingerprints here were computed by version 0.1, whose runs must resume or say why not."""

import struct

import numpy as np
import pytest

from hdm_jax.data import open_dataset

PIXELS = np.arange(5 * 4 * 4 * 3, dtype=np.uint8).reshape(5, 4, 4, 3)


def bmp(level):
    """Written out here, since another Pillow may encode other bytes."""
    header = struct.pack("<2sI4xIIiiHH24x", b"BM", 58, 54, 40, 1, 1, 1, 24)
    return header + bytes([level] * 3 + [0])


def pictures(*folders):
    return {f"{folder}/{level:05}.bmp": bmp(level) for level, folder in enumerate(folders)}


LIST = b"file_name,label\n00000.bmp,b\n00001.bmp,a\n"
AGREEING = b"file_name,label\nant/00000.bmp,ant\nbee/00001.bmp,bee\n"
FOLDERS = {
    "classes": (
        pictures("all/ant", "all/bee", "all/bee/young"),
        {},
        "d19719a69cbe052d003ab2e43295b0a2",
    ),
    "agreeing list": (
        pictures("ant", "bee") | {"metadata.csv": AGREEING},
        {},
        "6031d8110f6fe0215c367310adc0ab86",
    ),
    "only train": (pictures("train/ant", "train/bee"), {}, "6031d8110f6fe0215c367310adc0ab86"),
    "splits": (pictures("train", "test"), {"split": "all"}, "8ab1e3020c912b5f6cb8b8952d75e41d"),
    "shards": (
        pictures("00000", "00001"),
        {"labels_from": "folders"},
        "e4ab282369b3fb79bf4db173ba077a10",
    ),
    "list": (
        pictures(".", ".") | {"metadata.csv": LIST},
        {"labels_from": "folders"},
        "c5142184e06a6777b4ae57dea99799dd",
    ),
}


@pytest.mark.parametrize("kind", FOLDERS)
def test_folders(make_folder, kind):
    files, way_back, fingerprint = FOLDERS[kind]
    dataset = open_dataset(make_folder(files), (4, 4, 3))
    assert (dataset.fingerprint != fingerprint) == bool(dataset.misreadings) == bool(way_back)
    for name, value in way_back.items():
        assert f"set data.{name}={value!r}" in dataset.misreadings[0]
    again = open_dataset(make_folder(files), (4, 4, 3), **way_back)
    assert (again.fingerprint, again.misreadings) == (fingerprint, ())


def test_arrays(tmp_path):
    keras = {"x_train": PIXELS, "y_train": list("abaab"), "x_test": PIXELS[:1], "y_test": ["a"]}
    np.savez(tmp_path / "keras.npz", **keras)
    np.save(tmp_path / "planes.npy", PIXELS.reshape(2, 3, 5, 8) / 255)
    opened = [
        open_dataset("digits", (8, 8, 1)),
        open_dataset(tmp_path / "keras.npz", (4, 4, 3), subset=4, held_out=1),
        open_dataset(tmp_path / "planes.npy", (4, 4, 1)),
    ]
    assert [dataset.fingerprint for dataset in opened] == [
        "a96de87fd531c91a5d49d3d4bd515712",
        "a5cf15e0c2d9feb87cd9f14137e76983",
        "eddee57a37941e5a30f005425df473d4",
    ]
