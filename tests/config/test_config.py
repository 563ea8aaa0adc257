import json

import numpy as np
import pytest

from hdm_jax import InputError, default_config, load_config
from hdm_jax.config import flatten, meanings, override, replaced, resolve, shipped_configs
from hdm_jax.model.building import build_spec

SOURCE = 'from hdm_jax import load_config\n\ndef get_config():\n    return load_config("digits")\n'


@pytest.mark.parametrize(
    ("name", "classes", "side", "count"),
    [
        ("cifar10", 0, 32, 35_746_307),
        ("cifar10_64", 0, 64, 35_746_307),
        ("lsun_bridge", 0, 256, 113_673_219),
        ("lsun_church", 0, 256, 113_673_219),
        ("imagenet256", 1000, 256, pytest.approx(376e6, rel=0.02)),
    ],
)
def test_full_size_configs_have_their_published_size(name, classes, side, count):
    spec = build_spec(resolve(load_config(name)), tuple(map(str, range(classes))))
    assert spec.config.model.conditional == bool(classes)
    assert spec.image_shape == (side, side, 3)
    assert [side // 2**level for level in spec.config.model.attention_levels] == [16]
    assert spec.num_weights == count


@pytest.mark.parametrize("name", shipped_configs())
def test_configs_survive_json(name, tmp_path):
    config = resolve(load_config(name))
    (tmp_path / "config.json").write_text(json.dumps(config.to_dict()))
    assert resolve(load_config(tmp_path / "config.json")) == config


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("heat.K", "0", 0.0),
        ("heat.max_gain", "4", 4),
        ("heat.max_gain", "None", None),
        ("heat.boundary", "dirichlet", "dirichlet"),
        ("train.steps", "1e5", 100_000),
        ("data.source", "2024", "2024"),
        ("data.tfds_dir", "1,2", "1,2"),
        ("data.image_size", "32x48", (32, 48)),
        ("data.image_size", "(32, 48)", (32, 48)),
        ("data.flip", "false", False),
        ("data.flip", "0", False),
        ("model.multipliers", "[1, 2]", (1, 2)),
        ("model.attention_levels", "2", (2,)),
        ("model.attention_levels", "()", ()),
        ("sample.spacing", "uniform", "uniform"),
    ],
)
def test_overrides_read_as_people_type_them(name, text, value):
    config = default_config()
    override(config, name, text)
    found = flatten(resolve(config).to_dict())[name]
    assert (found, type(found)) == (value, type(value))


def test_numpy_values_and_paths_become_plain(tmp_path):
    config = resolve(
        {"seed": np.int64(3), "data": {"source": tmp_path, "image_size": np.array([8, 16])}}
    )
    stored = json.loads(json.dumps(config.to_dict()))
    assert (stored["seed"], stored["data"]["source"]) == (3, str(tmp_path))
    assert config.data.image_size == (8, 16)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_config_files_saved_on_windows(encoding, tmp_path):
    (tmp_path / "mine.py").write_bytes(SOURCE.replace("\n", "\r\n").encode(encoding))
    assert resolve(load_config(tmp_path / "mine.py")) == resolve(load_config("digits"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SOURCE.encode("utf-16"), "Save it as UTF-8"),
        (b"x = 1", "must define get_config"),
        (b"def get_config():\n    pass", "must give a ConfigDict"),
        (b"def get_config():\n    return missing", "line 2: NameError"),
        (b"def get_config(:", "SyntaxError.*line 1"),
        (b"def get_config():\n    return {'heat': {'k': 1}}", "Did you mean 'heat.K'"),
    ],
)
def test_broken_config_files_are_explained(content, message, tmp_path):
    (tmp_path / "mine.py").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_config(tmp_path / "mine.py")


def test_every_field_is_documented():
    assert meanings().keys() == flatten(default_config()).keys()


def test_a_changed_config_equals_one_written_with_that_value():
    changed, written = replaced(resolve({}), {"seed": 1}), resolve({"seed": 1})
    assert changed == written and hash(changed) == hash(written)
