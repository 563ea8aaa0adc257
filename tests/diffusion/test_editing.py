import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import Gaussian, times

from hdm_jax import dense_heat, heat_operator, heat_process, random_operator
from hdm_jax.diffusion.arrays import image_keys
from hdm_jax.diffusion.editing import fill_in, matched_strength, noise_and_denoise
from hdm_jax.diffusion.paths import forward_path
from hdm_jax.diffusion.samplers import sampler_step
from hdm_jax.diffusion.spacing import SPACINGS, sampling_steps

COUNT = 4000
pytestmark = pytest.mark.usefixtures("optimised")


@pytest.fixture(scope="module")
def case():
    """A Gaussian, one of its images many times over, and a key for each copy."""
    gaussian = Gaussian(N=200, betas=(5e-4, 0.1))
    image = np.random.default_rng(3).multivariate_normal(np.zeros(12), gaussian.covariance)
    copies = jnp.tile(image.reshape(1, 3, 4, 1), (COUNT, 1, 1, 1))
    return gaussian, copies, image_keys(jax.random.key(0), jnp.arange(COUNT))


def distance(found, expected):
    return np.linalg.norm(np.ravel(found) - np.ravel(expected)) / np.linalg.norm(expected)


def test_reconstructions_centre_on_the_posterior_mean(case):
    (gaussian, u0, keys), n = case, 50
    process, visits = gaussian.process, sampling_steps(gaussian.process, n, "uniform", n)
    found = noise_and_denoise(
        process, gaussian.denoiser, sampler_step("ddpm"), keys, u0, visits, None
    )

    forward = np.sqrt(gaussian.alpha_bar[n]) * gaussian.power(n)
    total = forward @ gaussian.covariance @ forward.T + (1 - gaussian.alpha_bar[n]) * gaussian.B(n)
    expected = times(gaussian.covariance @ forward.T @ np.linalg.inv(total) @ forward, u0[:1])
    assert distance(found.mean(axis=0), expected) < 0.05


def test_resampling_brings_the_fill_to_the_conditional_mean(case):
    gaussian, u0, keys = case
    hidden = np.arange(12) >= 8
    covariance, known = gaussian.covariance, np.ravel(u0[0])[~hidden]
    expected = covariance[hidden][:, ~hidden] @ np.linalg.solve(
        covariance[~hidden][:, ~hidden], known
    )
    mask, visits = hidden.reshape(3, 4, 1), sampling_steps(gaussian.process, 50, "quadratic")

    def error(resamples):
        arguments = (gaussian.process, gaussian.denoiser, sampler_step("ddpm"), keys, u0, mask)
        filled = fill_in(*arguments, visits, None, resamples)
        return np.abs(np.ravel(filled.mean(axis=0))[hidden] - expected).max()

    # Resampling is not exact, so the yardstick is the fill that ignores its surroundings: zero.
    once, often, ignoring = error(1), error(10), np.abs(expected).max()
    assert often < min(once / 2, ignoring / 4)


@pytest.mark.parametrize("sampler", ["ddim", "dpm++", "unipc"])
def test_resampling_does_not_inflate_the_fills_variance(case, sampler):
    gaussian, count = case[0], 2000
    keys, mask = jax.random.split(jax.random.key(2), count), np.ones((3, 4, 1), bool)
    visits, u0 = sampling_steps(gaussian.process, 10, "logsnr"), jnp.zeros((count, 3, 4, 1))
    arguments = (gaussian.process, gaussian.denoiser, sampler_step(sampler), keys, u0, mask)
    variance = fill_in(*arguments, visits, None, 5).var()
    assert 0.25 < variance / gaussian.covariance[0, 0] < 1.1


def test_a_forward_path_has_the_moments_of_eq_13_and_is_one_path(case):
    gaussian, count = case[0], 100_000
    u0, keys = case[1][:1].repeat(count, axis=0), jax.random.split(jax.random.key(1), count)
    start, *frames = forward_path(gaussian.process, keys, u0, jnp.array([10, 40]))
    np.testing.assert_array_equal(start, u0)
    for n, frame in zip((10, 40), frames, strict=True):
        assert distance(frame.mean(axis=0), gaussian.diffuse(u0[:1], n, 0 * u0[:1])) < 0.05
    joint = np.cov(np.concatenate(frames, axis=1).reshape(count, -1).T)
    early, late = ((1 - gaussian.alpha_bar[n]) * gaussian.B(n) for n in (10, 40))
    carried = np.sqrt(gaussian.alpha_bar[40] / gaussian.alpha_bar[10]) * gaussian.power(30) @ early
    assert distance(joint, np.block([[early, carried.T], [carried, late]])) < 0.05
    assert distance(joint[12:, :12], carried) < 0.1


@pytest.mark.parametrize("spacing", SPACINGS)
def test_steps_can_start_part_of_the_way(case, spacing):
    visits = np.asarray(sampling_steps(case[0].process, 7, spacing, start=9))
    assert (len(visits), visits[0]) == (7, 9)
    assert (np.diff(np.append(visits, 0)) < 0).all()


@pytest.mark.parametrize("boundary", ["neumann", "neumann_cell", "dirichlet"])
@pytest.mark.parametrize("heat", [-2, 1, 2])
def test_a_matched_strength_has_ddpms_noise_energy_by_dense_matrices(heat, boundary):
    process = heat_process(heat_operator((5, 6), boundary=boundary), heat_steps=heat)
    colouring = np.linalg.matrix_power(dense_heat((5, 6), boundary=boundary).A, -heat)
    variances = 1 / np.cumprod(1 - np.linspace(1e-4, 0.02, 1000)) - 1
    for strength in (0.1, 0.3, 0.5):
        start = round(1000 * matched_strength(process, strength))
        energy = variances[start - 1] * (colouring**2).sum() / 30
        assert energy == pytest.approx(variances[round(1000 * strength) - 1], rel=0.025)


def test_matching_keeps_ddpms_strength_and_lowers_the_random_operators():
    operator = heat_operator((5, 6), boundary="neumann_cell")
    for strength in (0, 0.001, 0.3, 1):
        assert matched_strength(heat_process(operator, heat_steps=0), strength) == strength
    shuffled, plain = heat_process(random_operator(operator)), heat_process(operator)
    assert matched_strength(shuffled, 0.3) == matched_strength(plain, 0.3) < 0.3
