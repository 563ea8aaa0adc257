import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gaussians import Prior, formula_model
from scipy.fft import dct

import hdm_jax
from hdm_jax import Estimate, InputError, Params, Sampler, generate
from hdm_jax.diffusion.editing import fill_in
from hdm_jax.diffusion.generation import run_sampler
from hdm_jax.diffusion.samplers import find_sampler, sampler_step
from hdm_jax.diffusion.spacing import SPACINGS, sampling_steps

KEY = jax.random.key(0)
SHAPE = (8, 8, 1)
# As in photographs, the power falls with frequency. A pixel's variance is ¼.
WAVES = np.kron(*[dct(np.eye(8), norm="ortho", axis=0)] * 2)
POWER = (1 + np.hypot(*np.mgrid[:8, :8]).ravel() ** 2) ** -1.4
POWER *= 0.25 / POWER.mean()


@pytest.fixture(scope="module")
def prior():
    return Prior(SHAPE, WAVES.T * POWER @ WAVES)


def test_in_ten_calls_unipc_recovers_a_gaussian_better_than_dpm_solver(prior):
    process, keys = prior.process, jax.random.split(KEY, 64)
    truth = hdm_jax.Statistics(np.zeros(64), WAVES.T * POWER @ WAVES)

    def errors(name, spacings):
        # These samplers are linear here, so the images of a basis give their exact covariance.
        basis, step = jnp.eye(64).reshape(64, *SHAPE), sampler_step(name)
        draw = jax.jit(lambda n: run_sampler(process, prior.denoiser, step, keys, basis, n, None))
        for spacing in spacings:
            images = np.reshape(draw(sampling_steps(process, 10, spacing))[0], (64, 64))
            found = hdm_jax.Statistics(np.zeros(64), np.float64(images.T @ images))
            yield hdm_jax.frechet_distance(found, truth)

    (unipc,) = errors("unipc", [find_sampler("unipc").spacing])
    assert unipc < min(errors("dpm++", SPACINGS))


def ddim_with_state(v, estimate, state, to, z):
    """DDIM, if the state arrives as it was left: the level that the last step went to."""
    v0, now = estimate
    v = to.signal * v0 + to.noise * (v - now.signal * v0) / now.noise
    return v + 100 * (state["level"] - now.log_alpha_bar), {"level": to.log_alpha_bar}


OWN = Sampler(ddim_with_state, lambda v, level: {"level": level.log_alpha_bar}, 3, "uniform")
IMAGES = np.random.default_rng(0).random((1, 4, 4, 1))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("sample", {"num": 1}),
        ("reconstruct", {"images": IMAGES}),
        ("inpaint", {"images": IMAGES, "mask": np.eye(4), "resamples": 2}),
        ("restore", {"images": IMAGES, "noise": 0.1}),
    ],
)
def test_a_users_sampler_is_the_equal_of_ours(name, arguments, monkeypatch):
    monkeypatch.setattr(Params, "denoise", lambda self, u_n, *_: 0.99 * u_n)
    function, params = getattr(hdm_jax, name), formula_model(seed=101)
    expected = function(params, KEY, **arguments, sampler="ddim", steps=3)
    np.testing.assert_allclose(function(params, KEY, **arguments, sampler=OWN), expected, atol=1e-4)


def test_generate_takes_a_samplers_own_defaults_and_a_plain_step(prior):
    def draw(*arguments, **options):
        return generate(prior.process, prior.denoiser, KEY, (2, *SHAPE), *arguments, **options)

    own = Sampler.from_step(sampler_step("dpm++"), steps=4, spacing="uniform")
    np.testing.assert_array_equal(draw(own), draw("dpm++", 4, spacing="uniform"))


def test_inpainting_drops_a_history_that_fresh_noise_has_outdated(prior):
    hidden, keys = np.arange(64) >= 48, jax.random.split(KEY, 100)
    C = WAVES.T * POWER @ WAVES
    carried = C[hidden][:, ~hidden] @ np.linalg.solve(C[~hidden][:, ~hidden], C[~hidden][:, hidden])
    conditional_variance = np.trace(C[hidden][:, hidden] - carried)
    u0, visits = jnp.zeros((100, *SHAPE)), sampling_steps(prior.process, 10, "quadratic")
    arguments = (prior.process, prior.denoiser, sampler_step("unipc"), keys, u0)
    filled = fill_in(*arguments, hidden.reshape(SHAPE), visits, None, 5)
    assert 0.3 < filled.var(axis=0).sum() / conditional_variance < 1.5


def test_equal_samplers_share_compiled_code():
    step = sampler_step("dpm++")
    assert len({Sampler.from_step(step), Sampler.from_step(step), OWN}) == 2


@dataclasses.dataclass
class Unhashable:
    def __call__(self, *arguments): ...


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ddim_with_state, r"Wrap the step in hdm_jax\.Sampler"),
        (lambda: Sampler("ddim"), "must be functions"),
        (lambda: Sampler(Unhashable()), "must be hashable"),
        (lambda: Sampler(ddim_with_state, steps=0), "steps must be"),
        (lambda: Sampler(ddim_with_state, spacing="log"), "spacing must be"),
        (lambda: Sampler(sampler_step("ddim"), Estimate, 4, "uniform"), r"the pair \(v, state\)"),
    ],
)
def test_a_malformed_sampler_is_explained(prior, make, message):
    with pytest.raises(InputError, match=message):
        generate(prior.process, prior.denoiser, KEY, (2, *SHAPE), make())
