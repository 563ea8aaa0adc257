import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import BOUNDARIES, Paper, times

from hdm_jax import (
    InputError,
    clean_estimate,
    diffuse,
    elbo_loss,
    heat_operator,
    heat_process,
    reverse_step,
    simple_loss,
)

SHAPE = (3, 5)
U0, NOISE, Z = np.random.default_rng(0).normal(size=(3, 2, *SHAPE, 2))
# Each image is one pixel, so a linear map returns its own matrix.
PIXELS = np.eye(15).reshape(15, *SHAPE, 1)
OP = heat_operator(SHAPE)


def matrix(images):
    return np.asarray(images, np.float64).reshape(15, 15).T


@pytest.fixture(
    scope="module",
    params=[{"boundary": boundary, "T": 2.0} for boundary in BOUNDARIES]
    + [{"N": 12, "T": 12, "K": 0.02, "betas": (0.01, 0.3)}, {"T": -1.5}],
    ids=[*BOUNDARIES, "literal", "negative"],
)
def paper(request):
    return Paper(SHAPE, **request.param)


def some_steps(paper):
    return [2, 3, paper.N // 2, paper.N]


def test_diffuse_is_eq_13(paper):
    for n in [0, 1, *some_steps(paper)]:
        expected = paper.diffuse(U0, n, NOISE)
        np.testing.assert_allclose(diffuse(paper.process, U0, n, NOISE), expected, atol=1e-5)


def test_iterating_eq_12_gives_the_mean_and_covariance_of_diffuse(paper):
    mean, covariance = np.eye(15), np.zeros((15, 15))
    for n in range(1, paper.N + 1):
        step = np.sqrt(paper.alpha[n]) * paper.H
        mean = step @ mean
        covariance = step @ covariance @ step.T + (1 - paper.alpha[n]) * paper.B(n)
        if n in some_steps(paper):
            of_u0 = matrix(diffuse(paper.process, PIXELS, n, 0 * PIXELS))
            of_noise = matrix(diffuse(paper.process, 0 * PIXELS, n, PIXELS))
            np.testing.assert_allclose(of_u0, mean, atol=1e-5 * mean.max())
            np.testing.assert_allclose(
                of_noise @ of_noise.T, covariance, atol=1e-5 * covariance.max()
            )


def test_reverse_mean_is_eq_15(paper):
    for n in some_steps(paper):
        u_n = paper.diffuse(U0, n, NOISE)
        of_u_n, of_u0 = paper.mean_matrices(n)
        actual = reverse_step(paper.process, u_n, n, NOISE, 0 * Z)
        np.testing.assert_allclose(actual, times(of_u_n, u_n) + times(of_u0, U0), atol=1e-5)


def test_reverse_noise_has_the_covariance_sigma(paper):
    for n in some_steps(paper):
        L = matrix(reverse_step(paper.process, 0 * PIXELS, n, 0 * PIXELS, PIXELS))
        np.testing.assert_allclose(L @ L.T, paper.Sigma(n), atol=1e-4 * paper.Sigma(n).max())


def test_last_step_returns_the_image_and_adds_no_noise(paper):
    u_1 = paper.diffuse(U0, 1, NOISE)
    np.testing.assert_allclose(reverse_step(paper.process, u_1, 1, NOISE, Z), U0, atol=1e-5)


def test_clean_estimate_undoes_eq_13(paper):
    n = paper.N // 2
    u0 = clean_estimate(paper.process, paper.diffuse(U0, n, NOISE), n, NOISE)
    np.testing.assert_allclose(u0, U0, atol=1e-4)


def test_elbo_loss_has_algorithm_1s_weight(paper):
    for n in [1, *some_steps(paper)]:
        precision = np.eye(15) if n == 1 else np.linalg.inv(paper.Sigma(n))
        weight, error = paper.D(n).T @ precision @ paper.D(n), NOISE - Z
        expected = (error * times(weight, error)).mean(axis=(1, 2, 3))
        actual = elbo_loss(paper.process, jnp.full(2, n), NOISE, Z)
        np.testing.assert_allclose(actual, expected, rtol=1e-4)


def test_simple_loss_is_unweighted():
    loss = simple_loss(heat_process(OP), jnp.array([1, 500]), NOISE, NOISE + 3)
    np.testing.assert_allclose(loss, [9, 9], rtol=1e-6)


@pytest.mark.parametrize(("K", "heat_steps"), [(0, 1), (0.095, 0)])
def test_no_heat_is_ddpm(K, heat_steps):
    process, n = heat_process(heat_operator(SHAPE, K), heat_steps=heat_steps), np.array([2, 700])
    betas = np.linspace(1e-4, 0.02, 1000)
    bars = np.cumprod(1 - betas)
    beta, bar, bar_before = (
        v.reshape(2, 1, 1, 1) for v in (betas[n - 1], bars[n - 1], bars[n - 2])
    )
    x_n = np.sqrt(bar) * U0 + np.sqrt(1 - bar) * NOISE
    mean = (x_n - beta / np.sqrt(1 - bar) * NOISE) / np.sqrt(1 - beta)
    x_before = mean + np.sqrt(beta * (1 - bar_before) / (1 - bar)) * Z
    np.testing.assert_allclose(jax.jit(diffuse)(process, U0, n, NOISE), x_n, atol=1e-5)
    np.testing.assert_allclose(
        jax.jit(reverse_step)(process, x_n, n, NOISE, Z), x_before, atol=1e-5
    )


def test_process_can_be_built_under_vmap_and_grad():
    def energy(T):
        return (diffuse(heat_process(OP, heat_steps=T), U0, 300, NOISE) ** 2).sum()

    low, high = ((Paper(SHAPE, T=T).diffuse(U0, 300, NOISE) ** 2).sum() for T in (0.999, 1.001))
    slopes = jax.vmap(jax.grad(energy))(jnp.ones(2))
    np.testing.assert_allclose(slopes, (high - low) / 0.002, rtol=1e-4)


def test_cosine_schedule_follows_its_closed_form():
    level = heat_process(OP, schedule="cosine").level(jnp.array([1, 500, 990, 999, 1000]))
    f = np.cos((np.array([0, 0.001, 0.5, 0.99, 0.999]) + 0.008) / 1.008 * np.pi / 2) ** 2
    np.testing.assert_allclose(level.signal**2, np.append(f[1:], f[-1] * 0.001) / f[0], rtol=1e-5)


def test_max_gain_floors_the_eigenvalues():
    process = heat_process(OP, heat_steps=1000, max_gain=4)
    total = matrix(diffuse(process, PIXELS, 1000, 0 * PIXELS)) / process.level(1000).signal
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(total).real), [0.25] * 14 + [1], atol=1e-5)
    assert process.gain == pytest.approx(4)


def test_negative_heat_undoes_heat_and_has_the_same_limits():
    hot, cold = (heat_process(OP, heat_steps=T) for T in (2, -2))
    np.testing.assert_allclose(cold.H.log_eigenvalues, -hot.H.log_eigenvalues)
    assert cold.gain == pytest.approx(hot.gain)
    assert heat_process(OP, heat_steps=-1000, max_gain=4).gain == pytest.approx(4)
    with pytest.raises(InputError, match=r"too large.*heat.steps=-2.87 or more"):
        heat_process(OP, heat_steps=-1000)


def test_gain_warns_above_10_and_is_refused_above_10_000():
    with pytest.warns(UserWarning, match="gain of 11"):
        heat_process(OP, heat_steps=3)
    with pytest.raises(InputError, match=r"too large.*10\^347.*heat.steps=2.87 .*heat.max_gain"):
        heat_process(OP, heat_steps=1000)
    assert 9.9 < heat_process(OP, heat_steps=2.87).gain < 10


@pytest.mark.parametrize("n", [0, 1001, 2.5, np.array([1, -1])])
def test_steps_out_of_range_are_refused(n):
    with pytest.raises(InputError, match="from 1 to 1000"):
        reverse_step(heat_process(OP), U0, n, NOISE, Z)


@pytest.mark.parametrize(
    "bad",
    [
        {"heat_steps": -np.inf},
        {"max_gain": 0.5},
        {"num_steps": 0},
        {"beta_end": 1},
        {"schedule": "x"},
    ],
)
def test_bad_processes_are_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad)).replace("heat_", "heat.")):
        heat_process(OP, **bad)
