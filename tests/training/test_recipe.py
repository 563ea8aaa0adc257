import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import LABELLED, Pixelwise, flat, random_weights, rows, tiny_config

import hdm_jax
from hdm_jax import InputError, checkpoints, load, train
from hdm_jax.config import override, resolve
from hdm_jax.diffusion.preconditioning import PRECONDITIONINGS
from hdm_jax.model.building import rebuilt
from hdm_jax.training import init_state, setup, train_step
from hdm_jax.training.augmentation import random_crop
from hdm_jax.training.optimisers import learning_rate, make_optimiser
from hdm_jax.training.validation import diagnosis

KEY = jax.random.key(0)


def test_the_rate_rises_rests_and_falls():
    rates = learning_rate(1.0, warmup=2, decay_start=4, steps=8)(np.arange(8))
    np.testing.assert_allclose(rates, [0.5, 1, 1, 1, 1, 0.75, 0.5, 0.25])


def first_update(weights, gradient, **train):
    optimiser = make_optimiser(
        resolve(tiny_config(warmup_steps=0, learning_rate=1.0, **train)).train
    )
    return jax.jit(optimiser.update)(gradient, optimiser.init(weights), weights)[0]


def test_muon_makes_hidden_kernels_orthogonal_and_leaves_the_rest_to_adam():
    skewed = np.random.default_rng(0).normal(size=(3, 3, 4, 8)) * np.geomspace(1, 20, 8)
    gradient = {"conv1": {"kernel": skewed}, "output": {"kernel": skewed}}
    update = first_update(gradient, gradient, optimiser="muon")
    singular = np.linalg.svdvals(np.reshape(update["conv1"]["kernel"], (36, 8)))
    assert singular.max() < 2 * singular.min()
    assert np.std(update["conv1"]["kernel"]) == pytest.approx(0.2, rel=0.25)
    assert np.ptp(np.abs(update["output"]["kernel"])) < 0.01


def test_weight_decay_spares_biases():
    weights = {"kernel": jnp.ones((2, 2)), "bias": jnp.ones(2)}
    still = jax.tree.map(jnp.zeros_like, weights)
    update = first_update(weights, still, optimiser="adamw", weight_decay=0.1)
    np.testing.assert_allclose(flat(update), [0, 0, -0.1, -0.1, -0.1, -0.1], atol=1e-7)


def test_a_finished_run_is_extended_from_before_its_decay(tmp_path, monkeypatch):
    def run(name, steps):
        config = tiny_config(steps=steps, final_decay=0.5, checkpoint_every=1, keep_checkpoints=1)
        config.diffusion.preconditioning = "wiener"
        return flat(train(config, tmp_path / name, LABELLED, Pixelwise()))

    unbroken, short = run("unbroken", 8), run("run", 4)
    assert checkpoints.saved_steps(tmp_path / "run") == [2, 4]
    monkeypatch.setattr(setup, "data_spectra", None)  # It is measured once.
    np.testing.assert_array_equal(run("run", 4), short)
    np.testing.assert_array_equal(run("run", 8), unbroken)
    assert checkpoints.saved_steps(tmp_path / "run") == [4, 8]
    assert [r["loss"] for r in rows(tmp_path / "run")] == [
        r["loss"] for r in rows(tmp_path / "unbroken")
    ]


def test_a_shortened_run_keeps_the_step_where_its_decay_began(tmp_path):
    def run(steps, **parts):
        config = tiny_config(steps=steps, final_decay=0.5, keep_checkpoints=1)
        train(config, tmp_path, LABELLED, Pixelwise(), **parts)

    run(20, callback=lambda step, *_: step == 6)
    run(8)
    assert checkpoints.saved_steps(tmp_path) == [6, 8]


def test_validation_sets_the_filter_beside_the_model(tmp_path, monkeypatch, tiny_dinov2):
    warned = []
    monkeypatch.setattr("hdm_jax.training.validation.logger.warning", warned.append)
    monkeypatch.setattr("hdm_jax.training.validation.PATIENCE", 4)
    config = tiny_config(validate_every=4, learning_rate=1e-9)
    config.data.held_out = 16
    config.diffusion.update(preconditioning="wiener", kappa=1)
    watch = hdm_jax.watch_frechet(3, tiny_dinov2, num=8)
    train(config, tmp_path, network=Pixelwise(starts_at_zero=True), callback=watch)
    assert [row["step"] for row in rows(tmp_path) if "filter_loss" in row] == [4, 6]
    assert [row["step"] for row in rows(tmp_path) if row.get("frechet_distance")] == [4, 6]
    last = rows(tmp_path)[-1]
    for sigma in ("0.025", "0.075", "0.25", "0.75", "2.5"):
        bare = last[f"filter_loss/sigma_{sigma}"]
        assert 0.7 < bare < 1.3
        assert last[f"held_out_loss/sigma_{sigma}"] == pytest.approx(bare, rel=1e-3)
    assert ["not beating the filter" in text for text in warned] == [True]


@pytest.mark.parametrize(
    ("step", "held_out", "seen", "word"),
    [
        (100, 1.2, 1.2, None),
        (5000, 0.8, 0.78, None),
        (5000, 1.0, 1.0, "beating"),
        (5000, 0.9, 0.6, "memorising"),
        (5000, 1.3, 0.4, "memorising"),
    ],
)
def test_the_diagnosis(step, held_out, seen, word):
    found = diagnosis(step, held_out, seen)
    assert found is None if word is None else word in found


def test_a_crop_is_an_enlarged_part_of_the_image():
    ramp = jnp.broadcast_to(jnp.linspace(-1, 1, 32)[:, None], (32, 32, 1))
    crops = jax.vmap(lambda key: random_crop(key, ramp, 0.5))(jax.random.split(KEY, 64))
    spans = np.ptp(np.asarray(crops), axis=(1, 2, 3)) / 2
    assert 0.48 < spans.min() < 0.55 and spans.max() > 0.95
    assert (np.diff(crops[:, 5, 1:-1, 0]) > 0).all()
    assert np.std(crops.mean(axis=(1, 2, 3))) > 0.1


@pytest.mark.parametrize("name", PRECONDITIONINGS)
def test_each_preconditioning_traces_with_every_use(name):
    config = tiny_config(noise_levels="lognormal", optimiser="muon", crop=0.8, accumulate=2)
    config.diffusion.preconditioning = name
    config.heat.random_basis = name == "wiener"
    config.data.image_size = (7, 9)
    config.model.update(network="transformer", patch=2, blocks=1)
    spec, _ = setup.prepare(config)
    params, images = hdm_jax.Params(spec.weight_shapes, spec), np.zeros((2, 7, 9, 1), "f4")

    def uses(params):
        batch = {"image": images, "label": np.zeros(2, int)}
        return (
            train_step(init_state(spec, params.weights), batch)[1].compute()["loss"],
            hdm_jax.sample(params, KEY, 2, "unipc"),
            hdm_jax.inpaint(params, KEY, images, np.eye(7, 9)),
            hdm_jax.bits_per_dim(params, KEY, images),
        )

    shapes = [found.shape for found in jax.eval_shape(uses, params)]
    assert shapes == [(), images.shape, images.shape, (2,)]


@pytest.mark.devices
def test_stratified_levels_give_one_update_however_the_batch_is_split():
    config = tiny_config(noise_levels="lognormal", crop=0.8)
    config.parts.update(network=Pixelwise(), data=LABELLED)
    spec, _ = setup.prepare(config)
    state = init_state(spec, random_weights(spec.weight_shapes))
    batch = {"image": LABELLED[0][:8, ..., None] / np.float32(255), "label": LABELLED[1][:8]}
    shares = jax.tree.map(lambda x: x.reshape(4, 2, *x.shape[1:]), batch)
    mapped = jax.pmap(lambda share: train_step(state, share, "d")[1].compute(), "d")(shares)
    whole = jax.jit(train_step)(state, batch)[1].compute()
    np.testing.assert_allclose(flat(mapped)[::4], flat(whole), rtol=1e-5)
    uniform = rebuilt(spec, config=resolve(tiny_config(crop=0.8)))
    other = jax.jit(train_step)(dataclasses.replace(state, spec=uniform), batch)[1].compute()
    assert abs(other["loss"] - whole["loss"]) > 1e-3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("diffusion.preconditioning=weiner", "Did you mean 'wiener'"),
        ("train.noise_levels=normal", "train.noise_levels must be one of"),
        ("train.optimiser=sgd", "train.optimiser must be one of"),
        ("train.weight_decay=0.1", "train.weight_decay needs train.optimiser='adamw'"),
        ("train.noise_mean=0", "train.noise_mean needs"),
        ("train.final_decay=1", r"train.final_decay must be a number in \[0, 1\)"),
        ("train.validate_every=5", "data.held_out=COUNT"),
        ("model.network=transformer model.heads=4", "4 × model.heads = 16"),
        ("model.patch=9", "model.patch must be a whole number from 1 to 8"),
    ],
)
def test_impossible_combinations_are_refused_by_name(tmp_path, settings, message):
    config = tiny_config()
    for setting in settings.split():
        override(config, *setting.split("="))
    with pytest.raises(InputError, match=message):
        train(config, tmp_path / "run")
    assert not list(tmp_path.iterdir())


def test_a_damaged_spectrum_is_noticed(tmp_path):
    config = tiny_config(steps=6)
    config.diffusion.preconditioning = "wiener"
    train(config, tmp_path, LABELLED, Pixelwise())
    path = tmp_path / "ckpt" / "6" / "description" / "metadata"
    text = path.read_text()
    place = text.index('"spectrum"') + 400
    path.write_text(text[:place] + ("B" if text[place] == "A" else "A") + text[place + 1 :])
    earlier = load(tmp_path, Pixelwise(), step=4)
    np.testing.assert_array_equal(flat(load(tmp_path, Pixelwise())), flat(earlier))
