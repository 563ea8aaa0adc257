import json
import shutil
import unicodedata
import zipfile

import numpy as np
import pytest

from hdm_jax.data import labels as labelling
from hdm_jax.data import open_dataset
from hdm_jax.errors import InputError

EXPECTED = [(0, "bée"), (1, "ant, red"), (2, "bée")]
CSV = 'file_name,label\n0.png,bée\n1.png,"ant, red"\n2.png,bée\n'
ROWS = [{"file_name": f"{level}.png", "label": name} for level, name in EXPECTED]
LISTS = {
    "plain": CSV.encode(),
    "Excel's UTF-8": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac": CSV.replace("\n", "\r").encode(),
    "decomposed": unicodedata.normalize("NFD", CSV).encode(),
    "tabs": "File Name\tClass\n0.png\tbée\n1.png\tant, red\n2.png\tbée".encode(),
    "semicolons": "sep=;\nlabel;file_name;\nbée;0.png;\nant, red;1.png;\n;;\nbée;2.png;\n".encode(),
    "titled": f"Insects,2024\n\n{CSV}\n\n".replace(",b", " , b").encode(),
    "pandas": ',file,label\n0,0.png,bée\n1,1.png,"ant, red"\n2,2.png,bée'.encode(),
    "paths": CSV.replace("0.png", "./0.png").replace("1.png", ".\\1.png").encode(),
    "twice": (CSV + CSV).encode(),
    "lines.jsonl": "\r\n\r\n".join(map(json.dumps, ROWS)).encode("utf-8-sig"),
    "array.jsonl": json.dumps(ROWS, indent=2).encode(),
}


@pytest.fixture
def listed(make_folder, flat_image):
    def make(contents, name="metadata.csv", images=("0.png", "1.png", "2.png")):
        files = {image: flat_image(level) for level, image in enumerate(images)}
        return make_folder(
            files | {name: contents if type(contents) is bytes else contents.encode()}
        )

    return make


@pytest.mark.parametrize("kind", LISTS)
def test_a_list_reads_the_same_however_it_was_saved(listed, read, kind):
    name = "metadata.jsonl" if kind.endswith("jsonl") else "metadata.csv"
    assert read(listed(LISTS[kind], name)) == EXPECTED


@pytest.mark.parametrize(
    ("labels", "names", "numbers"),
    [
        (["2", "0", "2.0"], ("0", "1", "2"), [2, 0, 2]),
        (["2E+00", "０", "1.000000e+00"], ("0", "1", "2"), [2, 0, 1]),
        (["red ant", "red\xa0ant", "None"], ("None", "red ant"), [1, 1, 0]),
        (["10", "9", "10"], ("9", "10"), [1, 0, 1]),
        (["007", "7", "NA"], ("007", "7", "NA"), [0, 1, 2]),
        (["1", "-1", "1"], ("-1", "1"), [1, 0, 1]),
    ],
)
def test_numbers_and_text(listed, labels, names, numbers):
    rows = "".join(f"{image}.png,{label}\n" for image, label in enumerate(labels))
    dataset = open_dataset(listed("file_name,label\n" + rows), (4, 4, 1))
    assert (dataset.class_names, dataset.labels.tolist()) == (names, numbers)


@pytest.mark.parametrize("labels", [[1, 0, 1], [[0, 1], [1, 0], [0, 1]], None])
def test_stylegans_list_and_its_shard_folders(listed, read, labels):
    images = ["00000/img00000998.png", "00000/img00000999.png", "00001/img00001000.png"]
    text = json.dumps({"labels": labels and list(zip(images, labels, strict=True))})
    found = read(listed(text, "dataset.json", images))
    assert found == ([(0, "1"), (1, "0"), (2, "1")] if labels else [0, 1, 2])


@pytest.mark.parametrize(
    ("images", "classes"),
    [
        (["00000/00999.png", "01000/01000.png"], ()),
        (["shard_0/ant/a.png", "shard_1/bee/a.png"], ("ant", "bee")),
        (["0/1.png", "1/2.png"], ("0", "1")),
        (["00000/00000_00001.png", "00001/00001_00000.png"], ("00000", "00001")),
        (["0000045/001.png", "0000099/001.png"], ("0000045", "0000099")),
    ],
)
def test_which_numbered_folders_are_classes(listed, images, classes):
    source = listed("", "notes.txt", images)
    assert open_dataset(source, (4, 4, 1)).class_names == classes
    assert len(open_dataset(source, (4, 4, 1), labels_from="folders").class_names) == 2


def test_a_list_of_captions_does_no_harm(listed, read):
    assert read(listed('file_name,text\n0.png,"a cat, asleep"')) == [0, 1, 2]


def test_an_unusual_column_can_be_named(listed, read):
    source = listed(CSV.replace("label", "species"))
    assert read(source) == [0, 1, 2]
    assert read(source, labels_from="species") == EXPECTED


def test_splits_come_from_a_column_or_from_a_list_in_each_folder(
    listed, make_folder, flat_image, read
):
    column = listed("file_name,label,split\n0.png,a,ｔrain.\n1.png,b,Train\n2.png,b,test\n")
    files = {
        **{f"{split}/{n}.png": flat_image(n) for n, split in enumerate(["train", "train", "test"])},
        "train/metadata.csv": b"file_name,label\n0.png,a\n1.png,b",
        "test/metadata.jsonl": b'{"file_name": "2.png", "label": "b"}',
    }
    for source in (column, make_folder(files, "hub")):
        assert read(source) == [(0, "a"), (1, "b")]
        assert read(source, labels_from="none") == [0, 1]
        test = open_dataset(source, (4, 4, 1), split="test")
        assert (test.class_names, test.labels.tolist()) == (("a", "b"), [1])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("metadata.csv", CSV + "0.png,cat", "gives 0.png two labels, 'bée' and 'cat'"),
        ("metadata.csv", CSV.replace('"', ""), "longer than the header"),
        ("metadata.csv", CSV.replace(".png", ".jpg"), "no row of .* names an image file"),
        ("metadata.csv", CSV.replace(".png", ""), "Give whole paths"),
        ("metadata.csv", CSV.partition("\n")[2], "no header with the column file_name"),
        ("metadata.csv", CSV.replace("label", "label,label"), "names a column twice"),
        ("metadata.csv", "file_name,label\n0.png,1\n1.png,#N/A\n2.png,0", r"no label .*1\.png"),
        ("metadata.csv", "file_name,label\n0.png,a", r"no label for 2 images"),
        ("metadata.jsonl", '{"file_name": "0.png", "label": 0.5}', "0.5, which is not one class"),
        ("metadata.csv", "file_name,label\n", "no rows"),
        ("metadata.jsonl", "", "no rows"),
        ("dataset.json", '{"labels": [["0.png", 1]', "cannot be read"),
    ],
)
def test_a_faulty_list_stops_with_a_way_out(listed, read, name, text, message):
    with pytest.raises(InputError, match=message):
        read(listed(text, name))
    assert read(listed(text, name), labels_from="none") == [0, 1, 2]


def test_the_limit_on_classes_holds_for_every_source(listed, make_folder, flat_image, monkeypatch):
    monkeypatch.setattr(labelling, "MAX_CLASSES", 2)
    folder = make_folder({f"{name}/0.png": flat_image(0) for name in "abc"}, "folders")
    rows = "file_name,label\n0.png,a\n1.png,b\n2.png,c"
    zipped = shutil.make_archive(folder, "zip", folder)
    for source in folder, zipped, listed(rows), (np.zeros((3, 4, 4)), list("abc")):
        with pytest.raises(InputError, match="3 classes, past the limit of 2"):
            open_dataset(source, (4, 4, 1))


def test_pictures_that_another_column_names_are_not_the_images(listed, read):
    images = ("images/0.png", "images/1.png", "edges/0.png", "edges/1.png")
    rows = "".join(f"images/{i}.png,edges/{i}.png,a photo\n" for i in range(2))
    folder = listed(f"file_name,outline,text\n{rows}", images=images)
    assert read(folder) == [0, 1]
    assert round(255 * open_dataset(folder, (4, 4, 1), given="outline").record(1).given.max()) == 3
    assert len(read(folder, images_from="pictures")) == 4


def test_several_labels_are_not_taken_for_a_one_hot_row(listed):
    rows = [{"file_name": f"{i}.png", "label": row} for i, row in enumerate([[0, 1], [2], [0]])]
    with pytest.raises(InputError, match="several labels"):
        open_dataset(listed("\n".join(map(json.dumps, rows)), "metadata.jsonl"), (4, 4, 1))


def test_a_list_without_labels_leaves_them_to_the_folders(listed, read):
    source = listed("file_name,label\na/0.png,\nb/1.png,", images=["a/0.png", "b/1.png"])
    assert read(source) == [(0, "a"), (1, "b")]


def test_a_row_without_a_file_loses_nothing(listed, read):
    assert read(listed(CSV + "gone.png,cat\n")) == EXPECTED


def test_an_image_in_no_row_may_be_a_test_image(listed, read):
    source = listed("file_name,split\n0.png,train\n1.png,test\n")
    with pytest.raises(InputError, match=r"no split for 1 image \(2\.png\)"):
        read(source)
    assert read(source, split="all") == [0, 1, 2]


def test_wordnet_ids_get_their_words_from_a_table_in_the_source(make_folder, flat_image):
    root = make_folder({f"Data/train/n0000000{n}/a.png": flat_image(n) for n in (1, 2)})
    (root / "LOC_synset_mapping.txt").write_text("n00000001 eel\r\nn00000002 cod, codfish\r\n")
    assert open_dataset(root, (4, 4, 1)).class_names == (
        "n00000001, eel",
        "n00000002, cod, codfish",
    )
    assert open_dataset(root / "Data", (4, 4, 1)).class_names == ("n00000001", "n00000002")


@pytest.mark.parametrize("twins", [("ANT", "ant"), ("red ant", "red_ant"), ("ant", "ａnt")])
def test_one_class_in_two_spellings_is_refused(listed, make_folder, flat_image, twins):
    labels = [*twins, "bee"]
    rows = "".join(f"{image}.png,{label}\n" for image, label in enumerate(labels))
    folders = make_folder({f"{label}/0.png": flat_image(0) for label in labels}, "folders")
    sources = listed("file_name,label\n" + rows), folders, (np.zeros((3, 4, 4)), labels)
    for source, column in zip(sources, ["label", "folders", "label"], strict=True):
        with pytest.raises(InputError, match=f"differ only .*labels_from='{column}'"):
            open_dataset(source, (4, 4, 1))
        assert len(open_dataset(source, (4, 4, 1), labels_from=column).class_names) == 3


@pytest.mark.parametrize("labels", [["C", "C++", "C#"], ["1-1", "11", "1_1"], ["क", "कि", "की"]])
def test_names_that_only_look_alike_are_classes(labels):
    assert len(open_dataset((np.zeros((3, 4, 4)), labels), (4, 4, 1)).class_names) == 3


@pytest.mark.parametrize("encoding", ["cp1251", "shift_jis", "utf-16", "utf-16-le"])
def test_an_encoding_is_never_guessed(listed, read, encoding):
    with pytest.raises(InputError, match=r"metadata\.csv is not in UTF-8\. Save it as UTF-8"):
        read(listed(CSV.replace("bée", "кот").encode(encoding)))


def test_nor_is_that_of_a_folder_in_a_zip(tmp_path, flat_image, read):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("QQQ/0.png", flat_image(0))
    path.write_bytes(path.read_bytes().replace(b"QQQ/", "кот/".encode("cp1251")))
    with pytest.raises(InputError, match="not UTF-8"):
        read(path)
