import collections

import jax
import numpy as np
import pytest
from support import Pixelwise

from hdm_jax import load_config, train
from hdm_jax.config import flatten, resolve
from hdm_jax.config.validation import auto_fields
from hdm_jax.data import Survey
from hdm_jax.errors import InputError
from hdm_jax.model.building import build_spec
from hdm_jax.training import auto


def fit(count, shape, classes=0, earlier=None, **fields):
    config = resolve(flatten(load_config("images")) | fields)
    survey = Survey(count, tuple(map(str, range(classes))), collections.Counter([shape]))
    return auto.fill_auto_fields(config, lambda: survey, earlier)


@pytest.fixture
def gpu(monkeypatch):
    def switch():
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    return switch


@pytest.mark.parametrize("on_gpu", [False, True])
def test_any_images_get_a_valid_config(gpu, on_gpu):
    if on_gpu:
        gpu()
    random = np.random.default_rng(0)
    for _ in range(25):
        count, height, width = (int(2 ** random.uniform(0, top)) for top in (21, 12, 12))
        fields = {"data.image_size": int(random.integers(2, 600))} if random.random() < 0.4 else {}
        config = fit(count, (height + 1, width + 1, int(random.choice([1, 3, 13]))), **fields)
        assert not auto_fields(config)
        assert config.data.held_out < count
        assert config.train.batch_size % jax.device_count() == 0
        assert config.model.channels > config.model.patch**2 * config.data.channels


def test_few_photos_are_stretched_and_many_are_not():
    few, many = fit(48, (375, 500, 3), classes=48), fit(50_000, (32, 32, 3), classes=10)
    assert (few.data.image_size, few.data.held_out, few.model.conditional) == ((192, 256), 4, False)
    assert few.train.crop < 1 == many.train.crop and few.model.dropout > 0 == many.model.dropout
    assert few.train.steps < many.train.steps and many.model.conditional


def test_small_grey_images_keep_their_size_and_are_not_mirrored():
    data = fit(500, (8, 12, 1)).data
    assert (data.image_size, data.channels, data.flip) == ((8, 12), 1, False)


@pytest.mark.parametrize(
    ("own", "on_gpu", "size", "doublings"),
    [
        ((32, 32), False, (32, 32), 0),
        ((32, 128), False, (32, 128), 1),
        ((150, 201), False, (150, 201), 2),
        ((512, 512), False, (256, 256), 3),
        ((512, 512), True, (512, 512), 2),
        ((3000, 4000), True, (384, 512), 2),
    ],
)
def test_pictures_keep_their_size_and_proportions_or_one_line_says_so(
    gpu, caplog, own, on_gpu, size, doublings
):
    if on_gpu:
        gpu()
    with caplog.at_level("INFO", "hdm_jax"):
        config = fit(5000, (*own, 3))
    assert (config.data.image_size, config.model.doublings) == (size, doublings)
    said = f"are shrunk to {size[0]}×{size[1]}. For another size, set data.image_size"
    assert (said in caplog.text) == (own != size)


def test_a_class_conditional_run_is_not_mirrored():
    assert fit(500, (8, 8, 3)).data.flip
    assert not fit(500, (8, 8, 3), classes=2).data.flip


def test_a_global_grid_is_learned_from_crops_and_a_regional_one_whole():
    world, region = (
        fit(500, (*size, 1), **{"data.standardise": True}).data for size in [(721, 1440), (33, 49)]
    )
    assert (world.fit, world.image_size) == ("crop", (64, 64))
    assert (region.fit, region.image_size) == ("centre", (33, 49))


def test_what_the_user_sets_is_kept_and_the_rest_follows_it():
    config = fit(5000, (500, 500, 3), **{"data.image_size": 64, "train.batch_size": 24})
    assert (config.data.image_size, config.train.batch_size, config.model.doublings) == (64, 24, 1)
    direct = fit(5000, (500, 500, 3), **{"data.image_size": 64, "model.doublings": 0})
    assert direct.model.patch == 4


def test_a_run_keeps_its_choices_on_other_hardware(gpu):
    begun = fit(5000, (500, 500, 3))
    gpu()
    fresh, resumed = fit(5000, (500, 500, 3)), fit(5000, (500, 500, 3), earlier=begun)
    assert build_spec(fresh).num_weights > 10 * build_spec(begun).num_weights
    assert flatten(resumed) == flatten(begun)


def test_the_same_command_resumes_a_fitted_run(tmp_path, monkeypatch):
    config, images = load_config("images"), np.random.default_rng(0).random((20, 6, 6, 3))
    config.train.update(steps=2, sample_every=0, final_decay=0)
    first = train(config, tmp_path, images, Pixelwise())
    monkeypatch.setattr(auto, "FEW_IMAGES", 10)  # As a later release might choose.
    config.train.steps = 3
    second = train(config, tmp_path, images, Pixelwise())
    assert flatten(second.config) == flatten(first.config) | {"train.steps": 3}
    assert resolve(load_config(tmp_path / "config.json")) == second.config


def test_other_variables_are_named_as_the_reason_not_to_resume(tmp_path):
    values = np.random.default_rng(0).random((2, 20, 6, 6))
    np.savez(tmp_path / "sea.npz", sst=values[0], ssh=values[1])
    config = load_config("fields")
    config.data.update(source=str(tmp_path / "sea.npz"), variables=("sst", "ssh"))
    config.train.update(steps=1, sample_every=0, final_decay=0)
    train(config, tmp_path / "run", network=Pixelwise())
    config.data.variables = ("sst",)
    with pytest.raises(InputError, match=r"(?s)other settings.*data\.variables"):
        train(config, tmp_path / "run", network=Pixelwise())
