import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.stats
from oracles import BOUNDARIES, Paper, times

from hdm_jax import apply_heat, clean_estimate, heat_operator, heat_process, random_operator
from hdm_jax.diffusion.levels import Place, default_mean, log_normal, nearest_step
from hdm_jax.diffusion.preconditioning import PRECONDITIONINGS
from hdm_jax.diffusion.preconditioning.wiener import Wiener
from hdm_jax.diffusion.spectrum import POWER_FLOOR, Spectrum, measure_spectrum, noise_power

SHAPE = (4, 6, 3)
RANDOM = np.random.default_rng(0)
# Row k is cosine mode k, over the pixels in reading order.
DCT = np.kron(*(scipy.fft.dct(np.eye(side), norm="ortho", axis=0) for side in SHAPE[:2]))
SPECTRUM = Spectrum(
    RANDOM.normal(0, 0.2, SHAPE).astype("f4"),
    np.linalg.qr(RANDOM.normal(size=(3, 3))).Q.astype("f4"),
    np.exp(RANDOM.normal(-2, 1.5, (3, 4, 6))).astype("f4"),
)
MODES = np.kron(DCT.T, SPECTRUM.colours)
COVARIANCE = MODES * SPECTRUM.power.transpose(1, 2, 0).ravel() @ MODES.T


def gaussian_images(count):
    draws = np.random.default_rng(1).multivariate_normal(SPECTRUM.mean.ravel(), COVARIANCE, count)
    return draws.reshape(count, *SHAPE)


def noised(paper, n, count=4):
    u0, e = gaussian_images(count), np.random.default_rng(2).normal(size=(count, *SHAPE))
    return u0, e, jnp.asarray(paper.diffuse(u0, n, e))


@pytest.mark.parametrize("T", [0, 2])
@pytest.mark.parametrize("n", [1, 60, 400, 1000])
def test_the_bare_filter_is_the_exact_denoiser_of_a_gaussian(n, T):
    paper = Paper(SHAPE[:2], "neumann_cell", T=T)
    _, _, u_n = noised(paper, n)
    signal = np.sqrt(paper.alpha_bar[n]) * np.kron(paper.power(n), np.eye(3))
    noise = np.sqrt(1 - paper.alpha_bar[n]) * np.kron(paper.power(n - paper.N), np.eye(3))
    surprise = np.reshape(u_n, (4, -1)) - signal @ SPECTRUM.mean.ravel()
    expected = surprise @ np.linalg.solve(signal @ COVARIANCE @ signal.T + noise @ noise.T, noise)
    found = Wiener(SPECTRUM).denoise(paper.process, jnp.zeros_like, u_n, jnp.array(n))
    np.testing.assert_allclose(found.reshape(4, -1), expected, atol=3e-4)


@pytest.mark.parametrize("n", [5, 300, 900])
def test_the_bare_filter_has_a_loss_of_one(n):
    paper, bare = Paper(SHAPE[:2], "neumann_cell"), Wiener(SPECTRUM)
    _, e, u_n = noised(paper, n, 2000)
    noise_hat = bare.denoise(paper.process, jnp.zeros_like, u_n, jnp.array(n))
    assert bare.loss(paper.process, n, e, noise_hat).mean() == pytest.approx(1, abs=0.04)


def test_kappa_shrinks_the_estimate_at_middle_noise_only():
    paper = Paper(SHAPE[:2])

    def size(kappa, n):
        u_n = noised(paper, n)[2]
        e = Wiener(SPECTRUM, kappa).denoise(paper.process, jnp.zeros_like, u_n, jnp.array(n))
        return np.linalg.norm(clean_estimate(paper.process, u_n, n, e) - SPECTRUM.mean)

    assert size(2, 250) < 0.8 * size(1, 250)
    assert size(2, 750) == pytest.approx(size(1, 750), rel=0.03)


@pytest.mark.parametrize("boundary", [*BOUNDARIES, "random"])
def test_the_noise_power_is_the_diagonal_of_its_covariance(boundary):
    op = heat_operator((16, 16), boundary=boundary.replace("random", "neumann"))
    process = heat_process(random_operator(op) if boundary == "random" else op)
    columns = np.asarray(apply_heat(process.H, np.eye(256).reshape(256, 16, 16, 1), -1000))
    diagonal = (scipy.fft.dctn(columns[..., 0], axes=(1, 2), norm="ortho") ** 2).sum(axis=0)
    found = noise_power(process, 300)[0, 0] / process.level(300).sigma ** 2
    tolerance = 0.15 if boundary == "random" else 1e-4
    np.testing.assert_allclose(found, diagonal, rtol=tolerance)


def test_a_measured_spectrum_recovers_the_gaussian():
    images = gaussian_images(4000)
    found = measure_spectrum(images)
    modes = np.kron(DCT.T, found.colours)
    covariance = modes * (found.power - POWER_FLOOR).transpose(1, 2, 0).ravel() @ modes.T
    assert np.linalg.norm(covariance - COVARIANCE) < 0.15 * np.linalg.norm(COVARIANCE)
    np.testing.assert_allclose(found.mean, SPECTRUM.mean, atol=0.05)
    assert found == measure_spectrum(images.copy()) != SPECTRUM


def test_flips_count_as_mirrored_images():
    images = gaussian_images(20)
    both = measure_spectrum(np.concatenate([images, images[:, :, ::-1]]))
    flipped = measure_spectrum(images, flip=True)
    np.testing.assert_allclose(flipped.mean, both.mean, atol=1e-6)
    np.testing.assert_allclose(flipped.power, both.power, rtol=1e-4)


@pytest.mark.parametrize("name", ["noise", "velocity", "image"])
@pytest.mark.parametrize("n", [3, 300, 900])
def test_predicting_the_target_gives_the_noise_and_missing_it_gives_the_loss(name, n):
    paper, chosen = Paper(SHAPE[:2]), PRECONDITIONINGS[name](SHAPE, None, 1)
    u0, e, u_n = noised(paper, n)
    a, s = np.sqrt(paper.alpha_bar[n]), np.sqrt(1 - paper.alpha_bar[n])
    targets = {"noise": e, "velocity": a * e - s * times(paper.power(1000), u0), "image": u0}
    exact, missed = (
        chosen.denoise(paper.process, lambda _, by=by: jnp.asarray(targets[name] + by), u_n, n)
        for by in (0, 0.5)
    )
    np.testing.assert_allclose(exact, e, atol=3e-4)
    weight = min(1 / s**2, 400) if name == "image" else 1
    np.testing.assert_allclose(chosen.loss(paper.process, n, e, missed), weight / 4, rtol=2e-3)


@pytest.mark.parametrize("n", [10, 500])
def test_edm_has_its_papers_coefficients(n):
    paper = Paper(SHAPE[:2], T=0)
    u_n, sigma = noised(paper, n)[2], np.sqrt(1 / paper.alpha_bar[n] - 1)
    y, total = u_n / np.sqrt(paper.alpha_bar[n]), sigma**2 + 0.5**2
    expected = 0.5**2 / total * y + 0.5 * sigma / np.sqrt(total) * np.sin(y / np.sqrt(total))
    e = PRECONDITIONINGS["edm"](SHAPE, None, 2).denoise(paper.process, jnp.sin, u_n, jnp.array(n))
    np.testing.assert_allclose(clean_estimate(paper.process, u_n, n, e), expected, atol=1e-4)


def test_log_normal_levels_are_stratified_and_follow_their_distribution():
    process, rows = Paper((2, 2)).process, 512
    keys = jax.random.split(jax.random.key(0), rows)
    draw = jax.vmap(lambda key, row: log_normal(-0.3, 1.1)(process, key, Place(row, rows)))
    log_sigma = np.log(process.level(draw(keys, jnp.arange(rows))[:, 0]).sigma)
    # Independent draws would miss by about 0.04.
    assert scipy.stats.kstest(log_sigma, "norm", (-0.3, 1.1)).statistic < 0.006


def test_levels_round_to_the_nearest_step_and_follow_the_size():
    process, n = Paper((2, 2)).process, jnp.array([1, 2, 77, 1000])
    np.testing.assert_array_equal(nearest_step(process, jnp.log(process.level(n).sigma)), n)
    assert nearest_step(process, jnp.array([-jnp.inf, jnp.inf])).tolist() == [1, 1000]
    assert default_mean((256, 256)) - default_mean((32, 32)) == pytest.approx(np.log(8))
