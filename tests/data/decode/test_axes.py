"""The order of an array's axes, and the axes that a TIFF declares."""

import shutil

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

from hdm_jax.data import open_dataset, survey
from hdm_jax.data.report import inspected
from hdm_jax.errors import InputError


def noise(*shape):
    return np.random.default_rng(0).integers(0, 256, shape, np.uint8)


def check(dataset, expected):
    assert_allclose([image for image, _ in dataset], expected / 255, atol=1e-6)


@pytest.mark.parametrize("stored", [(8, 8, 20), (20, 8, 8), (20, 8, 20)])
@pytest.mark.parametrize("form", ["array", "items", "files"])
def test_where_either_end_could_hold_the_channels_it_asks(tmp_path, stored, form):
    values = noise(2, *stored)
    for number, image in enumerate(values):
        np.save(tmp_path / f"{number:04}.npy", image)
    source = {"array": values, "items": list(values), "files": tmp_path}[form]
    for unsettled in (lambda: survey(source)), (lambda: open_dataset(source, (8, 8, 3))):
        with pytest.raises(InputError, match=r"data\.axes='HWC' for .* data\.axes='CHW' for"):
            unsettled()
    for axes, expected in {"HWC": values, "nchw": values.transpose(0, 2, 3, 1)}.items():
        assert survey(source, axes=axes).shapes == {expected.shape[1:]: 2}
        dataset = open_dataset(source, expected.shape[1:], axes=axes)
        check(dataset, expected)
        assert dataset.fingerprint == open_dataset(source, expected.shape[1:]).fingerprint


@pytest.mark.parametrize(
    ("stored", "shape", "is_sure"),
    [
        ((3, 8, 9), (8, 9, 3), True),
        ((5, 8, 8), (8, 8, 5), True),
        ((8, 8, 5), (8, 8, 5), True),
        ((5, 8, 9), (8, 9, 5), False),
        ((8, 8, 8), (8, 8, 8), False),
    ],
)
def test_only_a_usual_shape_is_read_without_a_word(stored, shape, is_sure):
    assert survey(noise(2, *stored)).shapes == {shape: 2}
    dataset = open_dataset(noise(2, *stored), (2, 2, shape[2]))
    assert bool(dataset.notes.warnings) == (stored == (8, 8, 8))
    found = inspected(noise(2, *stored), None, None)
    assert any("are taken for" in text for text in found.notes.warnings) != is_sure


def test_an_unknown_order_is_refused():
    with pytest.raises(InputError, match=r"data\.axes must be one of HWC, CHW, HW"):
        survey(noise(2, 8, 8, 3), axes="WHC")


@pytest.mark.parametrize(
    ("axes", "options"),
    [
        ("ZCYX", {"ome": True}),
        ("CTYX", {"ome": True, "compression": "zlib"}),
        ("ZCYX", {"imagej": True}),
        ("TCYX", {"imagej": True, "compression": "zlib"}),
        ("CZYX", {}),
    ],
)
def test_a_tiffs_declared_channels_are_one_image(tmp_path, axes, options):
    images = noise(2, 6, 6, 7)  # More channels than rows, so that the shape alone would mislead.
    stored = images.transpose((3, 0, 1, 2) if axes[0] == "C" else (0, 3, 1, 2))
    (folder := tmp_path / "scans").mkdir()
    tifffile.imwrite(folder / "a.tif", stored, metadata={"axes": axes}, **options)
    for source in folder / "a.tif", shutil.make_archive(folder, "zip", folder):
        assert survey(source).shapes == {(6, 6, 7): 2}
        check(open_dataset(source, (6, 6, 7)), images)
    with pytest.raises(InputError, match=r"data\.channels=7.*Version 0\.2.*data\.axes='HW'"):
        open_dataset(folder, (6, 6, 1))
    check(open_dataset(folder, (6, 6, 1), axes="HW"), stored.reshape(14, 6, 6, 1))


def test_slices_stay_images_and_each_series_has_its_own_axes(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for axes in "ZYX", "CYX":
            file.write(noise(3, 6, 6), photometric="minisblack", metadata={"axes": axes})
    assert survey(tmp_path).shapes == {(6, 6, 1): 3, (6, 6, 3): 1}


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_declared_channels_that_are_in_colour_stay_pictures(tmp_path, kind):
    images, options = noise(2, 6, 6, 3), {kind: True, "photometric": "rgb"}
    tifffile.imwrite(tmp_path / "a.tif", images, metadata={"axes": "CYXS"}, **options)
    check(open_dataset(tmp_path, (6, 6, 3)), images)


@pytest.mark.filterwarnings("ignore:.*(Truncated|Corrupt)")
@pytest.mark.parametrize("kept", [0.5, 0.9, 0.95])
def test_a_stack_that_was_cut_short_is_called_truncated(tmp_path, kept):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, noise(6, 2, 16, 16), imagej=True, metadata={"axes": "TCYX"})
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="is truncated"):
        list(open_dataset(path, (16, 16, 2)))


def test_planes_that_a_tiff_declares_and_lacks_are_not_lost_in_silence(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise(5, 6, 6), imagej=True, truncate=True)
    with pytest.raises(InputError, match="lists only the first of its 5 planes"):
        survey(tmp_path)
    description = (
        '<?xml version="1.0"?><OME UUID="a"><Image><Pixels DimensionOrder="XYCZT" Type="uint8" '
        'SizeX="6" SizeY="6" SizeC="2" SizeZ="1" SizeT="1"><TiffData IFD="0"/><TiffData IFD="0" '
        'FirstC="1"><UUID FileName="b.tif">b</UUID></TiffData></Pixels></Image></OME>'
    )
    tifffile.imwrite(tmp_path / "a.tif", noise(6, 6), description=description, metadata=None)
    with pytest.raises(InputError, match=r"lacks channels that it declares.*data\.axes='HW'"):
        survey(tmp_path)
