import numpy as np
import pytest
from scipy import fft

from benchmarks.experiments.cats import HEATS, matched_mean
from hdm_jax import load_config
from hdm_jax.config import resolve
from hdm_jax.diffusion.spectrum import Spectrum
from hdm_jax.diffusion.stencil import dense_heat
from hdm_jax.model.building import build_spec

SIDE = 8
WAVENUMBERS = np.hypot(*np.indices((SIDE, SIDE)))
POWER = 4 / (1 + WAVENUMBERS) ** 2


def stage(setting):
    config = load_config("cifar10_fast")
    config.data.update(image_size=SIDE, channels=1)
    config.heat.update(HEATS[setting], boundary="neumann_cell")
    config.train.noise_mean = -0.6
    spectrum = Spectrum(np.zeros((SIDE, SIDE, 1)), np.eye(1), POWER[None])
    return build_spec(resolve(config), spectrum=spectrum)


def dense_error(spec, log_sigma):
    """Returns the mean posterior variance of a pixel, given u₀ + σA⁻ᵀe."""
    heat = spec.config.heat
    values, vectors = np.linalg.eigh(dense_heat((SIDE, SIDE), heat.K, heat.theta, heat.boundary).A)
    noise_precision = (vectors * values ** (2 * heat.steps)) @ vectors.T / np.exp(2 * log_sigma)
    cosines = np.kron(*[fft.dct(np.eye(SIDE), norm="ortho", axis=0)] * 2)
    precision = cosines.T @ (cosines / POWER.reshape(-1, 1)) + noise_precision
    return np.linalg.inv(precision).diagonal().mean()


@pytest.mark.parametrize("setting", ["ddpm", "strong"])
def test_matched_levels_are_equally_hard_for_a_linear_filter(setting):
    own, usual = stage(setting), stage("heat")
    wanted = pytest.approx(dense_error(usual, -0.6), rel=0.01)
    assert dense_error(own, matched_mean(own, usual)) == wanted
    assert dense_error(own, -0.6) != wanted
