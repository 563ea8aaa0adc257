"""The spectral sampler, steering and the heat adapter, against dense Gaussians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from oracles import Paper

from hdm_jax import InputError, generate, heat_operator, heat_process
from hdm_jax.diffusion.arrays import image_keys, image_noise
from hdm_jax.diffusion.gaussian import Gaussian
from hdm_jax.diffusion.preconditioning import PRECONDITIONINGS
from hdm_jax.diffusion.preconditioning.heat_adapter import HeatAdapter
from hdm_jax.diffusion.process import clean_estimate
from hdm_jax.diffusion.samplers import find_sampler
from hdm_jax.diffusion.spacing import spectral_steps
from hdm_jax.diffusion.spectrum import Spectrum, measure_spectrum
from hdm_jax.diffusion.steering import steered

KEY, SHAPE, COUNT = jax.random.key(0), (4, 6, 2), 8
NOISE = np.asarray(image_noise(image_keys(KEY, jnp.arange(COUNT)), 0, SHAPE)).reshape(COUNT, -1)


def stationary(periodic):
    """A covariance that is a function of the Laplacian, and the spectrum that describes it."""
    random, boundary = np.random.default_rng(0), "periodic" if periodic else "neumann_cell"
    colours = np.linalg.qr(random.normal(size=(2, 2))).Q
    smooth = np.linalg.matrix_power(Paper(SHAPE[:2], boundary, N=1).H, 4)
    power = np.exp(4 * heat_operator(SHAPE[:2], boundary=boundary).log_eigenvalues)
    arrays = (random.normal(0, 0.2, SHAPE), colours, np.multiply.outer([0.5, 0.1], power))
    spectrum = Spectrum(*(a.astype("f4") for a in arrays), periodic=(periodic, periodic))
    return spectrum, np.kron(smooth, colours * [0.5, 0.1] @ colours.T)


def best_denoiser(paper, mean, covariance):
    """E[e | uₙ] for any Gaussian, by a dense solve."""
    blur = np.kron(paper.power(paper.N), np.eye(2))
    powers = jnp.asarray(np.array([paper.power(paper.N - n) for n in range(paper.N + 1)]))
    variances, axes = np.linalg.eigh(blur @ covariance @ blur.T)

    def denoiser(u_n, n):
        a, rest = jnp.asarray(paper.alpha_bar)[n], jnp.asarray(1 - paper.alpha_bar)[n]
        v = (powers[n] @ u_n.reshape(len(u_n), -1, 2)).reshape(len(u_n), -1)
        centred = (v - jnp.sqrt(a) * (blur @ mean.ravel())) @ axes
        return (centred * jnp.sqrt(rest) / (a * variances + rest) @ axes.T).reshape(u_n.shape)

    return denoiser


def end_of_flow(paper, mean, covariance):
    blur = np.kron(paper.power(paper.N), np.eye(2))
    root = scipy.linalg.sqrtm(blur @ covariance @ blur.T).real
    return (mean.ravel() + NOISE @ np.linalg.solve(blur, root).T).reshape(COUNT, *SHAPE)


def draw(paper, denoiser, spectrum, steps, sampler="spectral"):
    arguments = (paper.process, denoiser, KEY, (COUNT, *SHAPE), sampler, steps, False)
    return generate(*arguments, spectrum=spectrum)


@pytest.mark.parametrize(
    ("boundary", "T"), [("neumann_cell", 2), ("periodic", -1), ("neumann", 0), ("dirichlet", 0)]
)
def test_one_call_is_exact_for_a_gaussian_of_the_spectrum(boundary, T):
    paper, (spectrum, covariance) = (
        Paper(SHAPE[:2], boundary, T=T),
        stationary(boundary == "periodic"),
    )
    found = draw(paper, best_denoiser(paper, spectrum.mean, covariance), spectrum, 1)
    np.testing.assert_allclose(found, end_of_flow(paper, spectrum.mean, covariance), atol=1e-4)


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
def test_it_converges_to_the_exact_flow_of_a_gaussian_with_another_spectrum(boundary):
    paper, spectrum = Paper(SHAPE[:2], boundary), stationary(False)[0]
    factor = np.random.default_rng(1).normal(0, 0.08, (48, 96))
    mean, covariance = np.zeros(SHAPE), factor @ factor.T
    denoiser, exact = best_denoiser(paper, mean, covariance), end_of_flow(paper, mean, covariance)
    few, many = (np.std(draw(paper, denoiser, spectrum, steps) - exact) for steps in (5, 400))
    assert many < min(few / 8, 0.005)


def test_the_levels_follow_the_spectrum_and_the_number_of_calls():
    process, spectrum = heat_process(heat_operator(SHAPE[:2])), stationary(False)[0]

    def ends(scale, steps):
        scaled = Spectrum(spectrum.mean, spectrum.colours, spectrum.power * scale**2)
        timesteps = spectral_steps(Gaussian(process, scaled), steps)
        assert (np.diff(np.append(timesteps, 0)) < 0).all()
        return np.asarray(process.level(timesteps).sigma)[[0, -1]]

    np.testing.assert_allclose(ends(4, 5), 4 * ends(1, 5), rtol=0.05)
    np.testing.assert_allclose(ends(1, 1000), process.level(np.array([1000, 1])).sigma)


def test_unrelated_channels_keep_their_own_spectra_and_related_ones_share_an_axis():
    white, other = np.random.default_rng(0).normal(size=(2, 400, 4, 6))
    flat = other[:, :1, :1] * np.ones((4, 6))
    flat *= white.std() / flat.std()
    power = measure_spectrum(np.stack([white, flat], axis=-1), floor=1e-6).power
    np.testing.assert_allclose(power[0], 1, rtol=0.3)
    assert power[1, 0, 0] == pytest.approx(24, rel=0.1)
    np.testing.assert_allclose(power[1].ravel()[1:], 1e-6, rtol=0.01)
    related = measure_spectrum(np.stack([white, white + 0.1 * other], axis=-1))
    np.testing.assert_allclose(abs(related.colours), 0.5**0.5, rtol=0.01)


def test_the_spectral_sampler_cannot_run_without_a_process():
    with pytest.raises(InputError, match="needs a spectrum"):
        find_sampler("spectral").step(None, None, None, None, None)


@pytest.mark.parametrize("square", [False, True])
def test_steering_a_gaussian_gives_the_denoiser_of_its_posterior(square):
    paper, (spectrum, covariance) = Paper(SHAPE[:2]), stationary(False)
    b, mean = np.random.default_rng(2).normal(size=48), spectrum.mean.ravel()

    def cost(images):
        seen = images.reshape(len(images), -1) @ b
        return (seen - 1) ** 2 / (2 * 0.1**2) if square else seen

    gain = covariance @ b / (b @ covariance @ b + 0.1**2)
    posterior = (mean - covariance @ b, covariance)
    if square:
        posterior = (mean + gain * (1 - b @ mean), covariance - np.outer(gain, b @ covariance))
    found = jax.jit(steered(paper.process, best_denoiser(paper, mean, covariance), cost))
    for n in (20, 300, 700):
        u_n = NOISE.reshape(COUNT, *SHAPE)
        np.testing.assert_allclose(
            found(u_n, n), best_denoiser(paper, *posterior)(u_n, n), atol=2e-3
        )


@pytest.mark.parametrize(("trained", "used"), [(0, 2), (1, -1)])
def test_the_heat_adapter_is_exact_for_a_gaussian(trained, used):
    old, new = (Paper(SHAPE[:2], "neumann_cell", T=T) for T in (trained, used))
    spectrum, covariance = stationary(False)
    network, expected = (best_denoiser(paper, spectrum.mean, covariance) for paper in (old, new))
    adapter = HeatAdapter(PRECONDITIONINGS["noise"](SHAPE, None, 1), old.process, spectrum)
    adapted = jax.jit(
        lambda u, n: adapter.denoise(new.process, lambda x, m: network(x, m[0]), u, n)
    )
    for n in (1, 60, 400, 1000):
        u_n = NOISE.reshape(COUNT, *SHAPE)
        np.testing.assert_allclose(adapted(u_n, n), expected(u_n, n), atol=1e-3)


def adapted_modes(heat, network):
    """Returns û₀ − M in modes, for a DDPM's `network` that predicts the image."""
    old, new = (Paper(SHAPE[:2], "neumann_cell", T=T).process for T in (0, heat))
    spectrum, _ = stationary(False)
    adapter = HeatAdapter(PRECONDITIONINGS["image"](SHAPE, None, 1), old, spectrum)
    u_n, n = NOISE.reshape(COUNT, *SHAPE), jnp.array([1, 5, 20, 50, 100, 200, 300, 500])
    noise = adapter.denoise(new, lambda x, m: network(x, spectrum.mean), u_n, n)
    return spectrum.to_modes(clean_estimate(new, u_n, n, noise) - spectrum.mean)


def test_more_heat_leaves_no_grain_where_the_network_finds_no_detail():
    found = adapted_modes(1, lambda x, mean: mean + 0 * x)
    np.testing.assert_allclose(found[..., 2:, 3:], 0, atol=1e-4)


def test_less_heat_does_not_amplify_the_detail_that_the_network_draws():
    detail = NOISE.reshape(COUNT, *SHAPE)[::-1]
    with_it, without = (adapted_modes(-1, lambda x, mean, k=k: mean + k * detail) for k in (1, 0))
    expected = stationary(False)[0].to_modes(detail)
    np.testing.assert_allclose((with_it - without)[..., 2:, 3:], expected[..., 2:, 3:], atol=1e-3)


def test_the_heat_adapter_changes_nothing_if_the_heat_is_the_same():
    process, inner = Paper(SHAPE[:2]).process, PRECONDITIONINGS["velocity"](SHAPE, None, 1)
    adapter = HeatAdapter(inner, process, stationary(False)[0])
    u_n, n = NOISE.reshape(COUNT, *SHAPE), jnp.array([1, 2, 3, 50, 300, 700, 999, 1000])

    def F(x, m=n):
        return jnp.sin(x + m[:, None, None, None])

    @jax.jit
    def results():
        return [
            (p.denoise(process, F, u_n, n), p.loss(process, n, u_n, 0 * u_n))
            for p in (adapter, inner)
        ]

    for found, expected in zip(*results(), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-3, rtol=1e-4)


def test_a_given_image_that_determines_the_image_leaves_no_power():
    random = np.random.default_rng(3)
    given = random.normal(size=(200, 2, 3, 3)).astype("f4")
    images = 0.3 + given.repeat(2, 1).repeat(2, 2) @ random.normal(size=(3, 2)).astype("f4")
    spectrum = measure_spectrum(images, given=given, floor=1e-6)
    assert spectrum.power.max() < 1e-5
    np.testing.assert_allclose(spectrum.conditioned(given[:4]).mean, images[:4], atol=1e-3)


def test_missing_cells_are_left_out_of_the_spectrum():
    random = np.random.default_rng(4)
    images = 3 + random.normal(0, 0.5, (2000, *SHAPE))
    spectrum = measure_spectrum(np.where(random.random(images.shape) < 0.3, np.nan, images))
    np.testing.assert_allclose(spectrum.mean, 3, atol=0.06)
    np.testing.assert_allclose(spectrum.power, 0.25, rtol=0.15)
