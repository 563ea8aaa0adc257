"""Hugging Face's layouts, each as a local clone and on the Hub."""

import io
import json
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from hdm_jax.errors import InputError

PETS = [(1, "ant"), (2, "bee")]


@pytest.fixture(params=["clone", "Hub"])
def repository(request, make_folder):
    def make(files):
        if request.param == "clone":
            return make_folder(files)
        request.getfixturevalue("hub_server").revisions["me/pets", "main"] = files
        return "me/pets"

    return make


def card(text):
    return {"README.md": f"---\nlicense: mit\n{text}\n---\n# Pets".encode()}


def table(**columns):
    pq.write_table(pa.table(columns), file := io.BytesIO())
    return file.getvalue()


def zip_of(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return file.getvalue()


@pytest.mark.parametrize("pattern", ["data/{}-00000-of-00001-a1b2.parquet", "en/{}/0000.parquet"])
def test_any_name_in_a_shards_path_is_a_split(repository, parquet_of, read, pattern):
    names = ["train", "test", "foggy", "dark", "snowy", "rainy", "train_blurred", "test_2"]
    source = repository({pattern.format(name): parquet_of([n]) for n, name in enumerate(names)})
    assert [read(source, split=name) for name in names] == [[n] for n in range(8)]


TWO_FOLDERS = """configs:
- config_name: default
  data_files: [{split: train, path: a/**}, {split: x, path: b/**}]"""
CONFIGS = """configs:
- config_name: small
  default: true
  data_files:
  - split: train
    path: [a/test.parquet, "./b/**/*.parquet"]
  - split: foggy
    path: a/t[re]*.parquet
- config_name: large
  data_files: c/*
- config_name: other
  data_dir: d"""


def test_a_card_outranks_the_names_of_files(repository, parquet_of, read):
    names = ["a/test", "b/x/y/0", "a/train", "c/test", "d/train", "d/test", "c/deeper/0"]
    files = {f"{name}.parquet": parquet_of([n]) for n, name in enumerate(names)}
    source = repository(files | card(CONFIGS))
    assert (read(source), read(source, split="foggy")) == ([0, 1], [0, 2])
    assert read(source, configuration="large") == [3]
    assert read(source, configuration="other", split="test") == [5]
    with pytest.raises(InputError, match="must be one of train, foggy"):
        read(source, split="test")
    with pytest.raises(InputError, match="Did you mean 'large'"):
        read(source, configuration="larg")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CONFIGS.replace("true", "false"), r"configuration must be one of small, large, other"),
        ("configs:\n- [", "README.md is truncated or damaged"),
        ("configs:\n- data_files: [{split: train}]", "README.md is truncated or damaged"),
    ],
)
def test_a_card_that_settles_nothing(make_folder, parquet_of, read, text, message):
    with pytest.raises(InputError, match=message):
        read(make_folder({"a.parquet": parquet_of([1])} | card(text)))


def test_a_card_names_the_classes(make_folder, parquet_of, read):
    source = make_folder({"data/train-00000-of-00001.parquet": parquet_of([1, 2], label=[0, 1])})
    types = "{class_label: {names: {'0': ant, '1': bee}}}"
    configs = "configs: [{config_name: default, data_files: [{split: train, path: data/train-*}]}]"
    make_folder(card(f"dataset_info: {{features: [{{name: label, dtype: {types}}}]}}\n{configs}"))
    assert read(source) == PETS


@pytest.mark.parametrize(
    "layout", ["folders", "card", "zip", "zip and list", "Parquet list", "tables and tars"]
)
def test_repositories_of_other_files(repository, flat_image, tar_of, read, layout):
    one, two, three = map(flat_image, (1, 2, 3))
    rows = {"file_name": ["1.png", "2.png"], "label": ["ant", "bee"]}
    sample = {"1.png": one, "1.cls": b"ant", "2.png": two, "2.cls": b"bee"}
    files = {
        "folders": {"train/ant/1.png": one, "train/bee/2.png": two, "test/bee/3.png": three},
        "card": {"a/ant/1.png": one, "a/bee/2.png": two, "b/bee/3.png": three} | card(TWO_FOLDERS),
        "zip": {
            "train.zip": zip_of({"ant/1.png": one, "bee/2.png": two}),
            "test.zip": zip_of({"bee/3.png": three}),
        },
        "zip and list": {
            "images.zip": zip_of({"1.png": one, "2.png": two}),
            "metadata.csv": b"file_name,label\n1.png,ant\n2.png,bee",
        },
        "Parquet list": {"1.png": one, "2.png": two, "metadata.parquet": table(**rows)},
        "tables and tars": {
            "00000.tar": tar_of(sample),
            "00000.parquet": table(hash=[bytes(range(256))]),
        },
    }[layout]
    assert read(repository(files)) == PETS


def test_save_to_disk(repository, parquet_of, read):
    def arrow(*levels, **columns):
        rows = pq.read_table(io.BytesIO(parquet_of(levels, {"label": ["ant", "bee"]}, **columns)))
        with pa.ipc.new_stream(file := io.BytesIO(), rows.schema) as writer:
            writer.write_table(rows)
        return file.getvalue()

    shard = "data-00000-of-00001.arrow"
    state = json.dumps({"_data_files": [{"filename": shard}]}).encode()
    source = repository(
        {
            "dataset_dict.json": b'{"splits": ["train", "foggy"]}',
            **{f"{split}/state.json": state for split in ("train", "foggy")},
            f"train/{shard}": arrow(1, 2, label=[0, 1]),
            f"foggy/{shard}": arrow(3, label=[1]),
            "train/cache-1f.arrow": arrow(9, label=[0]),
        }
    )
    assert (read(source), read(source, split="foggy")) == (PETS, [(3, "bee")])
    if source != "me/pets":
        assert read(source / "train") == PETS


def test_only_the_split_that_a_card_declares_is_fetched(hub_server, flat_image, read):
    files = {f"a/{name}/{level}.png": flat_image(level) for level, name in PETS}
    hub_server.revisions["me/pets", "main"] = files | {"b/3.png": b""} | card(TWO_FOLDERS)
    assert read("me/pets") == PETS
    assert sorted(hub_server.fetched) == ["1.png", "2.png", "README.md"]


def test_a_table_of_paths_says_where_the_images_are(make_folder, read):
    paths = pa.array([{"path": "1.png"}], pa.struct({"bytes": pa.binary(), "path": pa.string()}))
    with pytest.raises(InputError, match="If one has their paths, give the folder"):
        read(make_folder({"a.parquet": table(image=paths)}))


def test_a_cut_copy_is_not_taken_for_the_whole(hub_server, parquet_of, read):
    copy = {"default/partial-train/0000.parquet": parquet_of([5])}
    own = {"pets.py": b"", "images.zip": b"?"}
    hub_server.revisions |= {("me/pets", "main"): own, ("me/pets", "refs/convert/parquet"): copy}
    with pytest.raises(InputError, match="only a part of its data set") as error:
        read("me/pets")
    assert read(str(error.value).split()[-1].rstrip(".")) == [5]


def test_a_file_that_the_card_lists_must_be_there(repository, parquet_of, read):
    files = card("configs:\n- config_name: default\n  data_files: [a.parquet, b.parquet]")
    with pytest.raises(InputError, match=r"declares b\.parquet, which is missing"):
        read(repository(files | {"a.parquet": parquet_of([1])}))
