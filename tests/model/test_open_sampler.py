"""Starting noise, temperature, inversion, steering, operators and gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
from gaussians import Prior, formula_model

import hdm_jax
from hdm_jax import InputError, Params, invert, restore, sample
from hdm_jax.config import replaced
from hdm_jax.diffusion.arrays import image_keys, image_noise
from hdm_jax.diffusion.spectrum import Spectrum, measure_spectrum
from hdm_jax.model.building import rebuilt

KEY, SHAPE = jax.random.key(0), (4, 6, 1)
PLACES = np.array(list(np.ndindex(SHAPE[:2])))
COVARIANCE = 0.04 * np.exp(-np.linalg.norm(PLACES[:, None] - PLACES, axis=-1) / 2)
U0 = np.random.default_rng(0).multivariate_normal(np.zeros(24), COVARIANCE, 512).reshape(-1, *SHAPE)
IMAGES = ((U0 + 1) / 2).astype("f4")


@pytest.fixture(scope="module")
def bare():
    prior = Prior(SHAPE, COVARIANCE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Params, "denoise", lambda self, u, n, *_: self.weights["w"] * prior.denoiser(u, n)
        )
        yield formula_model(seed=110, shape=SHAPE, sample={"sampler": "spectral", "steps": None})


@pytest.fixture(scope="module")
def params(bare):
    return Params(bare.weights, rebuilt(bare.spec, spectrum=measure_spectrum(U0)))


def test_the_keys_own_noise_draws_the_same_images_and_temperature_scales_it(params):
    noise = image_noise(image_keys(KEY, jnp.arange(3)), 0, SHAPE)
    np.testing.assert_allclose(sample(params, KEY, noise=noise), sample(params, KEY, 3), atol=1e-6)
    cool = sample(params, KEY, 3, temperature=0.5)
    np.testing.assert_allclose(sample(params, jax.random.key(9), noise=noise / 2), cool, atol=1e-6)
    np.testing.assert_allclose(sample(params, KEY, 3, "ddpm", 5, temperature=0), 0.5, atol=1e-6)


def test_a_models_own_temperature_is_the_default_but_spares_the_callers_noise(params):
    config = replaced(params.config, {"sample.temperature": 0.5})
    cool = Params(params.weights, rebuilt(params.spec, config=config))
    np.testing.assert_array_equal(sample(cool, KEY, 3), sample(params, KEY, 3, temperature=0.5))
    noise = jax.random.normal(KEY, (3, *SHAPE))
    np.testing.assert_array_equal(sample(cool, KEY, noise=noise), sample(params, KEY, noise=noise))


def test_inversion_gives_unit_noise_that_draws_the_images_again(params):
    noise = invert(params, IMAGES)
    assert noise.std() == pytest.approx(1, abs=0.03)
    assert np.std(sample(params, KEY, noise=noise, steps=50) - IMAGES) < 0.1 * IMAGES.std()


def test_steering_tilts_the_images_in_the_callers_units(params):
    tilted = sample(params, KEY, 8, steps=50, steer=lambda images: 2 * images.sum(axis=(1, 2, 3)))
    shift = np.mean(tilted - sample(params, KEY, 8, steps=50), axis=0).ravel()
    np.testing.assert_allclose(shift, -2 * (COVARIANCE / 4).sum(axis=1), rtol=0.06)


def test_a_cost_that_reads_a_changed_value_is_traced_again(params):
    weight = [5.0]

    def cost(images):
        return weight[0] * images.mean(axis=(1, 2, 3))

    darker = sample(params, KEY, 1, steer=cost)
    weight[0] = -5.0
    assert sample(params, KEY, 1, steer=cost).mean() > darker.mean() + 0.01


def smear(images):
    return (images + jnp.roll(images, (1, 1), (1, 2))) / 2


def some_frequencies(images):
    return jnp.fft.fft2(images[..., 0], norm="ortho")[:, 1:3, :4]


def error_from_posterior_mean(params, covariance, operator):
    B = np.reshape(operator(np.eye(24).reshape(24, *SHAPE)), (24, -1)).T
    B = np.concatenate([B.real, B.imag])
    total = B @ covariance @ B.T + 0.04**2 * np.eye(len(B))
    expected = covariance @ B.T @ np.linalg.solve(total, B @ U0[0].ravel())
    # Every step is linear here, so a draw without noise is the mean of all the draws.
    found = restore(params, KEY, operator(IMAGES[:1]), operator=operator, noise=0.02, temperature=0)
    return np.linalg.norm(2 * found.ravel() - 1 - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("operator", [smear, some_frequencies])
def test_any_linear_operator_is_undone_exactly_for_a_gaussian_of_the_spectrum(
    operator, monkeypatch
):
    modes = scipy.fft.dctn(np.eye(24).reshape(24, 4, 6), axes=(1, 2), norm="ortho").reshape(24, 24)
    power = np.diag(modes.T @ COVARIANCE @ modes)
    covariance = modes * power @ modes.T
    prior = Prior(SHAPE, covariance, "neumann_cell")
    monkeypatch.setattr(Params, "denoise", lambda self, u, n, *_: prior.denoiser(u, n))
    model = formula_model(seed=112, shape=SHAPE, heat={"boundary": "neumann_cell"})
    arrays = np.zeros(SHAPE), np.eye(1), power.reshape(1, 4, 6)
    spec = rebuilt(model.spec, spectrum=Spectrum(*(a.astype("f4") for a in arrays)))
    assert error_from_posterior_mean(Params(model.weights, spec), covariance, operator) < 0.01


def test_a_smear_is_undone_nearly_as_well_for_another_gaussian(params):
    assert error_from_posterior_mean(params, COVARIANCE, smear) < 0.1


@pytest.mark.parametrize("function", ["sample", "restore"])
def test_gradients_pass_through_the_public_functions(params, function):
    @jax.jit
    def energy(x):
        if function == "sample":
            return (sample(params, KEY, noise=x * U0[:2]) ** 2).sum()
        return (restore(params, KEY, x * IMAGES[:2], blur=1, noise=0.05, steps=3) ** 2).sum()

    slope = (energy(0.91) - energy(0.89)) / 0.02
    assert abs(slope) > 0.05
    np.testing.assert_allclose(jax.grad(energy)(0.9), slope, rtol=0.02)


def test_a_model_without_a_spectrum_measures_its_own_or_takes_one_from_data(bare, params, capsys):
    own = hdm_jax.with_spectrum(bare).spec.spectrum
    assert own.power.mean() == pytest.approx(0.04, rel=0.25)
    assert np.std(sample(bare, KEY, 3) - sample(params, KEY, 3)) < 0.15 * IMAGES.std()
    from_data = hdm_jax.with_spectrum(bare, IMAGES).spec.spectrum
    assert from_data.power.mean() == pytest.approx(params.spec.spectrum.power.mean(), rel=0.01)
    with pytest.raises(InputError, match="with_spectrum"):
        jax.jit(sample)(bare, KEY)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (sample, {"noise": 0.5}, r"shape \(batch, height, width, 1\).*use temperature"),
        (sample, {"noise": np.nan * U0}, "must be finite"),
        (sample, {"noise": U0, "size": 8}, "Leave out size"),
        (sample, {"temperature": -1}, "temperature must be"),
        (sample, {"steer": jnp.sum}, "one cost for each image"),
        (sample, {"given": IMAGES}, "not trained with given images"),
        (restore, {"images": IMAGES, "operator": jnp.tanh}, "must be linear"),
        (restore, {"images": IMAGES, "operator": jnp.negative, "scale": 2}, "operator replaces"),
        (restore, {"images": IMAGES, "operator": lambda x: x[:, :2]}, r"shape \(batch, 2, 6, 1\)"),
    ],
)
def test_bad_input_names_its_cause(params, function, options, message):
    with pytest.raises(InputError, match=message):
        function(params, KEY, **options)


def test_numpy_in_a_users_function_and_a_stray_key_are_explained(params):
    with pytest.raises(InputError, match=r"steer passes .* jax\.numpy"):
        sample(params, KEY, 1, steer=lambda x: np.asarray(x).sum(axis=(1, 2, 3)))
    with pytest.raises(InputError, match=r"operator passes .* jax\.numpy"):
        hdm_jax.restore(params, KEY, IMAGES, operator=np.fft.fft)
    with pytest.raises(InputError, match="got a random key"):
        hdm_jax.invert(params, KEY, IMAGES)
