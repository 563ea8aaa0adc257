import jax
import numpy as np
import pytest
from gaussians import Prior, formula_model
from PIL import Image

from hdm_jax import InputError, Params, restore
from hdm_jax.diffusion.restoration import Degradation, separable_data_step

KEY = jax.random.key(0)
SHAPE = (4, 6, 3)
PLACES = np.array(list(np.ndindex(SHAPE[:2])))
NEARNESS = np.exp(-np.linalg.norm(PLACES[:, None] - PLACES, axis=-1) / 2)
# On the scale of [-1, 1], and small enough that no pixel is clipped.
COVARIANCE = 0.05 * np.kron(NEARNESS, [[1, 0.8, 0.4], [0.8, 1, 0.6], [0.4, 0.6, 1]])
IMAGES = np.random.default_rng(0).random((2, *SHAPE), np.float32)


@pytest.fixture(scope="module")
def params():
    prior = Prior(SHAPE, COVARIANCE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Params, "denoise", lambda self, u_n, n, *_: prior.denoiser(u_n, n))
        yield formula_model(seed=102, shape=SHAPE)


def dense_damage(shape, blur=0.0, scale=1, grey=False):
    """B as one matrix: a Gaussian over mirror images of the pixels, then means of blocks."""

    def along(side):
        sources = np.arange(-4 * side, 5 * side)
        offsets = np.arange(side)[:, None] - sources
        kernel = np.exp(-(offsets**2) / (2 * blur**2)) if blur else 1.0 * (offsets == 0)
        mirrored = np.pad(np.arange(side), 4 * side, "symmetric")
        blurring = kernel @ np.eye(side)[mirrored] / kernel.sum(axis=1, keepdims=True)
        return np.kron(np.eye(side // scale), np.full(scale, 1 / scale)) @ blurring

    colour = [[0.299, 0.587, 0.114]] if grey else np.eye(shape[2])
    return np.kron(np.kron(along(shape[0]), along(shape[1])), colour)


@pytest.mark.parametrize(
    ("blur", "scale", "grey", "noise"),
    [(1.0, 1, False, 0.02), (0, 2, False, 0), (0, 1, False, 0.1), (0.7, 2, True, 0.02)],
)
def test_restorations_centre_on_a_gaussians_posterior_mean(params, blur, scale, grey, noise):
    random, B = np.random.default_rng(1), dense_damage(SHAPE, blur, scale, grey)
    u0 = np.linalg.cholesky(COVARIANCE) @ random.normal(size=72)
    m = B @ u0 + 2 * noise * random.normal(size=len(B))
    total = B @ COVARIANCE @ B.T + (2 * noise) ** 2 * np.eye(len(B))
    expected = COVARIANCE @ B.T @ np.linalg.solve(total, m)

    measured = (m.reshape(1, 4 // scale, 6 // scale, -1).repeat(64, axis=0) + 1) / 2
    restored = restore(params, KEY, measured, blur, scale, noise, steps=200)
    found = 2 * np.mean(restored, axis=0).ravel() - 1
    ignoring_the_prior = np.linalg.pinv(B) @ m
    error = np.linalg.norm(found - expected)
    assert error < 0.15 * np.linalg.norm(expected)
    assert error < 0.4 * np.linalg.norm(ignoring_the_prior - expected)


@pytest.mark.parametrize("seed", range(4))
def test_the_data_step_is_the_least_squares_compromise(seed):
    random = np.random.default_rng(seed)
    (blur, noise, sigma), scale, grey = random.uniform(0.3, 1.2, 3), 1 + seed % 2, seed > 1
    B, u0 = dense_damage(SHAPE, blur, scale, grey), random.normal(size=72)
    m = random.normal(size=len(B))
    precision = B.T @ B / noise**2 + np.eye(72) / sigma**2
    expected = np.linalg.solve(precision, B.T @ m / noise**2 + u0 / sigma**2)
    measured = m.reshape(1, 4 // scale, 6 // scale, -1)
    agree = separable_data_step(measured, Degradation(blur, scale, grey, noise), SHAPE)
    np.testing.assert_allclose(agree(u0.reshape(1, *SHAPE), sigma).ravel(), expected, atol=1e-3)


def test_without_noise_the_result_explains_its_input_exactly_even_under_jit(params):
    small = 0.4 + 0.2 * IMAGES[:, :2, :3, :1]
    restored = jax.jit(lambda images: restore(params, KEY, images, scale=2))(small)
    seen = np.reshape(restored, (2, -1)) @ dense_damage(SHAPE, scale=2, grey=True).T
    np.testing.assert_allclose(seen, small.reshape(2, -1), atol=1e-5)
    assert np.std(restored, axis=-1).mean() > 0.01


def test_a_grey_file_stays_grey_unless_colour_is_asked_for(params, tmp_path):
    Image.new("L", (3, 2), 102).save(grey := tmp_path / "grey.png")
    kept, coloured = (restore(params, KEY, grey, scale=2, colour=c) for c in (False, True))
    assert kept.shape == coloured.shape == (1, *SHAPE)
    assert np.ptp(kept, axis=-1).max() == 0
    assert np.ptp(coloured, axis=-1).mean() > 0.01
    np.testing.assert_allclose(kept.mean(), 0.4, atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "nothing to restore"),
        ({"blur": -1}, r"blur must be a number in \[0, 6\]"),
        ({"noise": 25}, "divide 8-bit levels by 255"),
        ({"scale": 1.5}, "scale must be a whole number"),
        ({"scale": 3}, "must divide the model's 4 by 6 pixels, as 1, 2 do"),
        ({"scale": 2, "size": (4, 6)}, r"shape \(batch, 2, 3, 3\)"),
        ({"images": 255 * IMAGES, "noise": 0.1}, r"Expected images in \[0, 1\]"),
        ({"images": np.nan * IMAGES, "noise": 0.1}, "got NaN"),
        ({"noise": 0.1, "steps": 1000}, "steps must be a whole number from 1 to 70"),
    ],
)
def test_bad_input_says_what_was_expected(params, arguments, message):
    with pytest.raises(InputError, match=message):
        restore(params, KEY, **({"images": IMAGES} | arguments))


def test_a_grey_model_cannot_colour():
    with pytest.raises(InputError, match="colour needs a model of colour pictures"):
        restore(formula_model(seed=102), KEY, IMAGES[:, :, :4, :1], colour=True)
