import shutil
import unicodedata
import zipfile

import pytest

from hdm_jax.data import open_dataset
from hdm_jax.data.sources import listing
from hdm_jax.errors import InputError

SHAPE = (4, 4, 1)


@pytest.fixture(params=["folder", "zip"])
def store(request, make_folder, tmp_path):
    """Writes {relative name: contents} as a folder or as a zip."""

    def make_zip(contents):
        with zipfile.ZipFile(tmp_path / "photos.ZIP", "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in contents.items():
                archive.writestr(name, data)
        return tmp_path / "photos.ZIP"

    return make_folder if request.param == "folder" else make_zip


def test_untidy_collection(store, flat_image, levels):
    contents = {
        "h/deep/er/8.gif": flat_image(80, format="GIF"),
        "1 with spaces.JPG": flat_image(10, size=(9, 30), format="JPEG"),
        "2 猫.PNG": flat_image((20, 20, 20), "RGB", size=(1, 1)),
        "3 really a png.jpg": flat_image((30, 30, 30), "P"),
        "4 no extension": flat_image(40, format="BMP"),
        "5.dat": flat_image(50, format="WEBP", lossless=True),
        "6.Tiff": flat_image((0, 0, 0, 195), "CMYK", format="TIFF"),
        "7.png": flat_image(70 * 257, "I;16"),
        "i.png": flat_image(1, "1"),
        "j.png": flat_image((0, 0), "LA"),
        ".DS_Store": b"\0\0\0\1Bud1",
        "._7.png": b"\0\5\x16\7",
        "__MACOSX/7.png": b"\0\5\x16\7",
        ".ipynb_checkpoints/7.png": flat_image(1),
        "h/Thumbs.db": flat_image(1, format="JPEG"),
        "notes.txt": b"holiday",
        "README": b"BMW photographs, 2019",
    }
    dataset = open_dataset(store(contents), SHAPE, labels_from="none")
    assert levels(dataset) == [10, 20, 30, 40, 50, 60, 70, 80, 255, 255]
    assert dataset.class_names == ()
    assert {label for _, label in dataset} == {0}


@pytest.mark.parametrize("wrapper", ["", "pets/", "export/pets/"])
def test_subfolders_are_classes(store, flat_image, levels, wrapper):
    contents = {
        f"{wrapper}dog/b.png": flat_image(3),
        f"{wrapper}dog/a/nested.png": flat_image(2),
        f"{wrapper}chat é/a.png": flat_image(1),
        f"{wrapper}no images/notes.txt": b"",
        "LICENSE.txt": b"",
    }
    dataset = open_dataset(store(contents), SHAPE)
    assert dataset.class_names == ("chat é", "dog")
    assert levels(dataset) == [1, 2, 3]
    assert [label for _, label in dataset] == [0, 1, 1]


def test_one_wrapping_folder_is_not_a_class(store, flat_image):
    dataset = open_dataset(store({"all/a.png": flat_image(1), "all/b.png": flat_image(2)}), SHAPE)
    assert (len(dataset), dataset.class_names) == (2, ())


def test_symlinks_are_followed_but_not_in_circles(make_folder, flat_image, levels):
    elsewhere = make_folder({"x.png": flat_image(2)}, "elsewhere")
    folder = make_folder({"a/1.png": flat_image(1)})
    (folder / "a" / "2.png").symlink_to(elsewhere / "x.png")
    (folder / "a" / "up").symlink_to(folder)
    (folder / "a" / "itself").symlink_to(folder / "a" / "itself")
    (folder / "b").symlink_to(elsewhere)
    dataset = open_dataset(folder, SHAPE)
    assert (levels(dataset), dataset.class_names) == ([1, 2, 2], ("a", "b"))


def test_dangling_symlink_is_a_bad_image(make_folder, flat_image):
    folder = make_folder({"a.png": flat_image(1)})
    (folder / "b.png").symlink_to(folder / "gone.png")
    with pytest.raises(InputError, match=r"b\.png: it "):
        open_dataset(folder, SHAPE)


def test_collection_without_images(store):
    with pytest.raises(InputError, match=r"data\.source: .* holds no images.*data\.source"):
        open_dataset(store({"notes.txt": b"soon"}), SHAPE)


def test_oversized_file_is_refused(store, flat_image, monkeypatch):
    monkeypatch.setattr(listing, "MAX_FILE_BYTES", 10)
    with pytest.raises(InputError, match=r"a\.png: it is past the limit of 10 bytes"):
        open_dataset(store({"a.png": flat_image(1)}), SHAPE)


def test_zip_names_from_other_systems(tmp_path, flat_image):
    path = tmp_path / "a.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("cafXX/1.png", flat_image(1))
        archive.writestr("tea\\1.png", flat_image(2))
    path.write_bytes(path.read_bytes().replace(b"cafXX", "café".encode()))
    assert open_dataset(path, SHAPE).class_names == ("café", "tea")


def test_damaged_zip(tmp_path, flat_image):
    path, image = tmp_path / "a.zip", flat_image(1)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("1.png", image)
    whole = path.read_bytes()
    path.write_bytes(whole.replace(image, image[::-1]))
    with pytest.raises(InputError, match=r"a\.zip/1\.png: it is truncated or damaged \(Bad CRC"):
        open_dataset(path, SHAPE)
    path.write_bytes(whole[:-30])
    with pytest.raises(InputError, match="truncated or damaged"):
        open_dataset(path, SHAPE)


def test_fingerprint_follows_the_data_not_the_path(make_folder, flat_image, tmp_path):
    one, two = flat_image(1, format="BMP"), flat_image(2, format="BMP")  # of equal size

    def fingerprint(name, contents):
        return open_dataset(make_folder(contents, name), SHAPE).fingerprint

    original = fingerprint("original", {"é/1.bmp": one, "f/1.bmp": two})
    decomposed = unicodedata.normalize("NFD", "é")
    assert original == fingerprint("copy", {f"{decomposed}/1.bmp": one, "f/1.bmp": two, ".x": b""})
    archive = shutil.make_archive(tmp_path / "zipped", "zip", tmp_path, "original")
    assert original == open_dataset(archive, SHAPE).fingerprint
    assert original != fingerprint("edited", {"é/1.bmp": one, "f/1.bmp": one})
    assert original != fingerprint("swapped", {"é/1.bmp": two, "f/1.bmp": one})
    assert original != fingerprint("relabelled", {"é/1.bmp": one, "g/1.bmp": two})


def test_a_loose_picture_never_costs_the_others_their_labels(store, flat_image, read):
    source = store({"cat/1.png": flat_image(1), "dog/2.png": flat_image(2), "x.png": flat_image(3)})
    with pytest.raises(InputError, match=r"no label for 1 image \(.*x\.png\).*labels_from='none'"):
        read(source)
    assert read(source, labels_from="none") == [1, 2, 3]
