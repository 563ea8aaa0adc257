import contextlib
import importlib
import sys
import tracemalloc

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from hdm_jax.data import batches, open_dataset
from hdm_jax.errors import InputError

CLASSES = {"label": ["ant", "bee", "cat"]}
TRAINING = [(1, "cat"), (2, "ant"), (3, "bee"), (4, "ant")]


@pytest.fixture
def shards(parquet_of):
    return {
        "data/train-00000-of-00002.parquet": parquet_of([1, 2, 3], CLASSES, label=[2, 0, 1]),
        "data/train-00001-of-00002.parquet": parquet_of([4], CLASSES, label=[0]),
        "data/validation-00000-of-00001.parquet": parquet_of([5], CLASSES, label=[1]),
        "data/test-00000-of-00001.parquet": parquet_of([6], CLASSES, label=[-1]),
        "data/extra-00000-of-00001.parquet": parquet_of([7], CLASSES, label=[1]),
        "README.md": b"",
    }


def test_a_folder_of_shards_or_one_file(make_folder, shards, read, caplog):
    folder = make_folder(shards)
    assert read(folder) == TRAINING
    others = [read(folder, split=split) for split in ("val", "test", "extra")]
    assert others == [[(5, "bee")], [6], [(7, "bee")]]
    assert read(folder / "data/train-00001-of-00002.parquet") == TRAINING[3:]
    assert not caplog.text
    (folder / "data/train-00001-of-00002.parquet").unlink()
    with pytest.raises(InputError, match="only 1 of the 2 shards"):
        read(folder)


def test_columns_are_found_or_named(make_folder, parquet_of, flat_image, read):
    columns = {"coarse": [0, 0, 0], "fine_label": [1, 1, 0], "word": ["b", "a", "b"]}
    masks = [flat_image(9)] * 3
    classes = {"coarse": ["pet"], "fine_label": ["cat", "dog"]}
    folder = make_folder({"a.parquet": parquet_of([1, 2, 3], classes, mask=masks, **columns)})
    assert read(folder) == [(1, "dog"), (2, "dog"), (3, "cat")]
    assert read(folder, labels_from="word", images_from="mask") == [(9, "b"), (9, "a"), (9, "b")]
    with pytest.raises(InputError, match=r"labels_from must be one of .*Did you mean 'coarse'"):
        read(folder, labels_from="course")
    with pytest.raises(InputError, match=r"images_from must be one of \['image', 'mask'\]"):
        read(folder, images_from="word")


def test_several_configurations_are_not_mixed(make_folder, parquet_of, read):
    folder = make_folder({f"{n}px/train/0000.parquet": parquet_of([n]) for n in (32, 64)})
    with pytest.raises(InputError, match="holds several data sets"):
        read(folder)
    assert read(folder / "64px") == [64]


def test_a_missing_library_names_the_extra(make_folder, shards, read, monkeypatch):
    monkeypatch.setitem(sys.modules, "datasets", None)
    with pytest.raises(InputError, match=r"Arrow files needs datasets.*\[formats\] extra"):
        read(make_folder(shards))


@pytest.mark.parametrize("name", ["a.parquet", "a.tar", "a.tar.gz"])
def test_memory_does_not_hold_the_images(tmp_path, flat_image, tar_of, name):
    # Not greyscale, whose palette Pillow reads in Python, which is slow while memory is traced.
    images = [flat_image((n % 256,) * 3, "RGB", (76, 76), "BMP") + b"%d" % n for n in range(1100)]
    if name == "a.parquet":
        pq.write_table(pa.table({"image": images}), tmp_path / name)
    else:
        files = {f"{number:04}.bmp": image for number, image in enumerate(images)}
        (tmp_path / name).write_bytes(tar_of(files, "gz" * name.endswith("gz")))
    importlib.import_module("datasets")
    tracemalloc.start()
    try:
        dataset = open_dataset(tmp_path / name, (4, 4, 1))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < sum(map(len, images)) / 3

    def first_batch(**options):
        with contextlib.closing(batches(dataset, 8, seed=0, start_step=3, **options)) as stream:
            return next(stream)["image"]

    np.testing.assert_array_equal(first_batch()[4:], first_batch(host_index=1, host_count=2))
    assert round(dataset[1099][0].mean() * 255) == 1099 % 256


@pytest.fixture
def hub(hub_server, shards):
    """me/pets has Parquet, and me/old only a copy."""
    hub_server.revisions |= {
        ("me/pets", "main"): shards,
        ("me/old", "main"): {"old.py": b""},
        ("me/old", "refs/convert/parquet"): {f"default/{n}": data for n, data in shards.items()},
    }
    return hub_server


@pytest.mark.parametrize("name", ["me/pets", "hf://datasets/me/pets@main/data", "me/old"])
def test_a_hub_name_fetches_once_and_then_works_offline(hub, read, name):
    assert read(name) == read(name) == TRAINING
    assert len(hub.fetched) == len(set(hub.fetched))
    assert read(name, split="validation") == [(5, "bee")]
    hub.shutdown()
    hub.server_close()
    assert read(name) == TRAINING


def test_a_name_that_is_neither_here_nor_on_the_hub(hub, read):
    with pytest.raises(FileNotFoundError, match=r"my/photos does not exist, and the Hugging Face"):
        read("my/photos")
    with pytest.raises(InputError, match="must be one of train, extra, test, validation"):
        read("me/pets", split="tset")


def test_a_split_column_keeps_test_rows_out_of_training(make_folder, parquet_of, read):
    split, label = ["test", "Train", "train", None], ["b", "b", "a", "a"]
    folder = make_folder({"a.parquet": parquet_of([1, 2, 3, 4], label=label, split=split)})
    assert read(folder) == [(2, "b"), (3, "a"), (4, "a")]
    assert read(folder, split="test") == [(1, "b")]
    unlabelled = (open_dataset(folder, (4, 4, 1), split=s, labels_from="none") for s in split[:2])
    assert len({dataset.fingerprint for dataset in unlabelled}) == 2


def test_a_download_that_broke_off_is_not_read_offline(hub, read, tmp_path):
    read("me/pets")
    next((tmp_path / "hub").rglob("train-00001-of-00002.parquet")).unlink()
    hub.shutdown()
    hub.server_close()
    with pytest.raises(FileNotFoundError, match="cannot give me/pets"):
        read("me/pets")
