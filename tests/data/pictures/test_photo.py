"""An edit changes only what was asked for. Plain arithmetic stands in for the model."""

import io

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, ImageSequence, PngImagePlugin
from PIL.ExifTags import GPS, IFD, Base

from hdm_jax.data.pictures import Photo, Pictures, grey_like_files
from hdm_jax.errors import InputError

XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><a tiff:Orientation="6" rights="mine"/></x:xmpmeta>'
FILL = np.float32([0.2, 0.4, 0.8])


def noise(*shape, white=255, dtype=np.uint8):
    return (np.random.default_rng(0).random(shape) * white).astype(dtype)


def enlarged(path, shape=(None, None, 3), **options):
    photo = Photo(path, shape)
    return photo.save(photo.values.repeat(2, 1).repeat(2, 2), path.parent / "large", **options)


def filled(path, **options):
    """Paints the last row."""
    photo = Photo(path)
    result = photo.values.copy()
    result[:, -1] = FILL
    return photo.save(result, path.parent / "filled", **options)


def doubled(values):
    return values.repeat(2, 0).repeat(2, 1)


def stored(path):
    return imagecodecs.imread(path) if path.suffix == ".png" else tifffile.imread(path)


@pytest.fixture
def saved(tmp_path):
    def save(picture, name="bird.png", **options):
        picture = picture if isinstance(picture, Image.Image) else Image.fromarray(picture)
        picture.save(tmp_path / name, **options)
        return tmp_path / name

    return save


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("bands", [1, 2, 3, 4])
@pytest.mark.parametrize(("white", "dtype"), [(255, "u1"), (4095, "u2"), (65535, "u2")])
def test_depth_and_bands_are_kept(tmp_path, suffix, bands, white, dtype):
    values, path = noise(6, 8, bands, white=white, dtype=dtype), tmp_path / f"a.{suffix}"
    colours = 1 if bands < 3 else 3
    values[..., colours:] |= 1  # Nothing is wholly transparent.
    if suffix == "png":
        path.write_bytes(imagecodecs.png_encode(values))
    else:
        kind, extra = "rgb" if bands > 2 else "minisblack", ["unassalpha"] * (bands - colours)
        tifffile.imwrite(path, values.squeeze(), photometric=kind, extrasamples=extra)
    assert Photo(path).values.max() > 0.9
    large, painted = (np.atleast_3d(stored(edit(path))) for edit in (enlarged, filled))
    assert (large.dtype, large.shape) == (dtype, (12, 16, bands))
    assert_array_equal(large[..., :colours], doubled(values[..., :colours]))
    assert_array_equal(painted[:-1], values[:-1])
    assert_array_equal(painted[..., colours:], values[..., colours:])
    fill = FILL if bands > 2 else [FILL @ [0.299, 0.587, 0.114]]
    assert_allclose(painted[-1, 0, :colours], white * np.array(fill), atol=0.51)


@pytest.mark.parametrize(("dtype", "low", "high"), [("f4", 0, 1), ("f8", -3, 40), ("i2", -999, 99)])
def test_other_types_come_back_in_their_own_units(tmp_path, dtype, low, high):
    values = (low + noise(6, 8, white=high - low, dtype=float)).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", values)
    large = stored(enlarged(tmp_path / "a.tif"))
    assert large.dtype == dtype
    assert_allclose(large, doubled(values), atol=1e-5)
    assert_array_equal(stored(filled(tmp_path / "a.tif"))[:-1], values[:-1])


@pytest.mark.parametrize(("shape", "channels"), [((6, 8), 1), ((8, 8, 5), 5), ((6, 8, 2), 2)])
def test_arrays_keep_their_axes(tmp_path, shape, channels):
    np.save(tmp_path / "a.npy", values := noise(*shape, white=1, dtype="f8"))
    photo = Photo(tmp_path / "a.npy", (None, None, channels))
    assert_array_equal(np.load(photo.save(photo.values, tmp_path / "b")), values)


def test_transparency_is_enlarged_and_its_hidden_colour_makes_no_halo(saved):
    values = np.zeros((16, 16, 4), np.uint8)
    values[4:12, 4:12] = 200, 100, 50, 255
    large = stored(enlarged(saved(values)))
    assert (large[..., :3] == (200, 100, 50)).all()
    assert (large[:4, :, 3] == 0).all() and (large[12:20, 12:20, 3] == 255).all()
    assert large[..., 3].mean() == pytest.approx(values[..., 3].mean(), rel=0.05)


def test_a_hole_that_is_its_own_mask_becomes_opaque(saved):
    values = noise(6, 8, 4) | np.uint8([0, 0, 0, 255])
    values[-1, :, 3] = 0
    assert (stored(filled(saved(values), mask=values[..., 3] == 0))[..., 3] == 255).all()


def test_a_model_of_four_channels_edits_the_alpha_too(saved, tmp_path):
    photo = Photo(saved(values := noise(6, 8, 4)), (None, None, 4))
    assert_array_equal(stored(photo.save(1 - photo.values, tmp_path / "b")), 255 - values)


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB"])
def test_grey_stays_grey_unless_colouring_is_asked_for(saved, mode):
    path = saved(Image.fromarray(noise(6, 8)).convert(mode))
    grey = np.atleast_3d(stored(result := filled(path)))
    assert not np.ptp(grey, axis=2).any()
    result.unlink()
    assert stored(filled(path, colour=True))[-1, 0].tolist() == [51, 102, 204]


def test_colouring_applies_and_drops_a_grey_profile(saved, tmp_path, profiles):
    photo = Photo(saved(np.uint8([[102]]), icc_profile=profiles["linear grey"]))
    with Image.open(photo.save(photo.values, tmp_path / "b", colour=True)) as result:
        assert "icc_profile" not in result.info
        assert_allclose(result.getpixel((0, 0)), 255 * (1.055 * 0.4 ** (1 / 2.4) - 0.055), atol=1)


def test_a_grey_model_refuses_colour_but_takes_grey_in_three_channels(saved):
    with pytest.raises(InputError, match="is in colour"):
        enlarged(saved(noise(6, 8, 3)), (None, None, 1))
    grey = noise(6, 8, 1).repeat(3, axis=2)
    assert_array_equal(stored(enlarged(saved(grey), (None, None, 1))), doubled(grey))


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.webp", "a.tif"])
def test_the_profile_and_the_unmasked_pixels_stay_the_same(saved, profiles, name):
    path = saved(noise(6, 8, 3), name, icc_profile=profiles["red for blue"])
    with Image.open(path) as before, Image.open(filled(path)) as after:
        assert after.info["icc_profile"] == profiles["red for blue"]
        assert_array_equal(np.asarray(after)[:-1], np.asarray(before)[:-1])


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        ("a.jpg", "RGB"),
        ("a.webp", "RGB"),
        ("a.tif", "RGB"),
        ("a.png", "I;16"),
        ("a.heic", "RGB"),
    ],
)
def test_metadata_is_kept_with_the_orientation_applied(saved, tmp_path, name, mode):
    exif, owner = Image.Exif(), "© José Ørsted".encode()
    camera = {Base.DateTimeOriginal: "2020:01:02 03:04:05", Base.ExifImageWidth: 32}
    exif.update({Base.Orientation: 6, Base.Copyright: owner, Base.Model: "Box 2"})
    exif.update({IFD.Exif: camera, IFD.GPSInfo: {GPS.GPSLatitudeRef: "N"}})
    picture = Image.new(mode, (32, 16))
    if name == "a.heic":
        pillow_heif.from_pillow(picture).save(path := tmp_path / name, exif=exif.tobytes(), xmp=XMP)
    else:
        (text := PngImagePlugin.PngInfo()).add_itxt("XML:com.adobe.xmp", XMP)
        exif.update({Base.XMLPacket: XMP} if name == "a.tif" else {})
        path = saved(picture, name, exif=exif.tobytes(), xmp=XMP, pnginfo=text, tiffinfo=dict(exif))
    with Image.open(enlarged(path)) as result:
        kept = result.getexif()
        assert result.size == (32, 64) and kept.get(Base.Orientation, 1) == 1
        assert kept[Base.Copyright].encode("latin-1") == owner and kept[Base.Model] == "Box 2"
        assert kept.get_ifd(IFD.Exif) == {Base.DateTimeOriginal: "2020:01:02 03:04:05"}
        assert kept.get_ifd(IFD.GPSInfo) == {GPS.GPSLatitudeRef: "N"}
        assert b'rights="mine"' in result.info["xmp"] and b'"6"' not in result.info["xmp"]


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif", "a.bmp"])
def test_the_resolution_is_kept(saved, name):
    with Image.open(filled(saved(noise(6, 8, 3), name, dpi=(300, 150)))) as result:
        assert_allclose(np.float64(result.info["dpi"]), (300, 150), atol=0.05)


@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
def test_the_resolution_turns_with_the_picture(saved, name):
    (exif := Image.Exif())[Base.Orientation] = 6
    with Image.open(filled(saved(noise(6, 8, 3), name, dpi=(300, 150), exif=exif))) as result:
        assert_allclose(np.float64(result.info["dpi"]), (150, 300), atol=0.05)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_pngs_text_and_gamma_are_kept(saved, dtype):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_text("Author", "Zoë 山田")
    chunks.add(b"gAMA", (100_000).to_bytes(4))
    with Image.open(filled(saved(noise(6, 8, dtype=dtype), pnginfo=chunks))) as result:
        assert (result.text, result.info["gamma"]) == ({"Author": "Zoë 山田"}, 1)


def test_tags_after_a_pngs_pixels_are_kept(saved):
    exif = Image.Exif()
    exif[Base.Artist] = "Ada"
    png = (path := saved(noise(6, 8), exif=exif)).read_bytes()
    tags, pixels, end = (png.index(kind) - 4 for kind in (b"eXIf", b"IDAT", b"IEND"))
    path.write_bytes(png[:tags] + png[pixels:end] + png[tags:pixels] + png[end:])
    with Image.open(filled(path)) as result:
        assert result.getexif()[Base.Artist] == "Ada"


def test_colour_spaces_that_are_named_without_a_profile_are_kept(saved, tmp_path):
    exif = Image.Exif()
    exif[IFD.Exif] = {Base.ColorSpace: 0xFFFF, IFD.Interop: {1: "R03"}}
    with Image.open(filled(saved(noise(6, 8, 3), "adobe.jpg", exif=exif))) as result:
        assert result.getexif().get_ifd(IFD.Interop) == {1: "R03"}
    picture = pillow_heif.from_pillow(Image.new("RGB", (16, 16)))
    picture.save(tmp_path / "p3.heic", color_primaries=12, transfer_characteristics=13)
    assert b"cICP\x0c\x0d\0\1" in enlarged(tmp_path / "p3.heic").read_bytes()


def test_broken_metadata_does_not_stop_an_edit(saved):
    assert filled(saved(noise(6, 8), exif=b"Exif\0\0nonsense", icc_profile=b"nonsense")).exists()


def test_a_tag_that_cannot_be_written_again_is_not_dropped(saved):
    (exif := Image.Exif())[Base.Artist] = "Ada"
    text_for_a_number = exif.tobytes().replace(
        Base.Artist.to_bytes(2), Base.XResolution.to_bytes(2)
    )
    with pytest.raises(InputError, match="its EXIF is damaged; export it anew"):
        Photo(saved(noise(6, 8), exif=text_for_a_number))


def test_a_palette_gives_its_colours_and_its_transparency(saved):
    path = saved(Image.fromarray(noise(6, 8, 3)).quantize(4), "a.gif", transparency=0)
    with Image.open(path) as before:
        assert_array_equal(stored(filled(path))[:-1], np.asarray(before.convert("RGBA"))[:-1])


@pytest.mark.parametrize("name", ["a.gif", "a.png", "a.webp", "a.tif"])
def test_every_frame_is_edited(saved, name):
    first, *rest = (Image.new("RGB", (8, 6), (level, 0, 9)) for level in (50, 100, 150))
    timing = {"duration": [20, 40, 60], "loop": 0, "lossless": True}
    path = saved(first, name, save_all=True, append_images=rest, **timing)
    assert Pictures().read(path, (3, 4, 3)).shape == (3, 3, 4, 3)
    with Image.open(enlarged(path)) as result:
        frames = [
            (f.getpixel((15, 11))[0], f.info.get("duration"))
            for f in ImageSequence.Iterator(result)
        ]
        assert [level for level, _ in frames] == [50, 100, 150]
        if name != "a.tif":
            assert ([time for _, time in frames], result.info["loop"]) == ([20, 40, 60], 0)


def test_the_preview_in_a_cameras_jpeg_is_no_frame(saved):
    preview = [Image.new("RGB", (4, 3))]
    path = saved(noise(6, 8, 3), "a.jpg", format="MPO", save_all=True, append_images=preview)
    assert Photo(path).values.shape == (1, 6, 8, 3)


def test_what_cannot_be_kept_is_refused(saved, tmp_path):
    deep = noise(16, 16, 3, white=1023, dtype="u2")
    pillow_heif.from_bytes("RGB;16", (16, 16), (deep << 6).tobytes()).save(heic := io.BytesIO())
    files = {
        "a.ppm": b"P6 16 16 1023 " + deep.astype(">u2").tobytes(),
        "a.jp2": imagecodecs.jpeg2k_encode(deep),
        "a.avif": imagecodecs.avif_encode(deep, bitspersample=10),
        "a.heic": heic.getvalue(),
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
        with pytest.raises(InputError, match=r"might lose bits or frames .* export it as a TIFF"):
            Photo(tmp_path / name)
    lab = ImageCms.profileToProfile(
        Image.new("RGB", (4, 4)), *map(ImageCms.createProfile, ("sRGB", "LAB")), outputMode="LAB"
    )
    for path in saved(lab, "lab.tif"), saved(Image.new("CMYK", (4, 4)), "inks.jpg"):
        with pytest.raises(InputError, match="CMYK or Lab; convert it to RGB"):
            Photo(path)
    np.save(tmp_path / "planes.npy", noise(5, 8, 8))
    with pytest.raises(InputError, match="its last axis has 8"):
        Photo(tmp_path / "planes.npy", (None, None, 5))
    with pytest.raises(InputError, match="pages differ"):
        Photo(saved(noise(6, 8), "a.tif", save_all=True, append_images=[Image.new("L", (3, 4))]))
    tifffile.imwrite(tmp_path / "c.tif", noise(5, 6, 8), imagej=True, metadata={"axes": "CYX"})
    with pytest.raises(InputError, match="pages are channels"):
        Photo(tmp_path / "c.tif", (None, None, 5))


def test_a_map_keeps_its_place_and_is_not_resized(tmp_path):
    scale = (33550, "d", 3, (30.0, 30.0, 0.0), True)
    tifffile.imwrite(path := tmp_path / "map.tif", noise(6, 8, 3), extratags=[scale])
    with tifffile.TiffFile(filled(path)) as result:
        assert result.pages.first.tags["ModelPixelScaleTag"].value == (30, 30, 0)
    with pytest.raises(InputError, match="place or the scale"):
        enlarged(path)


def test_no_file_is_overwritten(saved, tmp_path):
    photo = Photo(saved(noise(6, 8)))
    with pytest.raises(InputError, match="already exists"):
        photo.save(photo.values, tmp_path / "bird")


def test_a_size_that_is_asked_for_crops_the_alpha_too(saved):
    values = noise(4, 8, 4) | np.uint8(1)
    assert_array_equal(
        stored(enlarged(saved(values), (4, 4, 3)))[..., :3], doubled(values[:, 2:6, :3])
    )


def test_a_model_reads_deep_files_by_its_own_range_but_not_its_samples(saved, tmp_path):
    deep, units = saved(np.uint16([[200]]), "deep.png"), Pictures((0, 1000))
    np.save(tmp_path / "field.npy", [[200.0]])
    np.save(tmp_path / "sample.npy", [[0.2]])
    for path in deep, saved(np.uint8([[51]])), *tmp_path.glob("*.npy"):
        assert_allclose(units.read(path, (1, 1, 1)), 0.2, atol=1e-6)
        assert_allclose(units.open(path, (1, 1, 1)).values, 0.2, atol=1e-6)
    with pytest.raises(InputError, match="outside 0 to 100; clip"):
        Pictures((0, 100)).open(deep, (1, 1, 1))
    with pytest.raises(InputError, match=r"ambiguous.*value_range"):
        Pictures().read(deep, (1, 1, 1))


def test_only_the_results_of_grey_files_lose_their_tint():
    batch, results = np.float32([[[[0.5] * 3]], [[FILL]]]), np.float32([[[FILL]]] * 2)
    kept = grey_like_files(results, ["grey.png", "colour.png"], batch)
    assert_allclose(kept[:, 0, 0], [[FILL @ [0.299, 0.587, 0.114]] * 3, FILL], atol=1e-6)
    assert grey_like_files(results, batch, batch) is results
