import shutil

import numpy as np
import pytest

from hdm_jax.data import open_dataset
from hdm_jax.errors import InputError


@pytest.fixture
def folders(make_folder, flat_image):
    """Each of the folders holds one image, whose level is the folder's place."""
    return lambda *names: make_folder({f"{n}/{i}.png": flat_image(i) for i, n in enumerate(names)})


@pytest.mark.parametrize(
    ("train", "other", "split"),
    [
        ("train", "test", "test"),
        ("Training", "Testing", "test"),
        ("TRAIN", "val", "validation"),
        ("training_set", "Validation", "val"),
        ("train2017", "valid2017", "valid"),
        ("seg_train/seg_train", "seg_test/seg_test", "Test"),
        ("v1/images/train", "v1/images/dev", "dev"),
        ("training/train", "training/test", "test"),
    ],
)
def test_split_folders_keep_the_training_classes(folders, read, train, other, split):
    source = folders(f"{train}/ant", f"{train}/bee", f"{other}/bee")
    assert read(source) == [(0, "ant"), (1, "bee")]
    assert read(source, split=split) == [(2, "bee")]
    assert open_dataset(source, (4, 4, 1), split=split)[0][1] == 1
    assert len(read(source, split="all")) == 3


@pytest.mark.parametrize(
    ("names", "trained"),
    [
        (["ant/train", "bee/train", "ant/test", "bee/test"], [(0, "ant"), (1, "bee")]),
        (["trainA", "trainB", "testA", "testB"], [(0, "trainA"), (1, "trainB")]),
        (["train", "test", "."], [0]),
        (["train2017", "val2017", "unlabeled2017"], [0]),
        (["train/ant", "train/bee", "test", "foggy"], [(0, "ant"), (1, "bee")]),
        (["train/car", "train/train", "test/car", "test/train"], [(0, "car"), (1, "train")]),
    ],
)
def test_test_images_are_never_trained_on_unasked(folders, read, names, trained):
    assert read(folders(*names)) == trained


@pytest.mark.parametrize(
    "names",
    [["car", "train"], ["bullet_train", "test_tube"], ["invalid", "valid"], ["contest", "devil"]],
)
def test_classes_that_only_sound_like_splits(folders, read, names):
    assert read(folders(*names)) == list(enumerate(names))


def test_naming_a_splits_own_archive_asks_for_it(folders, read, tmp_path):
    assert read(shutil.make_archive(tmp_path / "val2017", "zip", folders("val2017"))) == [0]


def test_a_missing_split_lists_the_others(folders, read):
    source = folders("test", "val")
    with pytest.raises(InputError, match=r"must be one of test, validation .*got 'train'"):
        read(source)
    assert read(source / "test") == [0]


@pytest.mark.parametrize(
    "keys",
    [
        ("train_images", "train_labels", "val_images", "val_labels"),
        ("x_train", "y_train", "x_valid", "y_valid"),
        ("X_train", "Y_train", "X_val", "Y_val"),
        ("trainX", "trainY", "validationX", "validationY"),
        ("images", "labels", "val_images", "val_labels"),
    ],
)
def test_named_arrays(tmp_path, read, keys):
    images = np.arange(2, 6, dtype=np.uint8).reshape(4, 1, 1).repeat(4, 1).repeat(4, 2)
    arrays = dict(zip(keys, [images[:3], [[1], [0], [1]], images[3:], [[0]]], strict=True))
    np.savez_compressed(tmp_path / "a.npz", **arrays)
    (tmp_path / "loose").mkdir()
    for key, array in arrays.items():
        np.save(tmp_path / "loose" / key, array)
    for source in (tmp_path / "a.npz", tmp_path / "loose", arrays):
        assert read(source) == [(2, "1"), (3, "0"), (4, "1")]
        assert read(source, split="validation") == [(5, "0")]
        assert read(source, split="all", labels_from="none") == [2, 3, 4, 5]


def test_a_dict_of_data_sets(read):
    source = {"train": [np.full((4, 4), 7, np.uint8)], "test": [np.full((4, 4), 9, np.uint8)]}
    assert (read(source), read(source, split="test")) == ([7], [9])


@pytest.mark.parametrize("names", [("ant", "bee", "cat"), (0, 1, 2)])
@pytest.mark.parametrize("kind", ["npz", "arrays", "parquet", "column", "tar"])
def test_a_split_that_lacks_a_class_keeps_the_training_numbers(
    make_folder, parquet_of, tar_of, flat_image, kind, names
):
    parts = {"train": list(names), "test": list(names[1:])}
    source = make_folder({"notes.txt": b""})
    for split, labels in parts.items():
        if kind == "npz":
            np.savez(source / split, images=np.zeros((len(labels), 4, 4)), labels=labels)
        elif kind == "parquet":
            make_folder({f"{split}.parquet": parquet_of([0] * len(labels), label=labels)})
        elif kind == "tar":
            files = {f"{n}.cls": str(label).encode() for n, label in enumerate(labels)}
            files |= {f"{n}.png": flat_image(0) for n in range(len(labels))}
            make_folder({f"{split}.tar": tar_of(files)})
    if kind == "arrays":
        source = {f"y_{split}": labels for split, labels in parts.items()}
        source |= {f"x_{split}": np.zeros((len(labels), 4, 4)) for split, labels in parts.items()}
    elif kind == "column":
        column = ["train"] * 3 + ["test"] * 2
        make_folder({"a.parquet": parquet_of([0] * 5, label=[*names, *names[1:]], split=column)})
    dataset = open_dataset(source, (4, 4, 1), split="test")
    assert [label for _, label in dataset] == [1, 2]
    assert dataset.class_names == tuple(map(str, names))


@pytest.mark.parametrize("kind", ["folders", "list", "arrays"])
def test_a_class_that_training_lacks_comes_after_its_classes(
    folders, make_folder, flat_image, tmp_path, kind
):
    rows = [("train", "b"), ("train", "c"), ("test", "a"), ("test", "c")]
    if kind == "folders":
        source = folders(*map("/".join, rows))
    elif kind == "list":
        lines = [f"{i}.png,{split},{name}" for i, (split, name) in enumerate(rows)]
        listed = "\n".join(["file_name,split,label", *lines]).encode()
        source = make_folder(
            {f"{i}.png": flat_image(i) for i in range(4)} | {"metadata.csv": listed}
        )
    else:
        x = np.full((2, 4, 4), 200, np.uint8)
        source = tmp_path / "a.npz"
        np.savez(source, x_train=x, y_train=["b", "c"], x_test=x, y_test=["a", "c"])
    test = open_dataset(source, (4, 4, 1), split="test")
    assert test.class_names == ("b", "c", "a") and test.labels.tolist() == [2, 1]


def test_given_images_of_another_split_are_not_paired_by_name(make_folder, flat_image):
    photos = make_folder({"train/1.png": flat_image(1), "test/1.png": flat_image(2)})
    sketches = make_folder({"train/1.png": flat_image(3)}, "sketches")
    assert open_dataset(photos, (4, 4, 1), given=sketches).given_shape
    with pytest.raises(InputError, match="of another split"):
        open_dataset(photos, (4, 4, 1), split="test", given=sketches)


@pytest.mark.parametrize(
    "names",
    [
        ["ant", "bee", "test"],
        ["train/ant", "train/bee", "train/test"],
        ["car", "test", "train"],
        ["essay", "quiz", "val"],
    ],
)
def test_a_folder_that_may_be_a_class_or_a_split_is_refused(folders, read, names):
    with pytest.raises(InputError, match=r"may be a split, or a class.*data\.split='all'"):
        read(source := folders(*names))
    assert read(source, split="all") == [(n, name.split("/")[-1]) for n, name in enumerate(names)]


def test_a_class_named_test_inside_true_splits_is_a_class(folders, read):
    source = folders("train/quiz", "train/test", "val/quiz", "val/test")
    assert read(source) == [(0, "quiz"), (1, "test")]
    assert read(source, split="val") == [(2, "quiz"), (3, "test")]


@pytest.mark.parametrize("packing", [None, "zip", "tar"])
def test_a_split_of_one_class_keeps_its_label(folders, tmp_path, packing):
    source = folders("train/ant", "train/bee", "test/bee")
    for split in ("train", "test") if packing else ():
        shutil.make_archive(tmp_path / "packed" / split, packing, source, split)
    test = open_dataset(tmp_path / "packed" if packing else source, (4, 4, 1), split="test")
    assert (test.class_names, test.labels.tolist()) == (("ant", "bee"), [1])


def test_one_class_is_told_from_a_folder_that_only_wraps(folders, read):
    source = folders("train/good", "test/good", "test/torn", "val/images", "dev/bent")
    found = [read(source, split=split) for split in ("train", "test", "val", "dev")]
    assert found == [[(0, "good")], [(1, "good"), (2, "torn")], [3], [(4, "bent")]]


def test_all_the_splits_together_keep_their_classes(folders, read):
    source = folders("test/bee", "train/ant", "train/bee")
    assert read(source, split="all") == [(0, "bee"), (1, "ant"), (2, "bee")]
    assert read(source, split="all", labels_from="folders")[0] == (0, "test")


def test_labels_from_one_keep_their_numbers(tmp_path):
    for split, labels in {"train": [1, 2, 3], "test": [2]}.items():
        np.savez(tmp_path / split, data=np.zeros((len(labels), 16), np.uint8), labels=labels)
    train, test = (open_dataset(tmp_path, (4, 4, 1), split=s) for s in ("train", "test"))
    assert [train.class_names[label] for label in train.labels] == ["1", "2", "3"]
    assert (test.class_names, test.labels.tolist()) == (train.class_names, [2])


def test_shards_of_unusual_splits_are_never_joined(make_folder, parquet_of, read):
    source = make_folder(
        {f"{s}-00000-of-00001.parquet": parquet_of([len(s)]) for s in ("fog", "rain")}
    )
    with pytest.raises(InputError, match="must be one of fog, rain"):
        read(source)
    assert read(source, split="rain") == [4]
