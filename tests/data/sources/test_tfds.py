import importlib.util
import io
import resource
import shutil
import sys
import types
from importlib.machinery import ModuleSpec

import pytest
import tensorflow_datasets as tfds
from PIL import Image
from tensorflow_datasets.core.utils import gcs_utils

from hdm_jax.data import batches, open_dataset
from hdm_jax.data.sources import idx
from hdm_jax.data.sources.tfds import _with_imagenet_names
from hdm_jax.errors import InputError

SHAPE = (4, 4, 3)

if not hasattr(tfds, "core"):
    pytest.skip("TFDS cannot be imported beside Colab's protobuf.", allow_module_level=True)


class FlatColours(tfds.core.GeneratorBasedBuilder):
    """Grey squares of level 10 × number, labelled by the parity of the number."""

    VERSION = tfds.core.Version("1.0.0")
    BUILDER_CONFIGS = (tfds.core.BuilderConfig(name="small"),)

    def _info(self):
        features = {
            "image": tfds.features.Image(),
            "label": tfds.features.ClassLabel(names=["even", "odd"]),
        }
        return tfds.core.DatasetInfo(builder=self, features=tfds.features.FeaturesDict(features))

    def _split_generators(self, dl_manager):
        return {
            "train": self._generate_examples(range(6), labelled=True),
            "test": self._generate_examples(range(6, 8), labelled=False),
        }

    def _generate_examples(self, numbers, labelled):
        for number in numbers:
            file = io.BytesIO()
            Image.new("L", (4 + number, 5), 10 * number).save(file, "PNG")
            file.seek(0)
            yield number, {"image": file, "label": number % 2 if labelled else -1}


@pytest.fixture(scope="module", autouse=True)
def no_cloud_lookup():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gcs_utils, "_is_gcs_disabled", True)
        yield


@pytest.fixture(scope="module")
def prepared(tmp_path_factory, no_cloud_lookup):
    folder = tmp_path_factory.mktemp("tfds")
    FlatColours(data_dir=folder, file_format="array_record").download_and_prepare()
    return folder


@pytest.mark.parametrize("name", ["flat_colours", "flat_colours/small:1.0.0"])
def test_prepared_data(prepared, levels, name):
    dataset = open_dataset(name, SHAPE, tfds_dir=prepared)
    assert dataset.class_names == ("even", "odd")
    pairs = zip(levels(dataset), (label for _, label in dataset), strict=True)
    assert sorted(pairs) == [(0, 0), (10, 1), (20, 0), (30, 1), (40, 0), (50, 1)]
    assert sorted(next(batches(dataset, 6, seed=0))["label"]) == [0, 0, 0, 1, 1, 1]


def test_splits(prepared, levels):
    test = open_dataset("flat_colours", SHAPE, split="test", tfds_dir=prepared)
    assert (sorted(levels(test)), test.class_names, test[0][1]) == ([60, 70], (), 0)
    assert len(open_dataset("flat_colours", SHAPE, split="train[:4]", tfds_dir=prepared)) == 4
    with pytest.raises(InputError, match=r"(?=.*train)(?=.*test).*data\.split"):
        open_dataset("flat_colours", SHAPE, split="validation", tfds_dir=prepared)


def test_first_use_prepares_the_data(prepared, tmp_path):
    fresh = open_dataset("flat_colours", SHAPE)
    assert list((tmp_path / "default_tfds").rglob("*train.array_record*"))
    assert fresh.fingerprint == open_dataset("flat_colours", SHAPE, tfds_dir=prepared).fingerprint
    assert fresh.fingerprint != open_dataset("flat_colours", SHAPE, split="test").fingerprint


def test_tensorflow_is_kept_off_the_gpu_before_preparing(monkeypatch):
    events = []

    def prepare(*_, **__):
        events.append("prepare")
        raise OSError("no route")

    tensorflow = types.ModuleType("tensorflow")
    tensorflow.__spec__ = ModuleSpec("tensorflow", None)
    tensorflow.config = types.SimpleNamespace(set_visible_devices=lambda *args: events.append(args))
    monkeypatch.setitem(sys.modules, "tensorflow", tensorflow)
    monkeypatch.setattr(FlatColours, "download_and_prepare", prepare)
    with pytest.raises(InputError, match=r"TFDS cannot give .*no route"):
        open_dataset("flat_colours", SHAPE)
    assert events == [([], "GPU"), "prepare"]


def test_prepared_data_needs_no_builder_code(prepared, tmp_path):
    shutil.copytree(prepared / "flat_colours", tmp_path / "from_a_colleague")
    assert len(open_dataset("from_a_colleague/small", SHAPE, tfds_dir=tmp_path)) == 6


def test_tfrecord_data_is_explained(prepared, tmp_path):
    shutil.copytree(prepared, tmp_path / "old")
    (info,) = (tmp_path / "old").rglob("dataset_info.json")
    info.write_text(info.read_text().replace("array_record", "tfrecord"))
    with pytest.raises(
        InputError, match=r"prepared as ArrayRecord, or a new folder, as data\.tfds_dir"
    ):
        open_dataset("flat_colours", SHAPE, tfds_dir=tmp_path / "old")


@pytest.mark.parametrize("name", ["flat_colours/large", "flat_colours:2.0.0"])
def test_unknown_config_or_version(prepared, name):
    with pytest.raises(InputError, match=r"TFDS cannot give .*Check the name"):
        open_dataset(name, SHAPE, tfds_dir=prepared)


def test_imagenet_says_what_to_download():
    with pytest.raises(InputError, match=r"data\.manual_dir=DIR.*ILSVRC2012_img_train\.tar"):
        open_dataset("imagenet2012", SHAPE)


@pytest.mark.parametrize("name", ["cifar10", "fashion_mnist", "imagenet2012"])
def test_preparing_without_tensorflow_names_the_extra(name, make_folder, monkeypatch):
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util,
        "find_spec",
        lambda module, *rest: None if module == "tensorflow" else find_spec(module, *rest),
    )
    archives = make_folder({"ILSVRC2012_img_train.tar": b"", "ILSVRC2012_img_val.tar": b""})
    with pytest.raises(InputError, match=r"needs TensorFlow .*\[tfds\] extra"):
        open_dataset(name, SHAPE, manual_dir=archives)


def test_shards_come_in_the_order_of_tfds_and_a_thousand_may_be_open(tmp_path, levels):
    builder = FlatColours(data_dir=tmp_path, file_format="array_record")
    builder.download_and_prepare(download_config=tfds.download.DownloadConfig(num_shards=2))
    expected = [int(row["image"][0, 0, 0]) for row in builder.as_data_source("train[1:]")]
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, limits[1]))
    try:
        dataset = open_dataset("flat_colours", SHAPE, split="train[1:]", tfds_dir=tmp_path)
        assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] >= min(2048, limits[1])
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert levels(dataset) == expected


@pytest.mark.parametrize("name", ["cifar10", "fashion_mnist", "imagenet2012", "photos"])
def test_when_tfds_cannot_be_imported(name, monkeypatch, tmp_path):
    def as_on_colab(module, import_module=importlib.import_module):
        if module.startswith("tensorflow_metadata"):
            raise RuntimeError("Detected incompatible Protobuf Gencode/Runtime versions")
        return import_module(module)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(importlib, "import_module", as_on_colab)
    advice = rf"{name} does not exist\. Set data\.source=PATH.*install 'tensorflow-metadata<"
    with pytest.raises(FileNotFoundError, match=advice):
        open_dataset(name, SHAPE)


def test_imagenets_classes_get_their_words(tmp_path):
    ids = tuple(tfds.builder("imagenet2012", data_dir=tmp_path).info.features["label"].names)
    names = _with_imagenet_names(ids)
    assert names[1] == "n01443537, goldfish, Carassius auratus"
    assert names[-1].startswith("n15075141, toilet tissue")
    assert _with_imagenet_names(ids[:999]) == ids[:999]


def test_fashion_mnist_names_agree_with_the_idx_reader(tmp_path):
    names = tfds.builder("fashion_mnist", data_dir=tmp_path).info.features["label"].names
    assert tuple(names) == idx.FASHION_MNIST_CLASSES
