"""Depths, bands, pages, colour profiles and the newer formats."""

import io
import shutil
import struct
import sys
import types

import numpy as np
import pillow_heif
import pytest
import tifffile
from numpy.testing import assert_allclose
from PIL import Image, ImageCms

from hdm_jax.data import open_dataset, read_image, source
from hdm_jax.data.decode import tiff
from hdm_jax.errors import InputError
from hdm_jax.model.images import model_images

RAMP = np.linspace(0, 1, 6 * 8 * 5).reshape(5, 6, 8).transpose(1, 2, 0)
RED = (200, 40, 40)


def tiff_of(values, **options):
    tifffile.imwrite(file := io.BytesIO(), values, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    ("dtype", "value_range"),
    [
        ("<u2", (0, 4095)),
        (">u2", (0, 1023)),
        ("i1", (-100, 100)),
        ("i2", (-1000, 2000)),
        (">i2", (-1000, 2000)),
        ("i4", (-(10**6), 10**6)),
        ("u4", (0, 4 * 10**9)),
        ("f2", (0, 255)),
        ("f4", (-1000, 2000)),
        (">f4", (-1000, 2000)),
        ("f8", (0, 255)),
    ],
)
@pytest.mark.parametrize(
    ("bands", "options"),
    [
        (1, {}),
        (1, {"compression": "zlib"}),
        (3, {"photometric": "rgb"}),
        (3, {"photometric": "rgb", "compression": "zlib"}),
        (3, {"photometric": "rgb", "planarconfig": "separate"}),
        (4, {"photometric": "rgb"}),
        (4, {"photometric": "rgb", "extrasamples": ["unspecified"]}),
        (2, {"photometric": "minisblack", "planarconfig": "contig"}),
        (5, {"photometric": "minisblack", "planarconfig": "separate"}),
    ],
)
def test_deep_tiffs_ask_for_their_range_and_keep_it(
    make_folder, dtype, value_range, bands, options
):
    low, high = value_range
    values = (low + RAMP[..., :bands] * (high - low)).astype(dtype)
    is_planar = options.get("planarconfig") == "separate"
    stored = values.transpose(2, 0, 1) if is_planar else values.squeeze()
    folder = make_folder({"a.tif": tiff_of(stored, **options)})
    with pytest.raises(InputError, match=r"data\.value_range is needed"):
        open_dataset(folder, values.shape)
    image, _ = open_dataset(folder, values.shape, value_range=value_range)[0]
    assert_allclose(image, (values.astype(float) - low) / (high - low), atol=1e-6)


@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), ("u2", 65535), ("f4", 1)])
@pytest.mark.parametrize("channels", [1, 3])
def test_premultiplied_alpha_is_applied_once(make_folder, dtype, white, channels):
    colours, alpha = RAMP[..., 2:], RAMP[::-1, :, 4:]
    stored = (np.dstack([colours * alpha, alpha]) * white + 0.5 * (white > 1)).astype(dtype)
    folder = make_folder({"a.tif": tiff_of(stored, photometric="rgb", extrasamples=["assocalpha"])})
    dataset = open_dataset(folder, (6, 8, channels))
    expected = colours * alpha + (1 - alpha)
    expected = expected if channels == 3 else expected @ [[0.299], [0.587], [0.114]]
    assert_allclose(dataset[0][0], expected, atol=2 / 255 if dtype == "u1" else 1e-4)
    assert any("by alpha again" in text for text in dataset.misreadings) == (dtype != "u1")


@pytest.mark.parametrize(("bands", "colour_type"), [(1, 0), (2, 4), (3, 2), (4, 6)])
def test_twelve_bits_in_a_png(make_folder, raw_png, bands, colour_type, caplog):
    values = np.round(RAMP[..., :bands] * 4095).astype(">u2")
    folder = make_folder(
        {"a.png": raw_png(8, 6, 16, colour_type, [row.tobytes() for row in values])}
    )
    with pytest.raises(InputError, match="uint16 values"):
        open_dataset(folder, values.shape)
    image, _ = open_dataset(folder, values.shape, value_range=(0, 4095))[0]
    assert_allclose(image, values / 4095, atol=1e-6)
    assert not caplog.text
    assert read_image(folder / "a.png", values.shape).max() < 1 / 16
    assert "so it looks dark" in caplog.text


def test_a_range_is_for_the_deep_files_or_else_for_all(make_folder, flat_image, read):
    assert read(make_folder({"a.png": flat_image(4)}), value_range=(0, 20)) == [51]
    mixed = make_folder({"b.png": flat_image(400, "I;16")})
    assert read(mixed, value_range=(0, 1000)) == [4, 102]


def test_a_model_reads_deep_files_by_its_own_range_but_not_its_samples(tmp_path, flat_image):
    (tmp_path / "deep.png").write_bytes(flat_image(200, "I;16"))
    (tmp_path / "sample.png").write_bytes(flat_image(51))
    np.save(tmp_path / "field.npy", np.full((4, 4), 200.0))
    np.save(tmp_path / "sample.npy", np.full((4, 4), 0.2))
    data = types.SimpleNamespace(value_range=(0, 1000), colour_profiles=True)
    assert_allclose(model_images(list(tmp_path.glob("*.*")), (4, 4, 1), data), 0.2, atol=1e-6)


def test_alpha_is_a_band_when_it_is_asked_for(make_folder, flat_image):
    folder = make_folder({"a.png": flat_image((200, 120, 60, 0), "RGBA"), "b.png": flat_image(9)})
    images = [image[0, 0] * 255 for image, _ in open_dataset(folder, (2, 2, 4))]
    assert_allclose(images, [(200, 120, 60, 0), (9, 9, 9, 255)], atol=1e-3)
    with pytest.raises(InputError, match=r"3 channel\(s\) cannot be made into 5"):
        open_dataset(folder, (2, 2, 5))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compression": "zlib"},
        {"bigtiff": True},
        {"bigtiff": True, "byteorder": ">"},
        {"byteorder": ">"},
    ],
)
@pytest.mark.parametrize("dtype", ["u1", "f8"])
def test_each_page_is_an_image_but_a_thumbnail_is_not(make_folder, tmp_path, read, options, dtype):
    def stack(*levels):
        layout = {key: value for key, value in options.items() if key != "compression"}
        with tifffile.TiffWriter(file := io.BytesIO(), **layout) as writer:
            for level in levels:
                page = np.full((8, 8), level if dtype == "u1" else level / 255, dtype)
                writer.write(page, compression=options.get("compression"))
                writer.write(page[:2, :2] * 0, subfiletype=1)
        return file.getvalue()

    folder = make_folder({"a/1.tif": stack(2, 3, 4), "b/1.tif": stack(5), "b/2.TIFF": stack(6, 7)})
    expected = [(level, "ab"[level > 4]) for level in range(2, 8)]
    assert read(folder) == expected
    for kind in ("zip", "tar"):
        assert read(shutil.make_archive(tmp_path / "packed", kind, folder)) == expected
    assert read(folder / "a/1.tif") == [2, 3, 4]


def test_a_zipped_stack_of_twelve_bit_colour(make_folder, tmp_path):
    values = np.round(np.stack([RAMP[..., :3], RAMP[..., 2:]]) * 4095).astype(np.uint16)
    folder = make_folder({"a.tif": tiff_of(values, photometric="rgb")})
    dataset = open_dataset(
        shutil.make_archive(tmp_path / "a", "zip", folder), (6, 8, 3), value_range=(0, 4095)
    )
    assert_allclose([image for image, _ in dataset], values / 4095, atol=1e-6)


def test_an_outlier_that_the_sample_missed_is_bad_and_not_clipped(
    make_folder, flat_image, monkeypatch
):
    monkeypatch.setattr(source, "SAMPLE_IMAGES", 2)
    files = {f"{n}.tif": flat_image(level, "F", format="TIFF") for n, level in enumerate([0, 9, 1])}
    with pytest.raises(InputError, match=r"1\.tif: its values lie outside 0 to 1"):
        open_dataset(make_folder(files), (4, 4, 1))


def test_a_cut_or_endless_stack(make_folder, read, monkeypatch):
    pages = [Image.new("L", (8, 8), level) for level in range(4)]
    pages[0].save(file := io.BytesIO(), "TIFF", save_all=True, append_images=pages[1:])
    with pytest.raises(InputError, match=r"a\.tif\[\d\]: it is"), pytest.warns(UserWarning):
        read(make_folder({"a.tif": file.getvalue()[:-150]}))
    monkeypatch.setattr(tiff, "MAX_PAGES", 3)
    with pytest.raises(InputError, match="limit of 3 pages"):
        read(make_folder({"a.tif": file.getvalue()}))


def swapped_profile():
    """sRGB with its red and blue primaries exchanged, so that the right result is known."""
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    return profile.replace(b"rXYZ", b"?XYZ").replace(b"bXYZ", b"rXYZ").replace(b"?XYZ", b"bXYZ")


def linear_grey_profile():
    white = b"XYZ " + struct.pack(">4I", 0, 0xF6D6, 0x10000, 0xD32D)
    table = struct.pack(">I4sII4sII", 2, b"wtpt", 156, 20, b"kTRC", 176, 12)
    header = struct.pack(
        ">I4xI12s12x4s28x12s48x", 188, 0x02100000, b"mntrGRAYXYZ ", b"acsp", white[8:]
    )
    return header + table + white + b"curv" + bytes(8)


@pytest.mark.parametrize(
    ("mode", "format"),
    [
        ("RGB", "JPEG"),
        ("RGB", "PNG"),
        ("P", "PNG"),
        ("RGBA", "WEBP"),
        ("RGB", "TIFF"),
        ("RGB", "AVIF"),
    ],
)
def test_profiles_are_converted_unless_that_is_turned_off(make_folder, flat_image, mode, format):
    options = {"icc_profile": swapped_profile(), "lossless": True}
    folder = make_folder({"a": flat_image(RED, mode, format=format, **options)})
    managed, raw = (open_dataset(folder, (4, 4, 3), colour_profiles=on) for on in (True, False))
    assert_allclose(managed[0][0][0, 0] * 255, RED[::-1], atol=3)
    assert_allclose(raw[0][0][0, 0] * 255, RED, atol=3)
    assert managed.fingerprint != raw.fingerprint


def test_a_linear_grey_profile_gives_srgbs_curve(make_folder, flat_image, read):
    folder = make_folder({"a.png": flat_image(51, icc_profile=linear_grey_profile())})
    assert read(folder) == [pytest.approx(255 * (1.055 * 0.2 ** (1 / 2.4) - 0.055), abs=1)]


@pytest.mark.parametrize("kind", ["sRGB", "broken", "left over"])
def test_a_profile_that_changes_nothing(make_folder, flat_image, kind):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    profile = {"sRGB": srgb, "broken": srgb[:140], "left over": linear_grey_profile()}[kind]
    folder = make_folder({"a.png": flat_image(RED, "RGB", icc_profile=profile)})
    managed, raw = (open_dataset(folder, (4, 4, 3), colour_profiles=on) for on in (True, False))
    assert (managed[0][0] == raw[0][0]).all()
    assert (managed.fingerprint, managed.misreadings) == (raw.fingerprint, ())


@pytest.mark.parametrize("format", ["AVIF", "HEIC"])
def test_phone_formats_come_upright(make_folder, monkeypatch, format):
    stored = np.zeros((32, 64, 3), np.uint8)
    stored[:, :32] = RED
    exif, file = Image.Exif(), io.BytesIO()
    exif[0x0112] = 6
    if format == "HEIC":
        pillow_heif.from_pillow(Image.fromarray(stored)).save(file, exif=exif.tobytes(), quality=95)
    else:
        Image.fromarray(stored).save(file, format, exif=exif, quality=95)
    folder = make_folder({f"a.{format}": file.getvalue(), "no suffix": file.getvalue()})
    for image, _ in (dataset := open_dataset(folder, (64, 32, 3))):
        assert_allclose(image[[4, -4], 8] * 255, [RED, (0, 0, 0)], atol=4)
    assert len(dataset) == 2
    if format == "HEIC":
        monkeypatch.setitem(sys.modules, "pillow_heif", None)
        with pytest.raises(InputError, match=r"HEIC files needs pillow_heif.*\[formats\]"):
            open_dataset(folder, (8, 8, 3))
