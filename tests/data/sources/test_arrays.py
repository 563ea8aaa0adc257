import shutil
import tracemalloc
import types

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hdm_jax.data import open_dataset, source
from hdm_jax.data.sources import arrays, numpy_files
from hdm_jax.errors import InputError

PIXELS = np.random.default_rng(0).integers(0, 256, (5, 6, 7, 3), np.uint8)
GREY = PIXELS[..., :1]


@pytest.fixture
def open_array(tmp_path):
    def open_saved(array, shape, **options):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.npy"
        np.save(path, array)
        return open_dataset(path, shape, **options)

    return open_saved


def stacked(dataset):
    return np.stack([image for image, _ in dataset])


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (PIXELS, PIXELS),
        (PIXELS.transpose(0, 3, 1, 2), PIXELS),
        (np.asfortranarray(PIXELS), PIXELS),
        (GREY, GREY),
        (GREY[..., 0], GREY),
        (GREY[..., 0], GREY.repeat(3, axis=3)),
        (PIXELS, PIXELS @ np.array([[0.299], [0.587], [0.114]])),
        (PIXELS, PIXELS[:, :, 2:5]),
        (PIXELS / 255, PIXELS),
        ((PIXELS / 127.5 - 1).astype(">f4"), PIXELS),
        (GREY[..., 0] / 255, GREY),
        (PIXELS.astype(np.uint16) * 257, PIXELS),
        (GREY > 99, (GREY > 99) * 255),
    ],
)
def test_layouts_and_types(open_array, array, expected):
    dataset = open_array(array, expected.shape[1:])
    assert dataset.class_names == ()
    assert stacked(dataset).dtype == np.float32
    assert_allclose(stacked(dataset), expected / 255, atol=1e-6)


def test_resized_arrays_stay_in_range(open_array):
    edge = np.repeat([0.0, 1.0], 4) * np.ones((1, 8, 1))
    image, _ = open_array(edge, (16, 16, 1))[0]
    assert (image.min(), image.max()) == (0, 1)
    assert_allclose(image + image[:, ::-1], 1, atol=1e-6)


@pytest.mark.parametrize(
    ("array", "value_range"),
    [
        (GREY.astype(np.float32), (0, 255)),
        (GREY.astype(np.int64), (0, 255)),
        (GREY.astype(np.uint16) * 16, (0, 4095)),
        (GREY / 255 - 0.1, (-0.1, 1)),
        (GREY % 2, (0, 1)),
    ],
)
def test_ambiguous_range_is_asked_for(open_array, array, value_range):
    with pytest.raises(InputError, match=r"values from .* ambiguous.*data\.value_range"):
        open_array(array, (6, 7, 1))
    low, high = value_range
    images = stacked(open_array(array, (6, 7, 1), value_range=value_range))
    assert_allclose(images, (array - low) / (high - low), atol=1e-6)


def test_values_outside_the_given_range_are_clipped(open_array):
    images = stacked(open_array(GREY, (6, 7, 1), value_range=(0, 100)))
    assert_allclose(images, (GREY / 100).clip(0, 1), atol=1e-6)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros((5, 64), np.uint8), r"shape \(64,\)\. Save real numbers as"),
        (np.zeros((5, 8, 8, 5), np.uint8), r"cannot be made into 1; set data\.channels=5"),
        (np.zeros((5, 8, 8), complex), "real numbers"),
        (np.zeros((0, 8, 8), np.uint8), "Save at least one image"),
        (np.array([None]), "pickled Python objects, which are never loaded"),
        (np.array([[[0.5]], [[np.nan]]]), r"\.npy\[1\]: it holds NaN"),
    ],
)
def test_unusable_arrays(open_array, array, message):
    with pytest.raises(InputError, match=message):
        open_array(array, (8, 8, 1))


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("keys", [("arr_0", "arr_1"), ("images", "labels"), ("faces", "y")])
def test_npz_with_labels(tmp_path, save, keys):
    save(tmp_path / "a.npz", **{keys[1]: [2, 0, 0, 1, 2], keys[0]: PIXELS})
    dataset = open_dataset(tmp_path / "a.npz", (6, 7, 3))
    assert_allclose(stacked(dataset), PIXELS / 255, atol=1e-6)
    assert [label for _, label in dataset] == [2, 0, 0, 1, 2]
    assert dataset.class_names == ("0", "1", "2")


def test_string_labels_are_class_names(tmp_path):
    np.savez(tmp_path / "a.npz", images=PIXELS[:3], labels=["dog", "cat", "dog"])
    dataset = open_dataset(tmp_path / "a.npz", (6, 7, 3))
    assert (dataset.class_names, [label for _, label in dataset]) == (("cat", "dog"), [1, 0, 1])


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"images": PIXELS, "labels": [0, 1]}, r"5 images but 2 labels"),
        ({"images": PIXELS, "labels": [0, 1, 2, 3, -1]}, "no label for 1 image"),
        ({"images": PIXELS, "labels": [0, 1, 2, 3, -2]}, "whole numbers from 0 to 99,999"),
        ({"images": PIXELS, "labels": [0, 1, 2, 3, 0.5]}, "whole numbers"),
        ({"images": PIXELS, "labels": [0, 1, 2, 3, 10**12]}, "whole numbers"),
        ({"x": PIXELS, "data": PIXELS}, "cannot tell which array"),
        ({"mu": [0], "sigma": [1]}, r"cannot tell which array .*\['mu', 'sigma'\]"),
    ],
)
def test_unusable_npz(tmp_path, contents, message):
    np.savez(tmp_path / "a.npz", **contents)
    with pytest.raises(InputError, match=message):
        open_dataset(tmp_path / "a.npz", (6, 7, 3))


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez_compressed)])
@pytest.mark.parametrize("kept", [0, 20, 300])
def test_truncated_file(tmp_path, name, save, kept):
    path = tmp_path / name
    save(path, PIXELS)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match="truncated or damaged"):
        open_dataset(path, (6, 7, 3))


@pytest.mark.parametrize(
    ("name", "save"), [("a.npy", np.save), ("a.npz", np.savez), ("a.npz", np.savez_compressed)]
)
def test_large_array_is_never_held_whole(tmp_path, monkeypatch, name, save):
    monkeypatch.setattr(numpy_files, "SMALL_ARRAY_BYTES", 2**20)
    for module in (arrays, numpy_files):
        monkeypatch.setattr(module, "BLOCK_BYTES", 2**16)
    images = np.zeros((2048, 64, 64), np.uint8)
    images[-1] = 51
    save(tmp_path / name, images)
    tracemalloc.start()
    try:
        dataset = open_dataset(tmp_path / name, (64, 64, 1))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < images.nbytes / 4
    assert_allclose(dataset[2047][0], 0.2)


def test_unpacking_needs_room_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(numpy_files, "SMALL_ARRAY_BYTES", 10)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=10))
    np.savez_compressed(tmp_path / "a.npz", PIXELS)
    with pytest.raises(InputError, match="Set TMPDIR to a larger disk"):
        open_dataset(tmp_path / "a.npz", (6, 7, 3))


def test_fingerprint_covers_images_labels_and_order(tmp_path):
    def fingerprint(name, images, labels, save=np.savez):
        save(tmp_path / name, images, labels)
        return open_dataset(tmp_path / name, (6, 7, 3)).fingerprint

    labels, edited = np.arange(5), PIXELS.copy()
    edited[3, 3, 3, 0] ^= 1
    original = fingerprint("a.npz", PIXELS, labels)
    assert original == fingerprint("b.npz", PIXELS, labels, np.savez_compressed)
    assert original != fingerprint("c.npz", edited, labels)
    assert original != fingerprint("d.npz", PIXELS, labels[::-1])
    assert original != fingerprint("e.npz", PIXELS[::-1], labels[::-1])


def test_one_colour_image_is_not_many_narrow_grey_ones(open_array):
    image = np.zeros((32, 32, 3), np.uint8)
    with pytest.raises(InputError, match=r"could be one image .*images\[None\]"):
        open_array(image, (32, 32, 3))
    assert len(open_array(image, (32, 3, 1))) == 32


def test_a_narrow_range_far_from_zero_keeps_its_precision(open_array):
    images = open_array(1e9 + GREY, (6, 7, 1), value_range=(1e9, 1e9 + 255))
    assert_allclose(stacked(images), GREY / 255, atol=1e-6)


def test_digits():
    from sklearn.datasets import load_digits

    dataset, digits = open_dataset("digits", (8, 8, 1)), load_digits()
    assert dataset.class_names == tuple("0123456789")
    assert_allclose(stacked(dataset)[..., 0], digits.images / 16)
    assert [label for _, label in dataset] == digits.target.tolist()


@pytest.mark.parametrize("scanned_bytes", [2**30, 0])
def test_a_value_outside_the_sample_is_never_clipped(open_array, monkeypatch, scanned_bytes):
    """Where the array is too large to search, it is found when it is read."""
    monkeypatch.setattr(source, "SCANNED_BYTES", scanned_bytes)
    rain = np.full((5000, 2, 2), 0.5)
    rain[1, 0, 0] = 40
    with pytest.raises(InputError, match=r"to 40.*data\.value_range"):
        dataset = open_array(rain, (2, 2, 1))
        assert not scanned_bytes
        dataset[1]


def test_named_arrays_as_the_channels_of_fields(tmp_path):
    sst, ssh = np.float32(290.0 + PIXELS[..., 0]), np.float32(PIXELS[..., 1] / -100)
    sst[0, 1, 2] = np.nan
    np.savez(tmp_path / "sea.npz", ssh=ssh, sst=sst, depth=[1, 2])
    dataset = open_dataset(tmp_path / "sea.npz", (6, 7, 2), variables="sst,ssh", standardise=True)
    assert_allclose(stacked(dataset), np.stack([sst, ssh], -1))
    assert [variable["name"] for variable in dataset.metadata["variables"]] == ["sst", "ssh"]


def test_masked_and_filled_cells_are_missing(tmp_path):
    masked = np.ma.masked_equal(np.int16([[[1, -9], [3, 4]]]), -9)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = masked.data
        file["x"].attrs.update(_FillValue=-9, scale_factor=0.5)
    with pytest.raises(InputError, match=r"End the file's name in \.nc"):
        open_dataset(tmp_path / "a.h5", (2, 2, 1), standardise=True)
    for data, scale in [(masked, 1), ((tmp_path / "a.h5").rename(tmp_path / "a.nc"), 0.5)]:
        field = open_dataset(data, (2, 2, 1), standardise=True)[0][0]
        assert_allclose(field.ravel() / scale, [1, np.nan, 3, 4])
