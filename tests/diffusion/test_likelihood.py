import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv
from oracles import Paper, times
from scipy.stats import norm

from hdm_jax import apply_heat
from hdm_jax.diffusion.arrays import image_keys, per_image
from hdm_jax.diffusion.likelihood import log_mass, negative_elbo

LEVELS = np.linspace(-1, 1, 256)
RANDOM = np.random.default_rng(0)
U0 = RANDOM.choice(LEVELS[[0, 60, 130, 255]], (1, 3, 4, 1))
ERROR = RANDOM.normal(0, 0.3, U0.shape)


def estimate(paper, steps, copies=1):
    """For a denoiser that knows the true noise, and misses it by ERROR · √(n/N)."""
    process, N = paper.process, paper.N

    def denoiser(u_n, n):
        now, v = process.level(n), apply_heat(process.H, u_n, N - n)
        noise = (v - per_image(now.signal, v) * apply_heat(process.H, U0, N)) / per_image(
            now.noise, v
        )
        return noise + per_image(jnp.sqrt(n / N), v) * ERROR

    keys = image_keys(jax.random.key(0), np.arange(copies))
    u0 = jnp.asarray(U0.repeat(copies, axis=0))
    return jax.jit(lambda: negative_elbo(process, denoiser, keys, u0, steps, clip=False))()


def dense_bound(paper):
    N, end = paper.N, paper.alpha_bar[-1]
    mean = np.sqrt(end) * times(paper.power(N), U0)
    nats = ((1 - end) + mean**2 - 1 - np.log(1 - end)).sum() / 2
    for n in range(2, N + 1):
        shift = paper.D(n) @ ERROR.ravel() * np.sqrt(n / N)
        nats += shift @ inv(paper.Sigma(n)) @ shift / 2
    variance = (1 - paper.alpha[1]) * np.trace(paper.power(-2 * N)) / U0.size
    last = norm(U0 + times(paper.D(1), ERROR) / np.sqrt(N), np.sqrt(variance))
    above = np.where(U0 == 1, 1, last.cdf(U0 + 1 / 255))
    below = np.where(U0 == -1, 0, last.cdf(U0 - 1 / 255))
    return (nats - np.log(above - below).sum()) / U0.size / np.log(2)


@pytest.mark.parametrize(
    ("boundary", "K"), [("neumann", 0.095), ("dirichlet", 0.2), ("neumann", 0)]
)
def test_the_bound_is_the_sum_of_the_papers_dense_divergences(boundary, K):
    paper = Paper((3, 4), boundary, N=12, K=K, betas=(1e-3, 0.3))
    assert estimate(paper, steps=12)[0] == pytest.approx(dense_bound(paper), rel=1e-4)


def test_fewer_steps_are_unbiased():
    paper = Paper((3, 4), N=30, betas=(1e-3, 0.3))
    estimates = np.asarray(estimate(paper, steps=3, copies=4000))
    error = estimates.std() / np.sqrt(4000)
    assert 1e-5 < error < 2e-3
    assert estimates.mean() == pytest.approx(dense_bound(paper), abs=3 * error)


@pytest.mark.parametrize(("mean", "deviation"), [(0.1, 0.01), (-1, 0.002), (0.9, 0.5)])
def test_the_levels_share_all_the_mass_and_far_ones_stay_finite(mean, deviation):
    logs = log_mass(jnp.asarray(LEVELS), mean, deviation)
    assert np.isfinite(logs).all()
    assert np.exp(logs).sum() == pytest.approx(1, abs=1e-4)
