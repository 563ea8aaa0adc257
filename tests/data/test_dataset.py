import contextlib
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hdm_jax
from hdm_jax.data import dataset as dataset_module
from hdm_jax.data import open_dataset, open_source
from hdm_jax.errors import InputError

SHAPE = (2, 2, 1)


def labels(dataset):
    return [label for _, label in dataset]


def test_indexing(numbered):
    dataset = open_dataset(numbered(5), SHAPE)
    image, label = dataset[-1]
    assert (len(dataset), dataset.shape, label, type(label)) == (5, SHAPE, 4, int)
    image[:] = 0
    assert dataset[4][0].max() == 1
    with pytest.raises(IndexError):
        dataset[5]


def test_the_papers_subset(numbered):
    path = numbered(2000)
    train, again, held_out, reseeded = (
        open_dataset(path, SHAPE, subset=500, held_out=100, **options)
        for options in ({}, {}, {"part": "held_out"}, {"subset_seed": 1})
    )
    assert (len(train), len(held_out)) == (400, 100)
    assert len({*labels(train), *labels(held_out)}) == 500
    assert labels(train) == labels(again) != labels(reseeded)
    assert train.fingerprint == again.fingerprint
    assert len({train.fingerprint, held_out.fingerprint, reseeded.fingerprint}) == 3


def test_held_out_without_a_subset(numbered):
    path = numbered(20)
    train = open_dataset(path, SHAPE, held_out=5)
    held_out = open_dataset(path, SHAPE, held_out=5, part="held_out")
    assert len(held_out) == 5
    assert sorted(labels(train) + labels(held_out)) == list(range(20))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subset": 0}, r"data\.subset must be a whole number of at least 1"),
        ({"subset": 11}, r"data\.subset, for a source of 10 images, .* from 1 to 10"),
        ({"subset": 5, "held_out": 5}, r"data\.held_out.* from 0 to 4"),
        ({"held_out": 10}, r"data\.held_out.* from 0 to 9"),
        ({"subset_seed": -1}, r"data\.subset_seed"),
        ({"hold_out": "first"}, r"data\.hold_out must be one of last, random"),
        ({"history": 1}, r"data\.history needs fields"),
        ({"variables": "sst"}, r"data\.variables must be one of"),
        ({"part": "test"}, "part must be one of train, held_out"),
        ({"part": "held_out"}, r"data\.held_out=COUNT"),
        ({"split": "test"}, "has no splits"),
        ({"value_range": 255}, r"data\.value_range must be \(low, high\)"),
        ({"value_range": (1, 1)}, r"high end of data\.value_range"),
        ({"value_range": (0, float("inf"))}, r"high end of data\.value_range"),
    ],
)
def test_bad_settings(numbered, options, message):
    with pytest.raises(InputError, match=message):
        open_dataset(numbered(10), SHAPE, **options)


@pytest.mark.parametrize("source", ["photos", "./photos", "a.zip", "~nobody_at_all/x"])
def test_missing_source(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"does not exist\. Set data\.source=PATH"):
        open_dataset(source, SHAPE)


def test_unusable_source(tmp_path, flat_image):
    with pytest.raises(InputError, match="holds no images"):
        open_dataset(tmp_path, SHAPE)
    (tmp_path / "one.png").write_bytes(flat_image(0))
    with pytest.raises(InputError, match=r"one\.png is not a data set"):
        open_dataset(tmp_path / "one.png", SHAPE)
    for source in ("", None):
        with pytest.raises(InputError, match=r"data\.source must be a name or a path"):
            open_dataset(source, SHAPE)


def test_home_folder_expands(numbered, monkeypatch):
    monkeypatch.setenv("HOME", str(numbered(3).parent))
    assert len(open_dataset("~/numbered.npz", SHAPE)) == 3


def test_import_is_light():
    heavy = {
        "datasets",
        "pandas",
        "xarray",
        "h5py",
        "lmdb",
        "pyarrow",
        "tifffile",
        "sklearn",
        "tensorflow",
        "tensorflow_datasets",
    }
    script = f"import sys, hdm_jax.data; print(sorted({heavy} & set(sys.modules)))"
    root = Path(hdm_jax.__file__).parent.parent
    assert subprocess.check_output([sys.executable, "-c", script], cwd=root).strip() == b"[]"


def test_one_opening_serves_the_survey_and_both_parts(numbered):
    source = open_source(path := numbered(20), subset=12)
    assert (source.survey().count, source.survey().size) == (12, (2, 2))
    for part in ("train", "held_out"):
        alone = open_dataset(path, SHAPE, subset=12, held_out=5, part=part)
        assert source.dataset(SHAPE, part, held_out=5).fingerprint == alone.fingerprint
    assert source.dataset(SHAPE, fit="crop").summary.endswith("cropped at random")


def test_fields_in_an_array_hold_out_their_last_block_unless_asked():
    def held(**options):
        fields = np.arange(20.0).reshape(20, 1, 1, 1) * np.ones(SHAPE)
        part = open_dataset(fields, SHAPE, standardise=True, held_out=3, **options)
        return [int(field.max()) for field, _ in part]

    assert (held(part="held_out"), held()) == ([17, 18, 19], list(range(17)))
    assert len(held(subset=10)) == 7 and max(held(subset=10)) < 17
    assert held(part="held_out", hold_out="random") != [17, 18, 19]


@pytest.mark.parametrize("fit", ["centre", "crop"])
@pytest.mark.parametrize("fits", [True, False])
def test_a_set_that_fits_the_budget_is_decoded_once(
    make_folder, flat_image, monkeypatch, fit, fits
):
    monkeypatch.setattr(dataset_module, "SMALL_SET_IMAGES", 0)
    monkeypatch.setattr(dataset_module, "INSPECTION_ROUND", 1)
    monkeypatch.setattr(dataset_module, "CACHE_BYTES", 10**5 if fits else 10**3)
    folder = make_folder({f"{n}.png": flat_image(n) for n in range(10)})
    dataset = open_dataset(folder, SHAPE, fit=fit)
    first = [image for image, _ in dataset]
    shutil.rmtree(folder)
    with contextlib.nullcontext() if fits else pytest.raises(InputError, match="images are bad"):
        np.testing.assert_array_equal([image for image, _ in dataset], first)
