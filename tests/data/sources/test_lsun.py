import shutil

import lmdb
import pytest

from hdm_jax.data import open_dataset
from hdm_jax.errors import InputError

SHAPE = (4, 4, 3)


@pytest.fixture
def make_lmdb(tmp_path):
    def make(values, name="bridge_train_lmdb"):
        with lmdb.open(str(tmp_path / name)) as database, database.begin(write=True) as transaction:
            for number, value in enumerate(values):
                transaction.put(b"%040x" % number, value)
        return tmp_path / name

    return make


@pytest.fixture
def values(flat_image):
    return [
        flat_image(10, size=(12, 8), format="WEBP", lossless=True),
        flat_image(20, size=(8, 12), format="JPEG"),
        flat_image((0, 0, 0, 0), "RGBA"),
    ]


def test_images_come_in_key_order(make_lmdb, values, levels):
    dataset = open_dataset(make_lmdb(values), SHAPE)
    assert (levels(dataset), dataset.class_names) == ([10, 20, 255], ())


def test_both_parts_can_be_open_at_once(make_lmdb, values, levels):
    folder = make_lmdb(values)
    train = open_dataset(folder, SHAPE, held_out=1)
    held_out = open_dataset(folder / "data.mdb", SHAPE, held_out=1, part="held_out")
    assert sorted(levels(train) + levels(held_out)) == [10, 20, 255]


def test_fingerprint(make_lmdb, values, tmp_path):
    folder = make_lmdb(values)
    original = open_dataset(folder, SHAPE).fingerprint
    assert original == open_dataset(shutil.copytree(folder, tmp_path / "copy"), SHAPE).fingerprint
    assert original != open_dataset(make_lmdb(values[::-1], "reversed"), SHAPE).fingerprint


def test_bad_value_is_named_by_its_key(make_lmdb, values):
    with pytest.raises(InputError, match=r"bridge_train_lmdb\[0+3\]: it is empty"):
        open_dataset(make_lmdb([*values, b""]), SHAPE)


def test_empty_database(make_lmdb):
    with pytest.raises(InputError, match="is empty"):
        open_dataset(make_lmdb([]), SHAPE)


@pytest.mark.parametrize("kept", [0, 100, -4096])
def test_truncated_database(make_lmdb, values, kept):
    path = make_lmdb(values * 100) / "data.mdb"
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match="truncated or damaged"):
        open_dataset(path.parent, SHAPE)


@pytest.mark.parametrize("name", ["bridge_train_lmdb", "church_outdoor_train_lmdb"])
def test_missing_download_says_what_to_get(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FileNotFoundError, match=rf"Download {name}\.zip .*data\.source="):
        open_dataset(name, SHAPE)


def test_a_zip_must_be_unpacked(make_lmdb, values, tmp_path):
    archive = shutil.make_archive(tmp_path / "a_lmdb", "zip", make_lmdb(values))
    with pytest.raises(InputError, match="Unpack that"):
        open_dataset(archive, SHAPE)
