"""The posterior, against the closed form for a Gaussian that no spectrum describes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gaussians import Prior

from hdm_jax import heat_operator, heat_process
from hdm_jax.diffusion.arrays import image_keys
from hdm_jax.diffusion.gaussian import Gaussian
from hdm_jax.diffusion.posterior import (
    Measurement,
    draw_posterior,
    hybrid_covariance,
    kalman_update,
    restart_step,
)
from hdm_jax.diffusion.samplers import find_sampler
from hdm_jax.diffusion.spacing import spectral_steps
from hdm_jax.diffusion.spectrum import measure_spectrum

SHAPE, CELLS, MEMBERS = (6, 6, 1), 36, 1500
ROWS, COLUMNS = np.indices(SHAPE[:2]).reshape(2, -1)
# Land, on the left, varies more than the sea, and by itself.
LAND = COLUMNS < 3
NEAR = np.exp(-np.hypot(ROWS[:, None] - ROWS, COLUMNS[:, None] - COLUMNS) / 4)
COVARIANCE = NEAR * (0.05 + 0.4 * np.outer(LAND, LAND))
POINTS = np.eye(CELLS)[[1, 16, 26, 35]]
AROUND_A_GAP = np.eye(CELLS)[(abs(ROWS - 2.5) > 2) | (abs(COLUMNS - 2.5) > 2)]
BLOCKS = np.array([(block == ROWS // 2 * 3 + COLUMNS // 2) / 4 for block in range(9)])


def fields(count, seed):
    drawn = np.random.default_rng(seed).multivariate_normal(np.zeros(CELLS), COVARIANCE, count)
    return drawn.reshape(count, *SHAPE).astype(np.float32)


def times(matrix):
    return lambda x: (x.reshape(len(x), -1) @ matrix.T.astype(np.float32))[..., None, None]


def times_covariance(u):
    return times(COVARIANCE)(u).reshape(u.shape)


def closed_form(B, m, noise):
    gain = COVARIANCE @ B.T @ np.linalg.inv(B @ COVARIANCE @ B.T + noise**2 * np.eye(len(B)))
    return gain @ m.ravel(), COVARIANCE - gain @ B @ COVARIANCE


def test_the_update_is_kalmans_and_leaves_out_what_is_missing():
    m = np.array([0.5, np.nan, -0.2, 0.1]).reshape(1, 4, 1, 1)
    found = kalman_update(
        jnp.zeros((1, *SHAPE)), Measurement(m, 0.1, times(POINTS)), times_covariance, 0.0
    )
    expected, _ = closed_form(POINTS[[0, 2, 3]], m[:, [0, 2, 3]], 0.1)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("B", "noise"), [(POINTS, 0.1), (AROUND_A_GAP, 0.0), (BLOCKS, 0.0)], ids=["few", "gap", "means"]
)
def test_members_have_the_posteriors_mean_and_covariance(B, noise):
    process, spectrum = heat_process(heat_operator(SHAPE[:2])), measure_spectrum(fields(4000, 0))
    gaussian, m = Gaussian(process, spectrum), times(B)(fields(1, 1))
    members = draw_posterior(
        gaussian,
        Prior(SHAPE, COVARIANCE).denoiser,
        find_sampler("spectral", 0.0, "posterior", gaussian, True),
        image_keys(jax.random.key(0), np.arange(MEMBERS)),
        fields(MEMBERS, 2),
        Measurement(m.repeat(MEMBERS, axis=0), noise, times(B)),
        hybrid_covariance(gaussian, fields(512, 3)),
        spectral_steps(gaussian, 10, restart_step(process, spectrum)),
    )
    members, (mean, covariance) = np.reshape(members, (MEMBERS, -1)), closed_form(B, m, noise)
    assert np.linalg.norm(members.mean(axis=0) - mean) < 0.2 * np.sqrt(covariance.trace())
    assert np.cov(members.T).trace() == pytest.approx(covariance.trace(), rel=0.15)
    assert np.linalg.norm(np.cov(members.T) - covariance) < 0.25 * np.linalg.norm(covariance)
    if not noise:
        np.testing.assert_allclose(members @ B.T, np.tile(m.ravel(), (MEMBERS, 1)), atol=1e-3)


@pytest.mark.parametrize("count", [0, 20])
def test_the_covariance_that_noise_leaves_is_that_of_dense_matrices(count):
    process = heat_process(heat_operator(SHAPE[:2]), heat_steps=0)
    gaussian = Gaussian(process, measure_spectrum(fields(400, 0)))
    covariance = hybrid_covariance(gaussian, fields(count, 1) if count else None)
    cells = np.eye(CELLS, dtype=np.float32).reshape(CELLS, *SHAPE)
    C, left = (np.reshape(covariance(sigma)(cells), (CELLS, -1)) for sigma in (np.inf, 0.3))
    assert C.trace() == pytest.approx(COVARIANCE.trace(), rel=0.3)
    expected = np.linalg.inv(np.linalg.inv(C) + np.eye(CELLS) / 0.3**2)
    np.testing.assert_allclose(left, expected, atol=1e-4)


def test_means_of_a_bounded_variable_are_met_in_its_own_units():
    def rain(u):
        return jnp.expm1(3 * jnp.maximum(u, 0))

    m, u = times(BLOCKS)(rain(fields(8, 1))), fields(8, 2)
    measurement = Measurement(m, 0.0, times(BLOCKS), 0.0, rain, lambda x: jnp.log1p(x.clip(0)) / 3)
    update = jax.jit(lambda u: kalman_update(u, measurement, times_covariance, 1e-3))
    for _ in range(10):
        u = update(u)
    assert np.abs(times(BLOCKS)(rain(u)) - m).mean() < 0.02 * m.mean()
