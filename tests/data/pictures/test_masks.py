import numpy as np
import pytest
from PIL import Image, ImageFilter

from hdm_jax import InputError
from hdm_jax.data.pictures import read_mask

MARKED = np.zeros((16, 24), bool)
MARKED[:8, 8:] = True
EXPECTED = MARKED[::2, ::2]
CLASSES = MARKED * (1 + np.arange(24, dtype=np.uint8) // 16)
UNCLEAR = "unclear which part .* white on black"


def painted(colour, background):
    return Image.fromarray(np.where(MARKED[..., None], colour, background).astype(np.uint8))


def labelled():
    picture = Image.fromarray(MARKED.astype(np.uint8)).convert("P")
    picture.putpalette([0, 0, 0, 128, 0, 0])
    return picture


def turned():
    exif = Image.Exif()
    exif[0x0112] = 6
    return painted((9, 9, 9, 0), (9, 9, 9, 255)).rotate(90, expand=True), {"exif": exif}


FILES = {
    "one_bit.png": (Image.fromarray(MARKED), {}),
    "zero_and_one.png": (Image.fromarray(MARKED.astype(np.uint8)), {}),
    "sixteen_bit.png": (Image.fromarray(MARKED.astype(np.uint16) * 65535), {}),
    "float.tif": (Image.fromarray(MARKED.astype(np.float32)), {}),
    "lossy.JPG": (painted((255, 255, 255), (0, 0, 0)), {}),
    "cmyk.tif": (painted((255, 255, 255), (0, 0, 0)).convert("CMYK"), {}),
    "opaque.png": (painted((255, 255, 255, 255), (0, 0, 0, 255)), {}),
    "palette.png": (labelled(), {}),
    "palette.gif": (labelled(), {"transparency": 1}),
    "erased_photo.png": (painted((0, 0, 0, 0), [(250, 9 * x, 90, 255) for x in range(24)]), {}),
    "soft.png": (painted((255, 255, 255), (0, 0, 0)).filter(ImageFilter.BoxBlur(0.3)), {}),
    "turned.png": turned(),
}


@pytest.mark.parametrize("name", FILES)
def test_a_mask_reads_the_same_however_it_was_saved(name, tmp_path):
    picture, options = FILES[name]
    picture.save(tmp_path / name, **options)
    np.testing.assert_array_equal(read_mask(tmp_path / name, (8, 12)), EXPECTED)
    np.testing.assert_array_equal(read_mask(tmp_path / name, (8, 8, 3)), EXPECTED[:, 2:10])


@pytest.mark.parametrize(
    ("picture", "message"),
    [
        (painted((255, 255, 255, 255), (0, 0, 0, 0)), UNCLEAR),
        (painted((255, 0, 0, 255), (0, 0, 0, 0)), UNCLEAR),
        (painted((0, 0, 255, 180), (0, 0, 0, 0)), UNCLEAR),
        (Image.fromarray(CLASSES), UNCLEAR),
        (Image.fromarray(np.where(CLASSES == 2, 255, CLASSES)), UNCLEAR),
        (Image.fromarray(np.uint8([[0, 0, 0], [0, 0, 128], [0, 128, 0]])[CLASSES]), UNCLEAR),
        (Image.fromarray(np.uint8([[255] + [0] * 9 + [60]])), UNCLEAR),  # A faint dab is not lost.
        (Image.linear_gradient("L"), UNCLEAR),
        (Image.new("L", (8, 8)), "marks nothing"),
    ],
)
def test_an_unclear_mask_is_refused(picture, message, tmp_path):
    picture.save(tmp_path / "mask.png")
    with pytest.raises(InputError, match=message):
        read_mask(tmp_path / "mask.png", (8, 8))


def test_a_thin_scratch_survives_shrinking(tmp_path):
    scratch = np.zeros((160, 160), bool)
    scratch[70, 25:130] = True
    Image.fromarray(scratch).save(tmp_path / "mask.png")
    crossed = scratch.reshape(10, 16, 10, 16).any(axis=(1, 3))
    np.testing.assert_array_equal(read_mask(tmp_path / "mask.png", (10, 10)), crossed)
    assert np.argwhere(read_mask(tmp_path / "mask.png", (3, 3))).tolist() == [
        [1, 0],
        [1, 1],
        [1, 2],
    ]
    np.testing.assert_array_equal(read_mask(tmp_path / "mask.png", None), scratch)
    np.testing.assert_array_equal(read_mask(tmp_path / "mask.png", None, invert=True), ~scratch)


def test_paint_on_a_lossless_copy_is_found(tmp_path):
    grain = np.random.default_rng(0).integers(-9, 9, (16, 24, 1))
    photo = (np.linspace(220, 40, 16)[:, None, None] + grain + (-9, 0, 9)).astype(np.uint8)
    Image.fromarray(photo).save(original := tmp_path / "photo.png")
    painted((255, 0, 0), photo).save(copy := tmp_path / "painted.png")
    np.testing.assert_array_equal(read_mask(copy, None, photo=original), MARKED)
    Image.fromarray(photo[::-1]).save(other := tmp_path / "other.png")
    painted((255, 0, 0), photo).save(lossy := tmp_path / "painted.jpg", quality=90)
    for mask, under in (copy, None), (copy, other), (lossy, original):
        with pytest.raises(InputError, match=UNCLEAR):
            read_mask(mask, None, photo=under)


def test_a_plain_mask_is_not_taken_for_a_painted_photo(tmp_path):
    photo = np.where(MARKED, 128, 0).astype(np.uint8)
    Image.fromarray(photo).save(tmp_path / "photo.png")
    Image.fromarray(~MARKED).save(tmp_path / "plain.png")
    assert (read_mask(tmp_path / "plain.png", None, photo=tmp_path / "photo.png") == ~MARKED).all()


def test_a_photos_own_transparency_is_not_taken_for_the_paint_on_it(tmp_path):
    photo = np.random.default_rng(0).integers(90, 160, (16, 24, 4), np.uint8)
    photo[..., 3], photo[12:, :, 3] = 255, 0
    Image.fromarray(photo).save(original := tmp_path / "photo.png")
    for brush in (255, 0, 0, 255), (0, 0, 0, 0):
        painted(brush, photo).save(tmp_path / "copy.png")
        assert (read_mask(tmp_path / "copy.png", None, photo=original) == MARKED).all()
    assert (read_mask(original, None, photo=original) == (photo[..., 3] == 0)).all()
