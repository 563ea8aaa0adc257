import jax
import numpy as np
from oracles import times

from hdm_jax import (
    apply_heat,
    dense_heat,
    heat_operator,
    heat_process,
    random_operator,
    reverse_step,
)

SHAPE = (6, 9)


def matrix(op, power=1):
    pixels = np.prod(SHAPE)
    images = jax.jit(apply_heat)(op, np.eye(pixels).reshape(pixels, *SHAPE, 1), power)
    return np.asarray(images, np.float64).reshape(pixels, pixels).T


def test_it_has_the_eigenvalues_of_A_in_an_orthogonal_basis():
    op = random_operator(heat_operator(SHAPE))
    R, expected = matrix(op), np.sort(np.linalg.eigvals(dense_heat(SHAPE).A).real)
    np.testing.assert_allclose(R, R.T, atol=1e-6)
    np.testing.assert_allclose(np.linalg.eigvalsh(R), expected, atol=1e-5)
    np.testing.assert_allclose(matrix(op, 0.5) @ matrix(op, 0.5), R, atol=1e-5)


def test_it_knows_neither_neighbours_nor_rows():
    R = np.mean(
        [np.abs(matrix(random_operator(heat_operator(SHAPE), s))) for s in range(20)], axis=0
    )
    places = np.array(list(np.ndindex(SHAPE)))
    apart = np.abs(places[:, None] - places)
    neighbours, unrelated = R[apart.sum(axis=2) == 1], R[apart.min(axis=2) > 1]
    np.testing.assert_allclose(neighbours.mean(), unrelated.mean(), rtol=0.15)


def test_a_seed_gives_the_basis_that_stored_models_were_trained_with():
    np.testing.assert_allclose(
        matrix(random_operator(heat_operator(SHAPE), 3))[0, :3],
        [0.646907, 0.056624, -0.01262],
        atol=1e-5,
    )


def test_the_reverse_step_uses_it():
    process = heat_process(random_operator(heat_operator(SHAPE)), 2, 1, None, 0.19, 0.19)
    u = np.random.default_rng(0).normal(size=(2, *SHAPE, 3))
    expected = times(matrix(process.H, -1), u) / 0.9
    np.testing.assert_allclose(reverse_step(process, u, 2, 0 * u, 0 * u), expected, atol=1e-4)
