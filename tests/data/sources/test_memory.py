import io
import threading
import time

import datasets
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from hdm_jax.data import open_dataset, open_source
from hdm_jax.errors import InputError

PIXELS = np.random.default_rng(0).integers(0, 256, (6, 5, 7, 3), np.uint8)
LABELS = [2, 0, 1, 1, 0, 2]
NAMES = ("ant", "bee", "cat")
SHAPE = (5, 7, 3)


class Indexed:
    """A data set in torch's manner, with any attributes."""

    def __init__(self, items, **attributes):
        self.items, self.reads = list(items), 0
        vars(self).update(attributes)

    def __len__(self):
        return len(self.items)

    def __getitem__(self, index):
        self.reads += 1
        return self.items[index]


def png(image):
    file = io.BytesIO()
    Image.fromarray(image).save(file, "PNG")
    return file.getvalue()


def rows(image_of):
    return [{"img": image_of(x), "id": 7, "kind": y} for x, y in zip(PIXELS, LABELS, strict=True)]


class Mapped(Indexed):
    def __getitem__(self, index):
        return self.function(self.items[index])


FEATURES = datasets.Features(
    img=datasets.Image(), id=datasets.Value("int8"), kind=datasets.ClassLabel(names=list(NAMES))
)
HUB = datasets.Dataset.from_list(rows(png), features=FEATURES)
PLANES = PIXELS.transpose(0, 3, 1, 2) / np.float32(255)
SOURCES = {
    "array": (PIXELS, ()),
    "jax": (jnp.asarray(PIXELS), ()),
    "list": (list(PIXELS), ()),
    "pair": ((PIXELS, LABELS), tuple("012")),
    "no labels": ((PIXELS, None), ()),
    "one-hot": ((PLANES, np.eye(3)[LABELS]), tuple("012")),
    "named": ([[Image.fromarray(x) for x in PIXELS], [NAMES[y] for y in LABELS]], NAMES),
    "pairs": (list(zip(PIXELS, LABELS, strict=True)), tuple("012")),
    "torch": (Indexed(zip(PLANES, LABELS, strict=True), classes=list(NAMES)), NAMES),
    "normalised": (Indexed(2 * PLANES - 1), ()),
    "hub": (HUB, NAMES),
    "undecoded": (HUB.cast_column("img", datasets.Image(decode=False)), NAMES),
    "dicts": (
        Mapped(range(6), function=lambda i: {"image": PIXELS[i], "y": LABELS[i]}),
        tuple("012"),
    ),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_kind_gives_the_same_images_and_labels(kind):
    source, names = SOURCES[kind]
    dataset = open_dataset(source, SHAPE)
    assert_allclose([image for image, _ in dataset], PIXELS / 255, atol=1e-6)
    assert [label for _, label in dataset] == (LABELS if names else [0] * 6)
    assert dataset.class_names == names
    found = open_source(source, subset=4).survey()
    assert (found.count, found.class_names, (*found.size, found.channels)) == (4, names, SHAPE)
    again = open_dataset(dataset, SHAPE)
    assert (again.class_names, again[5][1]) == (names, dataset[5][1])


@pytest.mark.parametrize(
    ("source", "labels"),
    [
        ([PIXELS[0], PIXELS[1]], [0, 0]),
        ((PIXELS[0, ..., 0], PIXELS[1, ..., 0]), [0, 0]),
        ([(PIXELS[0], 1), (PIXELS[1], 0)], [1, 0]),
        (((PIXELS[0], "b"), (PIXELS[1], "a")), [1, 0]),
        ((PIXELS[:2], [1, 0]), [1, 0]),
    ],
)
def test_two_items_are_not_images_and_labels(source, labels):
    assert [label for _, label in open_dataset(source, SHAPE)] == labels


def test_an_array_has_the_fingerprint_of_its_file(tmp_path):
    np.savez(tmp_path / "a.npz", PIXELS, LABELS)
    stored, given = (
        open_dataset(s, SHAPE, subset=4) for s in (tmp_path / "a.npz", (PIXELS, LABELS))
    )
    assert stored.fingerprint == given.fingerprint


def test_the_fingerprint_of_items_covers_images_labels_and_order():
    def fingerprint(images, labels):
        items = Indexed(zip(images, labels, strict=True), classes=NAMES)
        return open_dataset(items, SHAPE).fingerprint

    assert fingerprint(PIXELS, LABELS) == fingerprint(PIXELS.copy(), LABELS)
    others = [(PIXELS, LABELS), (PIXELS ^ 1, LABELS), (PIXELS, [0] * 6), (PIXELS[::-1], LABELS)]
    assert len({fingerprint(*other) for other in others}) == 4


def test_named_classes_spare_reading_every_item():
    items = Indexed([(PIXELS[0], 1)] * 20_000, classes=NAMES)
    assert open_dataset(items, SHAPE).summary == "20,000 images of 5×7×3, 3 classes"
    assert items.reads < 2000


def test_an_unknown_data_set_is_read_by_one_thread_at_a_time():
    busy = threading.Lock()

    class Fragile(Indexed):
        def __getitem__(self, index):
            assert busy.acquire(blocking=False)
            time.sleep(0.001)
            busy.release()
            return self.items[index]

    assert len(open_dataset(Fragile([PIXELS[0]] * 20), SHAPE)) == 20


def test_random_augmentation_is_noticed_and_can_resume(caplog):
    def augmented(seed):
        random = np.random.default_rng(seed)
        return Mapped(range(4), function=lambda _: random.random(SHAPE))

    assert len({open_dataset(augmented(seed), SHAPE).fingerprint for seed in (0, 1)}) == 1
    assert "random augmentation" in caplog.text


def test_five_channels():
    fields = np.random.default_rng(0).normal(size=(3, 8, 8, 5))
    for source in (fields, fields.transpose(0, 3, 1, 2), list(fields.transpose(0, 3, 1, 2))):
        dataset = open_dataset(source, (8, 8, 5), value_range=(-4, 4))
        assert_allclose(dataset[2][0], (fields[2] + 4) / 8, atol=1e-6)
        assert dataset.summary == "3 images of 8×8×5, no labels, values -4 to 4"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([], "is empty"),
        ([1, 2, 3], "items of the given data are of type int"),
        (iter(PIXELS), "iterator cannot be read in any order"),
        ((PIXELS, [0, 1]), r"6 images but 2 labels"),
        (list(PLANES * 3 - 1), r"data\.value_range is needed"),
        (np.zeros((3, 8, 8, 5)), r"5 channel\(s\) cannot be made into 3; set data\.channels=5"),
        ([{"a": PIXELS[0], "b": PIXELS[1]}], r"cannot tell which column .*data\.images_from=NAME"),
        (Indexed([(PIXELS[0], 3)], classes=NAMES), "whole numbers from 0 to 2"),
    ],
)
def test_unusable_data_gets_a_short_message(source, message):
    with pytest.raises(InputError, match=message) as error:
        open_dataset(source, SHAPE)
    assert len(str(error.value)) < 300


@pytest.mark.parametrize("beside", [np.array([1, 0, 1]), {"boxes": []}, ["a", "b"], None, 0.5])
def test_what_is_no_class_is_refused(beside):
    pairs = [(image, beside) for image in PIXELS]
    dicts = [{"image": image, "label": beside} for image in PIXELS]
    for source in pairs, Indexed(pairs, classes=NAMES), dicts, (PIXELS, [beside] * 6):
        with pytest.raises(InputError, match="labels_from='none'"):
            open_dataset(source, SHAPE)
        dataset = open_dataset(source, SHAPE, labels_from="none")
        assert_allclose([image for image, _ in dataset], PIXELS / 255, atol=1e-6)


def test_attributes_are_refused_before_all_are_read():
    items = Indexed([(PIXELS[0], np.ones(40))] * 20_000)
    with pytest.raises(InputError, match="several labels"):
        open_dataset(items, SHAPE)
    assert items.reads < 100


def test_a_mask_is_no_label():
    for source in [(x, x[..., 0]) for x in PIXELS], [{"image": x, "label": x} for x in PIXELS]:
        assert open_dataset(source, SHAPE).class_names == ()


def test_which_entry_is_the_image():
    items = [{"mask": 255 - x, "image": x, "pose": np.ones(3), "label": 0} for x in PIXELS]
    assert_allclose(open_dataset(items, SHAPE)[0][0], PIXELS[0] / 255, atol=1e-6)
    triples = [(255 - x, x, y) for x, y in zip(PIXELS, LABELS, strict=True)]
    assert open_dataset(triples, SHAPE).labels.tolist() == LABELS


def test_a_subset_keeps_its_parents_class_names():
    pairs = list(zip(PIXELS, LABELS, strict=True))

    def subset(rows):
        parent = Indexed(pairs, dataset=Indexed(pairs, classes=NAMES), indices=range(6))
        return open_dataset(Indexed(pairs[rows], dataset=parent, indices=rows), SHAPE)

    whole, part = subset(slice(3)), subset(slice(1, 3))
    assert whole.class_names == part.class_names == NAMES
    assert [label for _, label in part] == [0, 1]


def test_an_iterable_with_a_length_gets_a_clear_error():
    class Stream(Indexed):
        def __getitem__(self, index):
            raise NotImplementedError

    with pytest.raises(InputError, match="a Stream cannot be read in any order"):
        open_dataset(Stream(PIXELS), SHAPE)


def test_the_rows_of_a_pandas_table_are_items(flat_image, read):
    table = pd.DataFrame({"image": [flat_image(1), flat_image(2)], "label": ["b", "a"]}, [7, 3])
    assert read(table) == [(1, "b"), (2, "a")] and read(table["image"]) == [1, 2]


def test_random_augmentation_keeps_a_pair_together_and_is_not_frozen():
    random = np.random.default_rng(0)
    items = Mapped(
        range(4), function=lambda _: dict.fromkeys(["image", "given"], random.random(SHAPE))
    )
    dataset = open_dataset(items, SHAPE)
    first, second = dataset.record(0), dataset.record(0)
    assert_allclose(first.image, first.given)
    assert not np.allclose(first.image, second.image)
