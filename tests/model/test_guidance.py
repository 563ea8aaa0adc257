import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gaussians import formula_model
from support import CLASSES, tiny_config

import hdm_jax
from hdm_jax import InputError, Params, generate, sample, sample_batches
from hdm_jax.diffusion.spectrum import Spectrum
from hdm_jax.model.building import rebuilt

KEY = jax.random.key(0)
SEED = 103
# Five uniform steps fall at these σ: 157, 25.7, 6.1, 2.0 and 0.72.
STEPS = {"sampler": "ddim", "steps": 5, "spacing": "uniform"}
CALLS = []


def formula(w, u_n, n, labels):
    pull = 0 if labels is None else jnp.where(labels == len(CLASSES), 0, labels + 1)
    return u_n + (1 - n / 1000) ** 2 * 0.2 * jnp.sin(w * u_n + jnp.reshape(pull, (-1, 1, 1, 1)))


@pytest.fixture(autouse=True)
def formula_network(monkeypatch):
    def denoise(self, u_n, n, labels=None, given=None):
        jax.debug.callback(lambda each: CALLS.extend(each.tolist()), jnp.full(len(u_n), n))
        return formula(self.weights["w"], u_n, n, labels)

    monkeypatch.setattr(Params, "denoise", denoise)
    CALLS.clear()


@pytest.fixture(scope="module")
def params():
    return formula_model(SEED, class_names=CLASSES, sample={"guidance_interval": (1.0, 10.0)})


def by_hand(params, label, weak, scales):
    """One image, guided away from `weak` by the scale for each n."""

    def denoiser(u_n, n):
        scale = sum(jnp.where(n == at, scale - 1, 0) for at, scale in scales.items())
        strong = formula(1, u_n, n, label)
        return strong + scale * (strong - weak(u_n, n))

    return (generate(params.process, denoiser, KEY, (1, 4, 4, 1), **STEPS) + 1) / 2


@pytest.mark.parametrize(
    ("interval", "guided"),
    [(None, [600, 400]), ((0.5, 3), [400, 200]), ((0, math.inf), [1000, 800, 600, 400, 200])],
)
def test_guidance_and_its_second_call_keep_to_the_interval(params, interval, guided):
    images = sample(params, KEY, labels="Bag", guidance=3, guidance_interval=interval, **STEPS)
    jax.effects_barrier()
    assert sorted(CALLS) == sorted([1000, 800, 600, 400, 200, *guided])
    scales = dict.fromkeys(guided, 3)
    expected = by_hand(params, 1, lambda u_n, n: formula(1, u_n, n, None), scales)
    np.testing.assert_allclose(images, expected, atol=1e-4)


@pytest.mark.parametrize(("class_names", "label"), [((), None), (CLASSES, 2)])
def test_autoguidance_moves_away_from_the_guide_with_the_same_label(class_names, label):
    params = formula_model(SEED, class_names=class_names)
    guide = dataclasses.replace(params, weights={"w": np.float32(0.3)})
    images = sample(params, KEY, 1, labels=label, guide=guide, guidance_interval=(0, 3), **STEPS)
    expected = by_hand(params, label, lambda u_n, n: formula(0.3, u_n, n, label), {400: 2, 200: 2})
    np.testing.assert_allclose(images, expected, atol=1e-4)


def with_white_spectrum(params):
    """Pixels of variance ¼, whose filter without heat is one number at each level."""
    spectrum = Spectrum(np.zeros((4, 4, 1)), np.eye(1), np.full((1, 4, 4), 0.25))
    return dataclasses.replace(params, spec=rebuilt(params.spec, spectrum=spectrum))


def test_emphasis_moves_the_guided_prediction_from_the_filters_for_free():
    stored = formula_model(SEED, class_names=CLASSES, heat={"K": 0.0}, sample={"emphasis": 1.5})
    params = with_white_spectrum(stored)
    images = sample(params, KEY, labels="Bag", guidance=3, **STEPS)
    jax.effects_barrier()
    assert len(CALLS) == 10

    def denoiser(u_n, n):
        now, plain = params.process.level(n), formula(1, u_n, n, None)
        bare = now.noise * u_n / (0.25 * now.signal**2 + now.variance)
        return bare + 1.5 * (plain + 3 * (formula(1, u_n, n, 1) - plain) - bare)

    expected = (generate(params.process, denoiser, KEY, (1, 4, 4, 1), **STEPS) + 1) / 2
    np.testing.assert_allclose(images, expected, atol=1e-4)


def test_emphasis_needs_a_spectrum_and_restoration_does_without():
    params, images = formula_model(SEED, sample={"emphasis": 1.5}), np.zeros((1, 4, 4, 1))
    with pytest.raises(InputError, match=r"emphasis needs the spectrum.*Give emphasis=1"):
        sample_batches(params, KEY)
    with pytest.raises(InputError, match="emphasis must be a number"):
        sample_batches(params, KEY, emphasis=-1)
    assert hdm_jax.restore(params, KEY, images, noise=0.1, steps=1).shape == images.shape
    with pytest.raises(InputError, match="emphasis needs the spectrum"):
        hdm_jax.restore(params, KEY, images, noise=0.1, emphasis=2)


def test_editing_takes_a_guide_without_labels_even_under_jit(params):
    def edit(guide):
        images = np.full((1, 4, 4, 1), 0.5)
        return hdm_jax.reconstruct(params, KEY, images, guide=guide, **STEPS)

    edit = jax.jit(edit)
    weaker = dataclasses.replace(params, weights={"w": np.float32(0.3)})
    np.testing.assert_allclose(edit(params), edit(None), atol=1e-5)
    assert np.abs(edit(weaker) - edit(None)).max() > 0.01


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": (4, 4, 3)}, r"image shape is \(4, 4, 3\), and the model's is \(4, 4, 1\)"),
        ({"class_names": ("Cat", "Dog")}, "class names are Cat, Dog, and the model's are Ankle"),
        ({"heat": {"K": 0.0}}, "its heat.K is 0.0, and the model's is 0.095"),
        ({"heat": {"boundary": "dirichlet"}}, "its heat.boundary is 'dirichlet'"),
        ({"diffusion": {"num_steps": 500}}, "its diffusion.num_steps is 500"),
    ],
)
def test_a_guide_that_does_not_fit_is_refused_by_name(params, changes, message):
    with pytest.raises(InputError, match=f"guide does not fit the model: .*{message}"):
        sample_batches(params, KEY, guide=formula_model(SEED, **changes))


def test_a_guide_may_differ_in_what_does_not_change_the_process():
    model = formula_model(SEED, class_names=CLASSES, heat={"K": 0.0})
    guide = formula_model(7, heat={"steps": 0.0, "boundary": "dirichlet"}, model={"channels": 4})
    assert not np.allclose(sample(model, KEY, 1, guide=guide), sample(model, KEY, 1, guidance=1))


@pytest.mark.parametrize("interval", [(5, 1), (1, 1), (-1, 2), 3, (1, 2, 3), "ab", (0, math.nan)])
def test_a_bad_interval_is_refused(params, interval):
    with pytest.raises(InputError, match="guidance_interval must be the lowest and the highest"):
        sample_batches(params, KEY, guidance_interval=interval)


def test_training_refuses_a_bad_interval_before_it_starts(tmp_path):
    config = tiny_config()
    config.sample.guidance_interval = (5, 1)
    with pytest.raises(InputError, match=r"sample\.guidance_interval must be"):
        hdm_jax.train(config, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_guidance_needs_something_to_guide_by(params):
    with pytest.raises(InputError, match=r"no guidance_interval alone.*weaker model as guide"):
        sample_batches(formula_model(SEED), KEY, guidance_interval=(1, 2))
    with pytest.raises(InputError, match=r"guide must be a model from hdm_jax\.load"):
        sample_batches(params, KEY, guide="runs/early")
