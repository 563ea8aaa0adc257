"""The depths, bands, pages and axes of TIFF files."""

import io

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from PIL import Image

from hdm_jax.data.pictures import as_floats, choose_decoding, decode, own_shape, tiff, tiff_pages
from hdm_jax.errors import InputError

RAMP = np.linspace(0, 1, 6 * 8 * 5).reshape(5, 6, 8).transpose(1, 2, 0)


def tiff_of(values, **options):
    tifffile.imwrite(file := io.BytesIO(), values, **options)
    return file.getvalue()


def images_of(data, axes=None):
    return tiff_pages("a.tif", lambda: io.BytesIO(data), axes) or [data]


def read(data, channels, axes=None, **settings):
    images, shape = images_of(data, axes), (None, None, channels)
    decoding = choose_decoding(images, "a.tif", shape, **settings)
    return np.stack([as_floats(decode(image, shape, decoding)) for image in images])


def noise(*shape):
    return np.random.default_rng(0).integers(0, 256, shape, np.uint8)


@pytest.mark.parametrize(
    ("dtype", "value_range"),
    [
        (">u2", (0, 1023)),
        ("i1", (-100, 100)),
        (">i2", (-1000, 2000)),
        ("u4", (0, 4 * 10**9)),
        ("f2", (0, 255)),
        (">f4", (-1000, 2000)),
    ],
)
@pytest.mark.parametrize(
    ("bands", "options"),
    [
        (1, {"compression": "zlib"}),
        (3, {"photometric": "rgb", "planarconfig": "separate"}),
        (4, {"photometric": "rgb", "extrasamples": ["unspecified"]}),
        (2, {"photometric": "minisblack", "planarconfig": "contig"}),
        (5, {"photometric": "minisblack", "planarconfig": "separate"}),
    ],
)
def test_deep_tiffs_ask_for_their_range_and_keep_it(dtype, value_range, bands, options):
    low, high = value_range
    values = (low + RAMP[..., :bands] * (high - low)).astype(dtype)
    is_planar = options.get("planarconfig") == "separate"
    data = tiff_of(values.transpose(2, 0, 1) if is_planar else values.squeeze(), **options)
    assert own_shape(data) == values.shape
    with pytest.raises(InputError, match=r"data\.value_range is needed"):
        read(data, bands)
    expected = (values.astype(float) - low) / (high - low)
    assert_allclose(read(data, bands, value_range=value_range)[0], expected, atol=1e-6)


@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), ("u2", 65535), ("f4", 1)])
def test_premultiplied_alpha_is_applied_once(dtype, white):
    colours, alpha = RAMP[..., 2:], RAMP[::-1, :, 4:]
    stored = (np.dstack([colours * alpha, alpha]) * white + 0.5 * (white > 1)).astype(dtype)
    image = read(tiff_of(stored, photometric="rgb", extrasamples=["assocalpha"]), 3)[0]
    assert_allclose(image, colours * alpha + 1 - alpha, atol=2 / 255 if dtype == "u1" else 1e-4)


def test_declared_meanings_of_values(profiles):
    levels = np.uint16([[0, 13107, 65535]])
    assert_allclose(read(tiff_of(levels, photometric="miniswhite"), 1).ravel(), [1, 0.8, 0])
    reds = np.uint16([np.arange(256) * 257, np.zeros(256), np.zeros(256)])
    assert_allclose(read(tiff_of(np.uint8([[51]]), colormap=reds), 3).ravel(), [0.2, 0, 0])
    deep = tiff_of(levels[None], photometric="rgb", iccprofile=profiles["red for blue"])
    assert_allclose(read(deep, 3).ravel(), [1, 0.2, 0], atol=2e-3)
    heights = tiff_of(np.int16([[-9999, 7]]), extratags=[(42113, "s", 0, "-9999", True)])
    assert_allclose(read(heights, 1, own_units=True).ravel(), [np.nan, 7])


@pytest.mark.parametrize("layout", [{}, {"bigtiff": True, "byteorder": ">"}])
def test_each_page_is_an_image_but_a_thumbnail_is_not(layout):
    images = noise(3, 8, 8)
    with tifffile.TiffWriter(file := io.BytesIO(), **layout) as writer:
        for image in images:
            writer.write(image, compression="zlib")
            writer.write(image[:2, :2], subfiletype=1)
    assert_allclose(read(file.getvalue(), 1)[..., 0] * 255, images, atol=1e-4)


@pytest.mark.parametrize("mode", ["1", "P", "CMYK"])
def test_pages_of_other_modes(mode):
    first, *rest = (Image.new("L", (4, 4), level).convert(mode) for level in (0, 255, 0))
    first.save(file := io.BytesIO(), "TIFF", save_all=True, append_images=rest)
    assert read(file.getvalue(), 1)[:, 0, 0, 0].tolist() == [0, 1, 0]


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
def test_declared_channels_are_one_image(axes, options):
    images = noise(2, 6, 6, 7)  # More channels than rows, so that the shape alone would mislead.
    stored = images.transpose((3, 0, 1, 2) if axes[0] == "C" else (0, 3, 1, 2))
    data = tiff_of(stored, metadata={"axes": axes}, **options)
    assert_allclose(read(data, 7) * 255, images, atol=1e-4)
    with pytest.raises(InputError, match=r"data\.channels=7"):
        read(data, 1)
    assert_allclose(read(data, 1, "HW") * 255, stored.reshape(14, 6, 6, 1), atol=1e-4)


def test_slices_stay_images_and_each_series_has_its_own_axes():
    with tifffile.TiffWriter(file := io.BytesIO(), ome=True) as writer:
        for axes in "ZYX", "CYX":
            writer.write(noise(3, 6, 6), photometric="minisblack", metadata={"axes": axes})
        writer.write(noise(2, 6, 6, 3), photometric="rgb", metadata={"axes": "CYXS"})
    assert [own_shape(page)[2] for page in images_of(file.getvalue())] == [1, 1, 1, 3, 3, 3]


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}, {"compression": "zlib"}])
@pytest.mark.parametrize("kept", [0.3, 0.5, 0.7, 0.9])
def test_a_stack_that_was_cut_short_is_refused(kept, options):
    data = tiff_of(noise(6, 2, 16, 16), metadata={"axes": "TCYX"}, **options)
    with pytest.raises(InputError, match="is truncated"):
        read(data[: int(kept * len(data))], 2)


def test_planes_that_a_tiff_declares_and_lacks_are_not_lost_in_silence():
    description = (
        '<?xml version="1.0"?><OME UUID="a"><Image><Pixels DimensionOrder="XYCZT" Type="uint8" '
        'SizeX="6" SizeY="6" SizeC="2" SizeZ="1" SizeT="1"><TiffData IFD="0"/><TiffData IFD="0" '
        'FirstC="1"><UUID FileName="b.tif">b</UUID></TiffData></Pixels></Image></OME>'
    )
    for data in (
        tiff_of(noise(5, 6, 6), imagej=True, truncate=True),
        tiff_of(noise(6, 6), description=description, metadata=None),
    ):
        with pytest.raises(InputError, match=r"does not list all the planes.*data\.axes='HW'"):
            images_of(data)
        assert read(data, 1, "HW").shape == (1, 6, 6, 1)


def test_the_limit_of_pages(monkeypatch):
    monkeypatch.setattr(tiff, "MAX_PAGES", 3)
    with pytest.raises(InputError, match="limit of 3 pages"):
        images_of(tiff_of(noise(5, 6, 6)))
