import jax
import numpy as np
import optax
import pytest
from support import flat

from hdm_jax import devices
from hdm_jax.training.muon import muon

SHAPES = {
    **{f"conv{i}": (3, 3, 4, 8) for i in range(3)},
    **{f"query{i}": (8, 16) for i in range(2)},
    "bias": (8,),
    "output": (3, 3, 4, 8),
}
RANDOM = np.random.default_rng(0)
WEIGHTS, *GRADIENTS = (
    {name: RANDOM.normal(size=shape).astype("f4") for name, shape in SHAPES.items()}
    for _ in range(3)
)
RATE = optax.linear_schedule(0.1, 0.2, 2)


def two_steps(optimiser):
    state, update = optimiser.init(WEIGHTS), jax.jit(optimiser.update)
    for gradient in GRADIENTS:
        updates, state = update(gradient, jax.device_get(state), WEIGHTS)
    return updates, state


@pytest.fixture(scope="module")
def released():
    """The optimiser of release 0.2."""
    axes = {"conv": ((0, 1, 2), 3), "query": (0, 1)}
    matrices = {name: axes.get(name[:-1]) for name in SHAPES}
    numbers = {k: v and optax.contrib.MuonDimensionNumbers(*v) for k, v in matrices.items()}
    settings = {"weight_decay": 0.1, "adam_b2": 0.99, "consistent_rms": 0.2}
    return two_steps(optax.contrib.muon(RATE, muon_weight_dimension_numbers=numbers, **settings))


def test_a_cpu_gets_optaxs_muon_to_the_bit(released):
    jax.tree.map(np.testing.assert_array_equal, two_steps(muon(RATE, 0.99, 0.1)), released)


@pytest.mark.parametrize("count", [None, 2])
@pytest.mark.devices
def test_a_gpu_gets_the_same_update_and_state_from_one_loop_for_each_shape(
    released, monkeypatch, count
):
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        stacked = muon(RATE, 0.99, 0.1, count and devices.make_mesh(count))
    found = two_steps(stacked)
    assert jax.tree.structure(found) == jax.tree.structure(released)
    np.testing.assert_allclose(flat(found), flat(released), atol=1e-5)
    # Some versions of optax unroll their loops, but only once the program is lowered.
    program = str(jax.make_jaxpr(stacked.update)(WEIGHTS, stacked.init(WEIGHTS), WEIGHTS))
    assert program.count("scan[") + program.count("while[") == 2
