"""Which files of a folder are the data set, and whether they are all there."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hdm_jax.data import image_files, open_dataset, open_source
from hdm_jax.errors import InputError
from hdm_jax.pictures import image_grid, save_image, save_png


@pytest.fixture
def pictures(flat_image):
    return lambda count: {f"{level:02}.png": flat_image(level) for level in range(count)}


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("channels", [3, 4, 5])
@pytest.mark.parametrize(("name", "grid"), [("{:06}", "grid"), ("{:04}_boot", "before_and_after")])
def test_our_own_output_is_exactly_its_images(tmp_path, count, channels, name, grid):
    images = np.random.default_rng(0).integers(256, size=(count, 8, 8, channels)) / 255
    paths = [save_image(image, tmp_path / name.format(n)) for n, image in enumerate(images)]
    save_png(image_grid(images), tmp_path / f"{grid}.png")
    found = open_source(tmp_path).survey()
    assert (found.shapes, image_files(tmp_path)) == ({(8, 8, channels): count}, paths)
    assert_allclose([x for x, _ in open_dataset(tmp_path, (8, 8, channels))], images, atol=1e-6)


def test_someones_own_grid_is_an_image(make_folder, flat_image, read):
    assert read(make_folder({"dots.png": flat_image(1), "grid.png": flat_image(2)})) == [1, 2]
    files = {"drawn/000000.png": 1, "drawn/grid.png": 2, "real/a.png": 3}
    source = make_folder({name: flat_image(level) for name, level in files.items()}, "both")
    assert read(source) == [(1, "drawn"), (3, "real")]


@pytest.mark.parametrize("name", ["data/train.parquet", "photos.tgz", "labels.npy", "sea.nc"])
def test_pictures_beside_a_container_are_refused(make_folder, pictures, read, name):
    folder = make_folder(pictures(3) | {name: b"?"})
    with pytest.raises(InputError, match=r"either could be.*data\.images_from='pictures'"):
        read(folder)
    assert read(folder, images_from="pictures") == [0, 1, 2]


def test_files_that_are_no_pictures_are_ignored(make_folder, pictures, read):
    assert read(make_folder(pictures(2) | {"party.mp4": bytes(10**5), "a.txt": b""})) == [0, 1]


@pytest.mark.parametrize("name", ["b.JXL", "b.cr2", "b.dcm"])
def test_a_picture_that_cannot_be_read_is_never_passed_over(make_folder, pictures, read, name):
    assert read(make_folder(pictures(2) | {"00.nef": b"?"})) == [0, 1]  # as a camera saves both
    with pytest.raises(InputError, match=rf"1 picture \({name}\) in a format that cannot be read"):
        read(folder := make_folder({name: b"?"}))
    assert read(folder, images_from="pictures") == [0, 1]


def test_whatever_pillow_reads_is_a_picture(make_folder, flat_image, read):
    formats = {"0.ppm": "PPM", "1.tga": "TGA", "2.jp2": "JPEG2000", "3.pcx": "PCX"}
    files = {name: flat_image(n, format=formats[name]) for n, name in enumerate(formats)}
    assert read(make_folder(files)) == [0, 1, 2, 3]


@pytest.mark.parametrize("mark", [".lock", "ckpt/1/x", "metrics.jsonl"])
def test_a_runs_own_folder_is_not_data(make_folder, pictures, flat_image, read, mark):
    run = {"config.json": b"{}", mark: b"", "loss.png": flat_image(9), "model.npz": b""}
    folder = make_folder(pictures(2) | {f"runs/a/{name}": data for name, data in run.items()})
    assert read(folder) == [0, 1]
    with pytest.raises(InputError, match="a run's own work folder"):
        read(folder / "runs/a")


@pytest.mark.parametrize(
    "names", [("a-00000-of-00003", "a-00001-of-00003"), ("000000", "000002"), ("p1", "p2", "p4")]
)
@pytest.mark.parametrize("suffix", [".tar", ".parquet", ".npz", ".h5"])
def test_a_missing_shard_is_refused(make_folder, read, names, suffix):
    with pytest.raises(InputError, match=rf"only {len(names)} of the {len(names) + 1} shards"):
        read(make_folder({name + suffix: b"" for name in names}))


@pytest.mark.parametrize("numbers", [(1990, 1991, 1993), (0, 100, 200)])
def test_years_and_steps_do_not_count_shards(tmp_path, read, numbers):
    for number in numbers:
        np.savez(tmp_path / str(number), np.zeros((1, 4, 4)))
    assert len(read(tmp_path)) == 3


@pytest.mark.parametrize("kind", ["picture", "list", "zip", "array", "given"])
def test_a_source_that_changes_in_use_is_noticed(make_folder, pictures, tmp_path, kind):
    folder = make_folder(pictures(2) | {"metadata.csv": b"file_name,label\n00.png,a\n01.png,b"})
    np.save(array := tmp_path / "a.npy", np.zeros((2, 4, 4)))
    archive = Path(shutil.make_archive(folder, "zip", folder))
    source, file = {
        "picture": (folder, folder / "01.png"),
        "list": (folder, folder / "metadata.csv"),
        "zip": (archive, archive),
        "array": (array, array),
        "given": (folder, array),
    }[kind]
    dataset = open_dataset(source, (4, 4, 1), given=array if kind == "given" else None)
    dataset.check_unchanged()
    with file.open("ab") as stream:
        stream.write(b"\n")
    with pytest.raises(InputError, match=rf"{file.name}\) changed"):
        dataset.check_unchanged()
