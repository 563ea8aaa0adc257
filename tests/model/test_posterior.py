import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_models import linear_model, smooth_noise, weather

from hdm_jax import InputError
from hdm_jax.diffusion.degradation import Degradation
from hdm_jax.model.posterior import fill_fields, restore_fields

KEY = jax.random.key(0)
NOISE, OTHER = smooth_noise(400), smooth_noise(400, 1)
WEATHER = weather(t2m=(280 + 2 * NOISE, "K"), vorticity=(1e-5 * OTHER, "s-1"))
RAIN = weather(rain=(np.expm1(np.maximum(NOISE - 0.5, 0)), "mm"))
DEVIATIONS = np.array([2, 1e-5])


def as_array(fields):
    return fields.to_array().transpose(..., "variable").values


def block_means(fields, scale):
    blocks = weather(**{f"c{c}": (np.asarray(fields)[..., c], "") for c in range(fields.shape[3])})
    return as_array(blocks.coarsen(latitude=scale, longitude=scale, boundary="pad").mean())


@pytest.fixture(scope="module")
def params():
    return linear_model(WEATHER)


def test_one_known_cell_moves_its_neighbours_also_under_jit(params):
    fields = np.full((200, 5, 7, 2), np.nan, np.float32)
    fields[:, 2, 3, 0] = 285
    filled = fill_fields(params, KEY, {}, fields)
    assert (filled[:, 2, 3, 0] == 285).all()
    assert filled[:, 2, 4, 0].mean() == pytest.approx(280 + 5 * np.exp(-1 / 3), abs=0.5)
    compiled = jax.jit(lambda params, fields: fill_fields(params, KEY, {}, fields))
    assert (abs(compiled(params, fields[:2]) - filled[:2]) < 0.01 * DEVIATIONS).all()


def test_a_grid_that_the_scale_does_not_divide_is_downscaled(params):
    coarse = block_means(as_array(WEATHER)[:4], 2)
    fine = restore_fields(params, KEY, {}, coarse, Degradation(0.0, 2), 0.0)
    assert fine.shape == (4, 5, 7, 2)
    assert (abs(block_means(fine, 2) - coarse) < 2e-3 * DEVIATIONS).all()
    with pytest.raises(InputError, match="3 by 4 cells"):
        restore_fields(params, KEY, {}, coarse[:, :2], Degradation(0.0, 2), 0.0)


def test_downscaled_rain_keeps_its_bound_its_dry_blocks_and_its_block_means():
    coarse = block_means(as_array(RAIN)[:100], 2)
    fine = restore_fields(linear_model(RAIN), KEY, {}, coarse, Degradation(0.0, 2), 0.0)
    assert fine.min() == 0
    np.testing.assert_array_equal(block_means(fine, 2) == 0, coarse == 0)
    assert abs(block_means(fine, 2) - coarse).mean() < 1e-3 * coarse.mean()


def test_a_complex_operator_is_met_in_each_variables_units(params):
    def operator(fields):
        return jnp.fft.fft2(fields, axes=(1, 2))[:, :2, :3]

    measured = np.array(operator(as_array(WEATHER)[:2]))
    measured[:, 1, 1] = np.nan
    fields = restore_fields(params, KEY, {}, measured, operator, np.zeros(2))
    errors = abs(np.asarray(operator(fields)) - measured) / DEVIATIONS
    assert np.nanmax(errors) < 0.05
    assert abs(operator(fields)[:, 1, 1, 0].imag).min() > 0.05
