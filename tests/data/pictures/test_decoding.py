"""Depths, ranges, bands, colour profiles, and which files are pictures."""

import io
import sys

import imagecodecs
import numpy as np
import pillow_heif
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from hdm_jax.data.pictures import (
    AmbiguousRangeError,
    BadImageError,
    Decoding,
    as_floats,
    as_images,
    channels_last,
    choose_decoding,
    decode,
    file_kind,
    own_shape,
)
from hdm_jax.errors import InputError

RAMP = np.linspace(0, 1, 6 * 8 * 5).reshape(5, 6, 8).transpose(1, 2, 0)
RED = (200, 40, 40)


def read(images, shape, **settings):
    decoding = choose_decoding(images, "the source", shape, **settings)
    return np.stack([as_floats(decode(image, shape, decoding)) for image in images])


def npy(values):
    np.save(file := io.BytesIO(), values)
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "format", "kind"),
    [
        ("a.PPM", None, "picture"),
        ("a.jp2", None, "picture"),
        ("a.heic", None, "picture"),
        ("a", "PNG", "picture"),
        ("a.dat", "QOI", "picture"),
        ("a.0", "TIFF", "picture"),
        ("a.NEF", "TIFF", "unreadable"),
        ("a.jxl", None, "unreadable"),
        ("a.eps", None, "unreadable"),
        ("a.h5", None, None),
        ("README", None, None),
    ],
)
def test_pictures_are_known_by_suffix_or_content(flat_image, name, format, kind):
    data = flat_image(RED, "RGB", format=format) if format else b"BMW and P1 are not signatures"
    assert file_kind(name, lambda: io.BytesIO(data)) == kind


def test_bytes_stay_bytes(flat_image):
    values = np.zeros((4, 4, 3), np.uint8)
    for stored in values, npy(values), Image.fromarray(values), flat_image(9, size=(9, 9)):
        assert decode(stored, (4, 4, 3), Decoding()).dtype == np.uint8


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.array([False, True]), [0, 1]),
        (np.uint8([0, 51]), [0, 0.2]),
        (np.uint16([0, 52428]), [0, 0.8]),
        (np.float64([0.1, 0.2]), [0.1, 0.2]),
        (np.float16([-1, 0.5]), [0, 0.75]),
    ],
)
def test_evident_ranges(values, expected):
    assert_allclose(read([values[None]], (1, 2, 1)).ravel(), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        (np.uint8([0, 1]), "(0, 1)"),
        (np.uint16([0, 3000]), "(0, 4095)"),
        (np.int64([0, 200]), "(0, 255)"),
        (np.float32([-0.1, 1]), "(-1, 1)"),
    ],
)
def test_other_values_ask_for_their_range(values, advice):
    with pytest.raises(AmbiguousRangeError) as caught:
        read([values[None]], (1, 2, 1))
    assert f"data.value_range={advice}" in str(caught.value)


def test_only_a_range_that_was_given_clips():
    calm, storm = np.float32([[0, 0.9]]), np.float32([[1, 40]])
    with pytest.raises(InputError, match=r"1 to 40, outside .* data\.value_range") as caught:
        decode(storm, (1, 2, 1), choose_decoding([calm], "rain"))
    assert not isinstance(caught.value, BadImageError)  # which would only be replaced
    assert read([storm], (1, 2, 1), value_range=(0, 2)).ravel().tolist() == [0.5, 1]


def test_each_channel_may_have_a_range():
    values, ranges = np.float64([[[1e9 + 1, 5]]]), ((1e9, 1e9 + 4), (0, 10))
    assert read([values], (1, 1, 2), value_range=ranges).ravel().tolist() == [0.25, 0.5]
    with pytest.raises(InputError, match="has 2 ranges"):
        read([values[..., :1]], (1, 1, 1), value_range=ranges)


def test_a_range_is_for_the_deep_files_or_else_for_all(flat_image):
    shallow, deep = flat_image(4), flat_image(400, "I;16")
    assert_allclose(read([shallow], (1, 1, 1), value_range=(0, 20)), 0.2)
    mixed = read([shallow, deep], (1, 1, 1), value_range=(0, 1000))
    assert_allclose(mixed.ravel(), [4 / 255, 0.4])


@pytest.mark.parametrize("bands", [1, 2, 3, 4])
def test_twelve_bits_in_a_png(bands):
    values = np.round(RAMP[..., -bands:] * 4095).astype(np.uint16)
    png = imagecodecs.png_encode(np.ascontiguousarray(values))
    with pytest.raises(InputError, match="uint16 values"):
        read([png], values.shape)
    assert_allclose(read([png], values.shape, value_range=(0, 4095))[0], values / 4095, atol=1e-6)


def test_alpha_is_a_band_when_it_is_asked_for(flat_image):
    files = [flat_image((200, 120, 60, 0), "RGBA"), flat_image(9)]
    assert_allclose(
        read(files, (2, 2, 4))[:, 0, 0] * 255, [(200, 120, 60, 0), (9, 9, 9, 255)], 1e-5
    )
    with pytest.raises(InputError, match=r"3 channel\(s\) cannot be made into 5"):
        read(files, (2, 2, 5))


def test_a_fourth_band_is_not_taken_for_alpha_unless_it_is_opaque():
    with pytest.raises(InputError, match=r"data\.channels=4"):
        read([RAMP[..., :4]], (6, 8, 3))
    opaque = np.dstack([RAMP[..., :3], np.ones((6, 8))])
    assert_allclose(read([opaque], (6, 8, 3))[0], RAMP[..., :3], atol=1e-6)


def test_own_units_keep_values_and_missing_cells():
    field = np.full((8, 8), 290.0)
    field[:, :4] = np.nan
    small = read([field], (2, 2, 1), own_units=True)[0, ..., 0]
    assert_allclose(small, [[np.nan, 290]] * 2, rtol=1e-6)
    with pytest.raises(BadImageError, match="NaN"):
        read([field / 300], (2, 2, 1))


@pytest.mark.parametrize(
    ("mode", "format"),
    [("RGB", "JPEG"), ("P", "PNG"), ("RGBA", "WEBP"), ("RGB", "TIFF"), ("RGB", "AVIF")],
)
def test_profiles_are_converted_unless_that_is_turned_off(flat_image, profiles, mode, format):
    file = flat_image(RED, mode, format=format, icc_profile=profiles["red for blue"], lossless=True)
    assert_allclose(read([file], (1, 1, 3)).ravel() * 255, RED[::-1], atol=3)
    assert_allclose(read([file], (1, 1, 3), colour_profiles=False).ravel() * 255, RED, atol=3)


@pytest.mark.parametrize(("level", "mode"), [(102, "L"), (102 * 257, "I;16")])
def test_a_linear_grey_profile_gives_srgbs_curve(flat_image, profiles, level, mode):
    file = flat_image(level, mode, icc_profile=profiles["linear grey"])
    assert_allclose(read([file], (1, 1, 1)), 1.055 * 0.4 ** (1 / 2.4) - 0.055, atol=1 / 255)


@pytest.mark.parametrize("kind", ["sRGB", "broken", "linear grey"])
def test_a_profile_that_changes_nothing(flat_image, profiles, kind):
    file = flat_image(RED, "RGB", icc_profile=profiles[kind])
    assert decode(file, (1, 1, 3), Decoding()).ravel().tolist() == list(RED)


@pytest.mark.parametrize("format", ["AVIF", "HEIC"])
def test_phone_formats_come_upright(monkeypatch, format):
    stored = np.zeros((32, 64, 3), np.uint8)
    stored[:, :32] = RED
    exif, file = Image.Exif(), io.BytesIO()
    exif[0x0112] = 6
    if format == "HEIC":
        pillow_heif.from_pillow(Image.fromarray(stored)).save(file, exif=exif.tobytes(), quality=95)
    else:
        Image.fromarray(stored).save(file, format, exif=exif, quality=95)
    assert file_kind("no suffix", lambda: io.BytesIO(file.getvalue())) == "picture"
    assert own_shape(file.getvalue()) == (64, 32, 3)
    assert_allclose(
        read([file.getvalue()], (64, 32, 3))[0, [4, -4], 8] * 255, [RED, [0] * 3], atol=4
    )
    if format == "HEIC":
        monkeypatch.setitem(sys.modules, "pillow_heif", None)
        with pytest.raises(InputError, match=r"HEIC files needs pillow_heif.*\[formats\]"):
            own_shape(file.getvalue())


@pytest.mark.parametrize(
    ("stored", "wanted", "shape"),
    [
        ((3, 8, 9), None, (8, 9, 3)),
        ((8, 9, 4), None, (8, 9, 4)),
        ((3, 4, 4), None, (4, 4, 3)),
        ((5, 8, 8), None, (8, 8, 5)),
        ((8, 8, 5), None, (8, 8, 5)),
        ((20, 8, 8), (None, None, 20), (8, 8, 20)),
        ((8, 8, 20), (8, 8, 20), (8, 8, 20)),
    ],
)
def test_usual_axes(stored, wanted, shape):
    assert channels_last(np.zeros(stored), None, wanted).shape == shape
    assert own_shape(npy(np.zeros(stored)), wanted) == shape


@pytest.mark.parametrize("stored", [(8, 8, 20), (20, 8, 8), (5, 8, 9), (8, 8, 8)])
def test_where_either_end_could_hold_the_channels_it_asks(stored):
    rows = np.random.default_rng(0).random((2, *stored))
    with pytest.raises(InputError, match=r"data\.axes='HWC' for .* data\.axes='CHW' for"):
        as_images(rows, None, None, False, "a.npy")
    for axes, expected in {"HWC": rows, "CHW": rows.transpose(0, 2, 3, 1)}.items():
        assert (as_images(rows, axes, None, False, "a.npy")(rows) == expected).all()
        assert_allclose(read([npy(rows[0])], expected.shape[1:], axes=axes)[0], expected[0], 1e-6)


def test_flat_rows_and_what_could_be_one_image():
    images = np.stack([RAMP[:, :6, :3]] * 2)
    for rows in images.reshape(2, -1), images.transpose(0, 3, 1, 2).reshape(2, -1):
        assert (as_images(rows, None, None, True, "a.npz")(rows) == images).all()
    with pytest.raises(InputError, match="Save real numbers as"):
        as_images(rows, None, None, False, "a.npz")
    with pytest.raises(InputError, match="could be one image"):
        as_images(images[0], None, None, False, "a.npy")


def test_a_npy_file_is_never_unpickled():
    with pytest.raises(BadImageError):
        own_shape(npy(np.array([[{}]])))
