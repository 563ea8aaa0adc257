import errno
import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageFile

from hdm_jax.data.pictures import image_size, read_image
from hdm_jax.errors import InputError


@pytest.fixture
def path(tmp_path):
    return tmp_path / "image.png"


@pytest.fixture
def noise():
    return np.random.default_rng(0).integers(0, 256, (40, 60, 3), np.uint8)


@pytest.fixture
def no_decoding(monkeypatch):
    monkeypatch.setattr(ImageFile.ImageFile, "load", lambda _: pytest.fail("decoded the pixels"))


def exif_with(orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    return exif


@pytest.mark.parametrize(
    "format", ["JPEG", "PNG", "WEBP", "BMP", "TIFF", "GIF", "PPM", "TGA", "JPEG2000", "QOI"]
)
def test_formats_are_told_by_content(path, flat_image, format):
    path.write_bytes(flat_image((200, 100, 50), "RGB", format=format, lossless=True))
    image = read_image(path, (4, 4, 3))
    assert image.dtype == np.float32
    assert_allclose(image * 255, np.full((4, 4, 3), (200, 100, 50)), atol=1.01)


@pytest.mark.parametrize(
    ("mode", "colour", "format", "rgb", "grey"),
    [
        ("1", 1, "PNG", (255, 255, 255), 255),
        ("L", 77, "PNG", (77, 77, 77), 77),
        ("RGB", (255, 0, 0), "PNG", (255, 0, 0), 76),
        ("P", (0, 255, 0), "PNG", (0, 255, 0), 150),
        ("CMYK", (255, 0, 0, 0), "JPEG", (0, 255, 255), 179),
        ("CMYK", (0, 0, 0, 255), "TIFF", (0, 0, 0), 0),
        ("I;16", 100 * 257, "PNG", (100, 100, 100), 100),
        ("I;16B", 100 * 257, "TIFF", (100, 100, 100), 100),
        ("F", 0.2, "TIFF", (51, 51, 51), 51),
        ("RGBA", (255, 0, 0, 51), "PNG", (255, 204, 204), 219),
        ("RGBA", (0, 0, 0, 0), "WEBP", (255, 255, 255), 255),
        ("RGBA", (0, 0, 0, 51), "TIFF", (204, 204, 204), 204),
        ("LA", (0, 51), "PNG", (204, 204, 204), 204),
    ],
)
def test_modes_become_colour_or_grey(path, flat_image, mode, colour, format, rgb, grey):
    path.write_bytes(flat_image(colour, mode, format=format))
    assert_allclose(read_image(path, (2, 3, 3)) * 255, np.full((2, 3, 3), rgb), atol=0.01)
    assert_allclose(read_image(path, (2, 3, 1)) * 255, np.full((2, 3, 1), grey), atol=0.01)


def test_sixteen_bit_grey_keeps_its_precision(path):
    values = np.array([[0, 1, 300], [32768, 65534, 65535]], np.uint16)
    Image.fromarray(values).save(path)
    assert_allclose(read_image(path, (2, 3, 1))[..., 0], values / 65535, atol=1e-7)


def test_sixteen_bit_colour_is_rescaled(path, raw_png):
    path.write_bytes(raw_png(1, 1, 16, 2, [struct.pack(">3H", 65535, 32768, 1000)]))
    assert_allclose(read_image(path, (1, 1, 3))[0, 0], [1, 0.5, 1000 / 65535], atol=1 / 255)


def test_twelve_bits_are_not_read_as_black(path, flat_image):
    path.write_bytes(flat_image(4095, "I;16"))
    with pytest.raises(InputError, match=r"as in value_range=\(0, 4095\)"):
        read_image(path, (4, 4, 1))


def test_camera_raw_is_not_read_as_its_thumbnail(tmp_path, flat_image):
    (tmp_path / "a.NEF").write_bytes(flat_image(0, format="TIFF"))
    with pytest.raises(InputError, match="Export it as"):
        read_image(tmp_path / "a.NEF", (4, 4, 1))


def test_floats_of_unknown_range_are_refused_not_clipped(path, flat_image):
    path.write_bytes(flat_image(200.0, "F", format="TIFF"))
    with pytest.raises(InputError, match=r"as in value_range=\(0, 255\)"):
        read_image(path, (4, 4, 1))


@pytest.mark.parametrize(
    ("depth", "colour_type", "row", "transparent", "opaque"),
    [
        (1, 0, b"\x40", b"\0\0", 255),
        (2, 0, b"\x60", b"\0\x01", 170),
        (4, 0, b"\x12", b"\0\x01", 34),
        (8, 0, b"\x10\x20", b"\0\x10", 32),
        (16, 0, b"\x10\x10\x20\x20", b"\x10\x10", 32),
        (8, 2, b"\x10" * 3 + b"\x20" * 3, b"\0\x10" * 3, 32),
        (16, 2, b"\x10\x20" * 3 + b"\x20\x20" * 3, b"\x10\x20" * 3, 32),
    ],
)
def test_trns_colour_becomes_white(path, raw_png, depth, colour_type, row, transparent, opaque):
    path.write_bytes(raw_png(2, 1, depth, colour_type, [row], transparent))
    image = read_image(path, (1, 2, 3), value_range=(0, 65535) if depth == 16 else None)
    assert_allclose(image[0] * 255, [[255] * 3, [opaque] * 3], atol=0.01)


@pytest.mark.parametrize("format", ["PNG", "GIF"])
def test_transparent_palette_entry_becomes_white(path, format):
    picture = Image.frombytes("P", (2, 1), b"\0\1")
    picture.putpalette([255, 0, 0, 0, 0, 255])
    picture.save(path, format, transparency=0)
    assert_array_equal(read_image(path, (1, 2, 3))[0], [[1, 1, 1], [0, 0, 1]])


def test_translucent_palette_entry_is_blended(path, flat_image):
    path.write_bytes(flat_image((0, 0, 0), "P", transparency=bytes([51])))
    assert_allclose(read_image(path, (4, 4, 3)), 0.8)


@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP", "TIFF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation_is_applied(path, format, orientation):
    stored = np.kron(np.arange(6).reshape(2, 3) * 50, np.ones((8, 8))).astype(np.uint8)
    upright = {
        1: stored,
        2: stored[:, ::-1],
        3: stored[::-1, ::-1],
        4: stored[::-1],
        5: stored.T,
        6: np.rot90(stored, -1),
        7: stored[::-1, ::-1].T,
        8: np.rot90(stored),
    }[orientation]
    Image.fromarray(stored).save(path, format, exif=exif_with(orientation), lossless=True)
    assert image_size(path) == upright.shape
    assert_allclose(read_image(path, (*upright.shape, 1))[..., 0] * 255, upright, atol=1.01)


def test_broken_exif_is_ignored(path, flat_image):
    path.write_bytes(flat_image(51, exif=b"Exif\0\0nonsense"))
    assert_allclose(read_image(path, (4, 4, 1)), 0.2)


def test_image_size_reads_only_the_header(path, raw_png, no_decoding):
    path.write_bytes(raw_png(3, 2, 8, 0, [b"abc", b"def"]))
    assert image_size(path) == (2, 3)


def test_crop_takes_the_centre_without_blur(path, noise):
    Image.fromarray(noise).save(path)
    assert_allclose(read_image(path, (40, 21, 3)) * 255, noise[:, 19:40], atol=1e-4)
    assert_allclose(read_image(path, (10, 60, 3)) * 255, noise[15:25], atol=1e-4)


@pytest.mark.parametrize(
    ("shape", "scaled", "crop"),
    [
        ((10, 10), (15, 10), np.s_[:, 2:12]),
        ((8, 30), (30, 20), np.s_[6:14]),
        ((80, 40), (120, 80), np.s_[:, 40:80]),
    ],
)
def test_resize_covers_the_target_then_crops(path, noise, shape, scaled, crop):
    Image.fromarray(noise).save(path)
    expected = np.asarray(Image.fromarray(noise).resize(scaled, Image.Resampling.BICUBIC))[crop]
    assert_allclose(read_image(path, (*shape, 3)) * 255, expected, atol=1.01)


@pytest.mark.parametrize(
    ("format", "white"),
    [("PNG", np.uint8(255)), ("JPEG", np.uint8(255)), ("PNG", np.uint16(65535))],
)
def test_shrinking_is_antialiased(path, format, white):
    checkerboard = (np.indices((256, 256)).sum(axis=0) % 2).astype(white.dtype) * white
    Image.fromarray(checkerboard).save(path, format, quality=95)
    assert_allclose(read_image(path, (15, 15, 1)), 0.5, atol=0.01)


def test_reduced_jpeg_decoding_matches_full_decoding(tmp_path, noise):
    Image.fromarray(noise).resize((960, 640)).save(tmp_path / "a.jpg", exif=exif_with(6))
    with Image.open(tmp_path / "a.jpg") as picture:
        picture.save(tmp_path / "a.bmp")
    full = np.rot90(read_image(tmp_path / "a.bmp", (20, 30, 3)), -1)
    assert_allclose(read_image(tmp_path / "a.jpg", (30, 20, 3)), full, atol=0.02)


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("side", [9_000, 10_000, 100_000])
def test_huge_image_is_refused_without_decoding(path, raw_png, no_decoding, side):
    path.write_bytes(raw_png(side, side, 8, 0, []))
    with pytest.raises(InputError, match=r"image\.png.*limit of 80,000,000 pixels"):
        read_image(path, (4, 4, 1))


@pytest.mark.filterwarnings("ignore:.*(Truncated|Corrupt)")
@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP", "BMP", "TIFF", "GIF"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.5])
def test_truncated_file_is_named(path, noise, format, kept):
    Image.fromarray(noise).save(path, format)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=r"Cannot read the image .*image\.png: .*damaged"):
        read_image(path, (4, 4, 3))


def test_disk_fault_is_not_blamed_on_the_image(path, flat_image, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    path.write_bytes(flat_image(0))
    monkeypatch.setattr(ImageFile.ImageFile, "load", fail)
    with pytest.raises(OSError, match="Input/output error"):
        read_image(path, (4, 4, 1))


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((4, 4), r"must be \(height, width, channels\)"),
        (4, r"must be \(height, width, channels\)"),
        ((0, 4, 3), "height .* at least 1"),
        ((4, 2.5, 3), "width .* whole number"),
        ((4, 4, 0), r"data\.channels\) must be a whole number from 1 to 1024"),
        ((10**5, 10**5, 1), "past the limit"),
    ],
)
def test_bad_shape(path, shape, message):
    with pytest.raises(InputError, match=message):
        read_image(path, shape)


def test_bad_path(path):
    with pytest.raises(FileNotFoundError, match=r"image\.png does not exist"):
        read_image(path, (4, 4, 1))
    with pytest.raises(InputError, match="is not a file"):
        read_image(path.parent, (4, 4, 1))
    with pytest.raises(InputError, match="path must name an image file"):
        read_image(np.zeros((4, 4)), (4, 4, 1))
