import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import Gaussian, Paper

from hdm_jax import InputError, clean_estimate, diffuse, generate, reverse_step
from hdm_jax.diffusion.arrays import image_keys, image_noise
from hdm_jax.diffusion.samplers import SAMPLERS
from hdm_jax.diffusion.spacing import SPACINGS, sampling_steps

KEY = jax.random.key(0)
SHAPE = (4, 3, 4, 1)


@pytest.fixture(scope="module")
def gaussian():
    return Gaussian()


def draw(gaussian, count, *arguments, **options):
    shape = (count, *SHAPE[1:])
    return generate(
        gaussian.process, gaussian.denoiser, KEY, shape, *arguments, clip=False, **options
    )


@pytest.mark.parametrize(
    ("sampler", "steps", "options", "tolerance"),
    [
        ("ddpm", None, {}, 0.05),
        ("ddpm", None, {"variance": "beta"}, 0.05),
        ("ddpm", 200, {}, 0.08),
        ("ddim", 200, {}, 0.08),
        ("ddim", 200, {"eta": 0.5}, 0.08),
        ("dpm++", 20, {}, 0.08),
        ("dpm++sde", 40, {}, 0.06),
        ("unipc", 20, {}, 0.05),
    ],
)
@pytest.mark.usefixtures("optimised")
def test_samplers_return_a_gaussians_covariance(gaussian, sampler, steps, options, tolerance):
    error = gaussian.covariance_error(draw(gaussian, 10_000, sampler, steps, **options))
    assert error < tolerance


@pytest.mark.parametrize(
    ("sampler", "order", "tolerance"), [("ddim", 1, 0.2), ("dpm++", 2, 0.2), ("unipc", 3, 0.4)]
)
def test_order_of_convergence_to_the_exact_flow(gaussian, sampler, order, tolerance):
    errors = []
    for steps in (16, 32, 64):
        path = draw(gaussian, 64, sampler, steps, spacing="logsnr", trajectory=True)
        errors.append(np.linalg.norm(path[-2] - gaussian.flow(path[0])))
    slope = -np.polyfit(np.log([15, 31, 63]), np.log(errors), 1)[0]
    assert slope == pytest.approx(order, abs=tolerance)


@pytest.mark.usefixtures("optimised")
def test_ancestral_sampling_has_weak_order_1(gaussian):
    errors = [gaussian.covariance_error(draw(gaussian, 50_000, "ddpm", n)) for n in (20, 40, 80)]
    assert -np.polyfit(np.log([20, 40, 80]), np.log(errors), 1)[0] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("clip", [False, True])
def test_scan_is_algorithm_2_with_clipping_in_pixel_space(clip):
    paper = Paper((3, 4), N=8, T=2, betas=(0.05, 0.5))
    process, keys = paper.process, image_keys(KEY, jnp.arange(4))

    def denoiser(u_n, n):
        return jnp.sin(u_n + n)

    u = image_noise(keys, 0, SHAPE[1:])
    for n in range(8, 0, -1):
        noise_hat = denoiser(u, n)
        if clip:
            u0 = clean_estimate(process, u, n, noise_hat).clip(-1, 1)
            residual = (u - diffuse(process, u0, n, 0 * u)).reshape(4, 12)
            noise_hat = (residual @ paper.power(8 - n).T).reshape(SHAPE) / process.level(n).noise
        u = reverse_step(process, u, n, noise_hat, image_noise(keys, n, SHAPE[1:]))
    np.testing.assert_allclose(generate(process, denoiser, KEY, SHAPE, clip=clip), u, atol=1e-4)


def test_ddim_with_full_noise_is_ancestral(gaussian):
    ancestral = draw(gaussian, 4, "ddpm", 25)
    np.testing.assert_allclose(draw(gaussian, 4, "ddim", 25, eta=1), ancestral, atol=1e-4)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("steps", [1, 7])
def test_steps_is_the_number_of_network_calls(gaussian, sampler, steps):
    calls = []

    def denoiser(u_n, n):
        jax.debug.callback(calls.append, n)
        return gaussian.denoiser(u_n, n)

    images = generate(gaussian.process, denoiser, KEY, SHAPE, sampler, steps)
    assert np.isfinite(images).all()
    jax.effects_barrier()
    assert len(calls) == steps


@pytest.mark.parametrize("spacing", SPACINGS)
def test_spacings_give_distinct_steps_that_start_at_N(gaussian, spacing):
    for steps in (1, 2, 37, 999, 1000):
        visits = np.asarray(sampling_steps(gaussian.process, steps, spacing))
        assert (len(visits), visits[0]) == (steps, 1000)
        assert (np.diff([*visits, 0]) < 0).all()


def test_spacings_are_even_in_their_own_measure(gaussian):
    assert sampling_steps(gaussian.process, 4, "uniform").tolist() == [1000, 750, 500, 250]
    alpha_bar = gaussian.alpha_bar[np.asarray(sampling_steps(gaussian.process, 6, "logsnr"))]
    gaps = np.diff(np.log(alpha_bar / (1 - alpha_bar)))
    np.testing.assert_allclose(gaps, gaps.mean(), rtol=0.02)
    visits = np.asarray(sampling_steps(gaussian.process, 5, "tapered"))
    gaps = np.diff((1 / gaussian.alpha_bar[visits] - 1) ** (-1 / 14))
    np.testing.assert_allclose(gaps, gaps.mean(), rtol=0.02)
    assert visits[-1] == 40


def test_an_image_depends_on_its_index_alone(gaussian):
    some = draw(gaussian, 2, "ddpm", 10, indices=jnp.array([5, 2]))
    np.testing.assert_allclose(some, draw(gaussian, 6, "ddpm", 10)[np.array([5, 2])], atol=1e-5)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_gradients_pass_through_sampling(gaussian, sampler):
    def energy(scale):
        def denoiser(u_n, n):
            return gaussian.denoiser(u_n, n) + scale * (n < 500) * u_n

        return (generate(gaussian.process, denoiser, KEY, SHAPE, sampler, 5, False) ** 2).sum()

    energy = jax.jit(energy)
    slope = (energy(1e-3) - energy(-1e-3)) / 2e-3
    np.testing.assert_allclose(jax.grad(energy)(0.0), slope, rtol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "euler"}, r"sampler must be one of ddpm, ddim, dpm\+\+"),
        ({"steps": 0}, "steps must be a whole number from 1 to 1000"),
        ({"steps": 1001}, "from 1 to 1000"),
        ({"steps": 2.5}, "whole number"),
        ({"spacing": "log"}, "uniform, quadratic, logsnr"),
        ({"sampler": "ddim", "eta": 2}, r"eta must be a number in \[0, 1\]"),
        ({"sampler": "dpm++", "eta": 1}, "ddim sampler only"),
        ({"sampler": "ddim", "variance": "beta"}, "ddpm sampler only"),
    ],
)
def test_bad_settings_are_refused(gaussian, options, message):
    with pytest.raises(InputError, match=message):
        draw(gaussian, 1, **options)
