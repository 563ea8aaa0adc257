import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import random_params, tiny_config

import hdm_jax
from hdm_jax import InputError, Params, generate, sample, sample_batches
from hdm_jax.model.building import rebuilt
from hdm_jax.model.labels import label_indices
from hdm_jax.model.settings import sampler_settings

KEY = jax.random.key(0)


def assert_close(actual, expected):
    # The first estimate divides by √ᾱ_N = 0.006, which magnifies rounding.
    np.testing.assert_allclose(actual, expected, atol=2e-4)


@pytest.fixture(scope="module")
def params():
    return random_params()


@pytest.fixture(scope="module")
def images(params):
    return sample(params, KEY, 8, "ddpm", 3)


def test_samples_are_distinct_images_in_the_unit_range(params, images):
    assert (images.shape, images.dtype) == ((8, 8, 8, 1), jnp.float32)
    assert 0 <= images.min() < images.max() <= 1
    assert len(np.unique(images, axis=0)) == 8
    assert np.abs(sample(params, jax.random.key(1), 8, "ddpm", 3) - images).max() > 0.5


@pytest.mark.devices
@pytest.mark.parametrize(("num", "batch_size"), [(3, 1), (7, 3), (20, 16)])
def test_image_i_depends_on_the_key_and_i_alone(params, images, num, batch_size):
    assert_close(sample(params, KEY, num, "ddpm", 3, batch_size=batch_size)[:8], images[:num])


def test_old_style_keys_give_the_same_images(params, images):
    np.testing.assert_array_equal(sample(params, jax.random.PRNGKey(0), 8, "ddpm", 3), images)


@pytest.mark.devices
def test_sample_runs_under_jit_and_pmap(params, images):
    draw = functools.partial(sample, num=2, sampler="ddpm", steps=3)
    assert_close(jax.jit(draw)(params, KEY), images[:2])
    assert_close(jax.jit(lambda: draw(params, KEY))(), images[:2])
    mapped = jax.pmap(draw, in_axes=(None, 0))(params, jax.vmap(jax.random.key)(jnp.arange(8)))
    assert_close(np.asarray(mapped)[0], images[:2])
    assert_close(np.asarray(mapped)[7], sample(params, jax.random.key(7), 8, "ddpm", 3)[:2])


def test_many_batches_compile_once_and_show_progress(monkeypatch, capsys):
    traces = []
    monkeypatch.setattr(Params, "denoise", lambda self, u_n, *_: traces.append(len(u_n)) or u_n)
    config = tiny_config()
    config.train.warmup_steps = 1234  # A spec that no other test compiles.
    sizes = [len(batch) for batch in sample_batches(random_params(config, ()), KEY, 50_000)]
    assert sum(sizes) == 50_000
    assert traces == [sizes[0]]
    assert sizes[-1] < sizes[0] <= 1024
    assert "50000/50000" in capsys.readouterr().err


@pytest.mark.parametrize("sampler", ["ddpm", "ddim", "dpm++"])
def test_guidance_mixes_two_separate_network_calls(params, sampler):
    labels = jnp.array([2, 0])

    def denoiser(u_n, n):
        plain = params.denoise(u_n, n)
        return plain + 3 * (params.denoise(u_n, n, labels) - plain)

    expected = generate(params.process, denoiser, KEY, (2, 8, 8, 1), sampler, 3, spacing="uniform")
    actual = sample(params, KEY, 2, sampler, 3, ["Coat", 0], 3, spacing="uniform")
    assert_close(actual, (expected + 1) / 2)


def test_labels_by_name_or_index(params):
    mixed = ["Bag", " ankle BOOT", 2, np.int64(1), "2"]
    assert label_indices(params.spec, mixed).tolist() == [1, 0, 2, 1, 2]
    assert label_indices(params.spec, "Coat").tolist() == [2]
    assert label_indices(params.spec, jnp.array([2, 1])).tolist() == [2, 1]
    numbered = rebuilt(params.spec, class_names=("1", "10", "2"))
    assert label_indices(numbered, ["2", "1", 1]).tolist() == [2, 0, 1]


def test_variance_and_clipping_default_to_the_models():
    config = tiny_config()
    config.sample.update(variance="beta", clip=False)
    spec = random_params(config).spec
    stored, other = (
        sampler_settings(spec, sampler="ddpm"),
        sampler_settings(spec, sampler="ddim", clip=True),
    )
    assert (stored.variance, stored.clip) == ("beta", False)
    assert (other.variance, other.clip) == ("posterior", True)


def test_labels_by_synonym(params):
    names = ("n01, goldfish, Carassius auratus", "n02, crane", "n03, crane, derrick", "derrick")
    spec = rebuilt(params.spec, class_names=names)
    given = ["Goldfish", "carassius_auratus", "n02", "derrick", "n03, crane, derrick"]
    assert label_indices(spec, given).tolist() == [0, 0, 1, 3, 2]
    with pytest.raises(InputError, match=r"several classes.*1 is 'n02, crane'; 2 is 'n03"):
        label_indices(spec, "crane")
    with pytest.raises(InputError, match="Did you mean 'goldfish'"):
        label_indices(spec, "goldfsh")


def test_one_label_serves_for_any_number_and_several_decide_it(params):
    assert len(sample(params, KEY, labels="Bag")) == 1
    np.testing.assert_array_equal(
        sample(params, KEY, num=3, labels="Bag"), sample(params, KEY, labels=["Bag"] * 3)
    )
    with pytest.raises(InputError, match=r"one image for each label, which makes 2.*leave out num"):
        sample_batches(params, KEY, num=8, labels=["Bag", "Coat"])


@pytest.mark.parametrize(
    "name", ["sample", "sample_batches", "reconstruct", "inpaint", "restore", "reverse_trajectory"]
)
def test_a_misspelt_argument_fails_at_the_call(params, name):
    images = [np.zeros((1, 8, 8, 1))] * (name in ("reconstruct", "inpaint", "restore"))
    with pytest.raises(InputError, match=r"no option 'step'\. Did you mean 'steps'"):
        getattr(hdm_jax, name)(params, KEY, *images, step=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": ["Cot"]}, "Did you mean 'Coat'.*from 0 to 2.*Ankle boot, Bag, Coat"),
        ({"labels": [3]}, "Unknown label 3"),
        ({"labels": [-1]}, "Unknown label -1"),
        ({"labels": [0.5]}, "Unknown label 0.5"),
        ({"labels": []}, "one per image"),
        ({"guidance": -1}, "guidance must be"),
        ({"num": 0}, "num must be"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"sampler": "dpm"}, r"Did you mean 'ddpm'"),
        ({"steps": 1001}, "from 1 to 1000"),
        ({"key": 0}, r"jax.random.key\(0\)"),
    ],
)
def test_bad_arguments_are_refused_before_the_first_batch(params, options, message):
    with pytest.raises(InputError, match=message):
        sample_batches(params, **{"key": KEY} | options)


@pytest.mark.parametrize("options", [{"labels": [0]}, {"guidance": 2}])
def test_an_unconditional_model_takes_no_labels_or_guidance(options):
    with pytest.raises(InputError, match=f"unconditional, so it takes no {next(iter(options))}"):
        sample(random_params(class_names=()), KEY, **options)


def test_guidance_needs_label_dropout():
    with pytest.raises(InputError, match="label_dropout=0"):
        sample(random_params(tiny_config(label_dropout=0)), KEY, guidance=2)


@pytest.mark.parametrize(
    ("name", "inputs"),
    [
        ("sample", 0),
        ("reverse_trajectory", 0),
        ("forward_trajectory", 1),
        ("reconstruct", 1),
        ("bits_per_dim", 1),
        ("inpaint", 2),
    ],
)
def test_a_path_given_for_a_model_is_told_to_load_it(name, inputs):
    images = [np.zeros((1, 8, 8, 1))] * inputs
    with pytest.raises(InputError, match=r"Expected a model from hdm_jax\.load"):
        getattr(hdm_jax, name)("runs/digits", KEY, *images)
