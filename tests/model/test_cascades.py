"""A cascade is ordinary params to its user."""

import re

import jax
import numpy as np
import pytest
from support import flat

import hdm_jax
from hdm_jax import InputError, inpaint, reconstruct, restore, sample
from hdm_jax.diffusion.scales import pyramid
from hdm_jax.model.cascades import stages
from hdm_jax.training.stages import stage_rows

KEY, SIZE = jax.random.key(0), (14, 16)
PICTURES = np.random.default_rng(0).random((8, *SIZE, 3), np.float32)
DATA = PICTURES, np.arange(8) % 2


def cascade_config(steps=2):
    config = hdm_jax.load_config("cifar10_fast")
    config.data.update(image_size=SIZE, held_out=2)
    config.model.update(doublings=2, patch=1, channels=8, multipliers=(1,), conditional=True)
    config.doubler.update(channels=8, multipliers=(1,), patch=1, crop=8, steps=(2, 1))
    config.train.update(steps=steps, batch_size=1, warmup_steps=0, final_decay=0.0)
    config.train.update(optimiser="adam", validate_every=0, checkpoint_every=2)
    config.sample.update(steps=2, guidance=1.0)
    return config


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("cascade")
    config = cascade_config(4)
    config.train.validate_every = 4
    return workdir, hdm_jax.train(config, workdir, DATA)


@pytest.fixture(scope="module")
def params(run):
    return run[1]


@pytest.fixture(scope="module")
def drawn(params):
    return np.asarray(sample(params, KEY, labels=[0, 1], batch_size=1))


def test_the_bar_moves_within_a_batch_of_the_first_stage(params, monkeypatch):
    moves = []
    monkeypatch.setattr("hdm_jax.model.batching.CPU_PIXELS", 16 * 16)
    monkeypatch.setattr("tqdm.tqdm.update", lambda bar, count: bar.disable or moves.append(count))
    sample(params, KEY, 2 * jax.device_count())
    assert moves == [jax.device_count()] * 2


@pytest.mark.devices
def test_it_draws_at_full_size_whatever_the_batches_and_under_jit_and_pmap(params, drawn):
    assert drawn.shape == (2, *SIZE, 3) == (2, *params.image_shape)
    assert params.class_names == ("0", "1")

    def draw(params, key):
        return sample(params, key, labels=[0, 1])

    np.testing.assert_allclose(jax.jit(draw)(params, KEY), drawn, atol=1e-3)
    mapped = jax.pmap(draw, in_axes=(None, 0))(params, jax.vmap(jax.random.key)(np.arange(2)))
    np.testing.assert_allclose(np.asarray(mapped)[0], drawn, atol=1e-3)
    assert np.abs(drawn[0] - drawn[1]).mean() > 0.05


def test_a_sample_is_the_first_stages_picture_enlarged(params, drawn):
    small = sample(stages(params)[0], KEY, labels=[0, 1], batch_size=1)
    enlarged = restore(params, KEY, small, scale=4, batch_size=1)
    np.testing.assert_allclose(enlarged[:, :14], drawn, atol=1e-3)


def test_every_stage_learns_and_a_stopped_run_resumes_exactly(params, tmp_path):
    early = hdm_jax.train(cascade_config(2), tmp_path, DATA)
    for stage in ("first", "doubler"):
        assert not np.array_equal(flat(early.weights[stage]), flat(params.weights[stage]))
    resumed = hdm_jax.train(cascade_config(4), tmp_path, DATA)
    np.testing.assert_array_equal(flat(resumed), flat(params))


def test_it_exports_to_one_file_and_fine_tunes_on_other_classes(run, params, drawn, tmp_path):
    hdm_jax.export(hdm_jax.load(run[0]), tmp_path / "model.npz")
    opened = hdm_jax.load(tmp_path / "model.npz")
    np.testing.assert_array_equal(sample(opened, KEY, labels=[0, 1], batch_size=1), drawn)
    config = hdm_jax.finetune_config(tmp_path / "model.npz", cascade_config(1))
    config.train.learning_rate = 1e-6
    tuned = hdm_jax.train(config, tmp_path / "tuned", (PICTURES, list("abcabcab")))
    assert tuned.class_names == ("a", "b", "c")
    np.testing.assert_allclose(
        flat(tuned.weights["doubler"]), flat(params.weights["doubler"]), atol=1e-4
    )


def test_edits_go_through_the_scales(params):
    mask = np.zeros(SIZE, bool)
    mask[3:9, 5:10] = True
    other = np.where(mask[..., None], 0, PICTURES[:1])
    filled, again = (inpaint(params, KEY, x, mask, resamples=1) for x in (PICTURES[:1], other))
    np.testing.assert_array_equal(filled[:, ~mask], PICTURES[:1, ~mask])
    np.testing.assert_array_equal(filled, again)
    near, far = (reconstruct(params, KEY, PICTURES[:1], strength) for strength in (0.01, 0.9))
    assert np.abs(near - PICTURES[:1]).mean() < 0.03 < np.abs(far - PICTURES[:1]).mean()


def test_the_doublers_crop_agrees_with_its_given_image_its_place_and_its_scale(params):
    spec, picture = params.spec, 2 * PICTURES[0] - 1
    scales, keys = pyramid(picture, 2), jax.random.split(KEY, 32)
    rows = jax.vmap(lambda key: stage_rows(spec, {"image": picture}, key))(keys)
    np.testing.assert_allclose(rows["first"]["image"][0, 0, 0], picture[:4, :4].mean((0, 1)), 1e-4)
    doubler = jax.device_get(rows["doubler"])
    assert set(doubler["label"]) == {0, 1}
    for crop, given, scale in zip(*map(doubler.get, ("image", "given", "label")), strict=True):
        side = len(scales[scale])
        top, left = np.round((given[0, 0, 3:] + 1) * side / 2 - 0.5).astype(int)
        np.testing.assert_allclose(
            crop, scales[scale + 1][2 * top :, 2 * left :][:8, :8], atol=1e-6
        )
        np.testing.assert_allclose(given[..., :3], scales[scale][top:, left:][:4, :4], atol=0.2)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda p: hdm_jax.invert(p, PICTURES), "invert"),
        (lambda p: hdm_jax.bits_per_dim(p, KEY, PICTURES), "bits_per_dim"),
        (lambda p: hdm_jax.reverse_trajectory(p, KEY), "reverse_trajectory"),
        (lambda p: sample(p, KEY, noise=PICTURES), "noise"),
        (lambda p: sample(p, KEY, steer=lambda x: x.sum((1, 2, 3))), "steer"),
        (lambda p: sample(p, KEY, size=32), "tiles=True"),
        (lambda p: restore(p, KEY, PICTURES, blur=1.0), "Leave out blur"),
        (lambda p: restore(p, KEY, PICTURES, scale=3), "scale must be 2, 4"),
    ],
)
def test_what_cannot_work_is_refused_by_name(params, call, named):
    with pytest.raises(InputError, match=named):
        call(params)


@pytest.mark.parametrize(
    ("field", "value"),
    [("data.standardise", True), ("data.fit", "crop"), ("heat.boundary", "periodic")],
)
def test_settings_that_rule_a_cascade_out_are_named(field, value, tmp_path):
    config = cascade_config()
    config.update_from_flattened_dict({field: value})
    with pytest.raises(InputError, match=rf"{re.escape(field)}\. Set model\.doublings=0"):
        hdm_jax.train(config, tmp_path, DATA)
