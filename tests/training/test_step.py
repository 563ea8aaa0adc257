import dataclasses
from unittest import mock

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from support import flat, random_params, tiny_config

from benchmarks.speed.cuda.programs import COLLECTIVES, operations
from hdm_jax import devices, sample
from hdm_jax.config import resolve
from hdm_jax.training import init_state, train_step
from hdm_jax.training.plans import Plan, fit_to_devices
from hdm_jax.training.state import make_optimiser, shardings, state_layout
from hdm_jax.training.step import CompiledStep

pytestmark = pytest.mark.devices

RANDOM = np.random.default_rng(0)
BATCH = {
    "image": RANDOM.uniform(-1, 1, (16, 8, 8, 1)).astype(np.float32),
    "label": RANDOM.integers(0, 3, 16, np.int32),
}


def new_state(config=None):
    params = random_params(config)
    return jax.device_get(jax.jit(init_state, static_argnums=0)(params.spec, params.weights))


def step_on(count, plan=None, **train):
    return compiled_step_on(count, plan, **train)[0]


def compiled_step_on(count, plan=None, **train):
    state, mesh = new_state(tiny_config(**train)), devices.make_mesh(count)
    layout = state_layout(state.spec, mesh)
    state = jax.device_put(state, shardings(layout))
    step = CompiledStep(layout, mesh, plan)
    compiled, result = step.lower(state, BATCH).compile(), step(state, BATCH)
    assert all(leaf.is_deleted() for leaf in jax.tree.leaves(state)), "the state must be donated"
    return result, compiled.as_text()


def collectives(hlo):
    """The kinds in the whole program, and those in its loops or in anything that they call."""
    found = [each for each in operations(hlo) if each.kind in COLLECTIVES]
    return {each.kind for each in found}, {each.kind for each in found if each.in_loop}


def assert_same_update(result, reference):
    (state, metrics), (expected, expected_metrics) = result, reference
    np.testing.assert_allclose(flat(metrics), flat(expected_metrics), rtol=1e-5)
    gradient, expected_gradient = (flat(s.optimiser[1][0].mu) for s in (state, expected))
    np.testing.assert_allclose(gradient, expected_gradient, atol=1e-6 * abs(gradient).max())
    # Adam divides by the gradient's size, so a gradient of pure rounding error has no fixed update.
    is_real = abs(gradient) > 1e-7
    assert is_real.mean() > 0.5
    for name in ("weights", "ema"):
        actual, wanted = (flat(getattr(s, name))[is_real] for s in (state, expected))
        np.testing.assert_allclose(actual, wanted, atol=1e-6)


@pytest.fixture(scope="module")
def reference():
    return step_on(1)


def test_eight_devices_give_the_same_update(reference):
    assert_same_update(step_on(8), reference)


@pytest.mark.parametrize("shard_weights", [False, True])
def test_accumulation_gives_the_same_update_and_communicates_once(
    reference, monkeypatch, shard_weights
):
    monkeypatch.setattr(devices, "SMALLEST_SHARDED", 64)
    result, hlo = compiled_step_on(2, accumulate=4, shard_weights=shard_weights)
    assert_same_update(result, reference)
    anywhere, in_loops = collectives(hlo)
    assert "all-reduce" in anywhere
    assert ("all-gather" in anywhere) == shard_weights
    assert not in_loops


def test_the_smallest_plan_gives_the_same_update(reference, monkeypatch):
    monkeypatch.setattr(devices, "SMALLEST_SHARDED", 64)
    plan = Plan(passes=4, remat=True, stays_sharded=True)
    result, hlo = compiled_step_on(2, plan, shard_weights=True)
    assert_same_update(result, reference)
    assert {"all-gather", "reduce-scatter"} <= collectives(hlo)[1]
    assert "rematted_computation" in hlo
    assert result[0].spec.config.model.remat is False


@pytest.mark.parametrize(
    ("batch", "asked", "limit", "count", "parts"),
    [
        (64, 1, 1, 1, 64),
        (64, 1, 2, 8, 4),
        (64, 1, 2, 64, 1),
        (64, 1, 3, 8, 4),
        (64, 8, 4, 8, 8),
        (64, 1, 2, 3, 16),
        (6, 3, 5, 1, 3),
        (1, 1, 2, 8, 1),
        (64, 2, None, 1, 2),
    ],
)
def test_accumulation_rises_to_fit_the_devices(batch, asked, limit, count, parts):
    config = resolve(tiny_config(batch_size=batch, accumulate=asked, device_batch=limit))
    assert fit_to_devices(config, count).train.accumulate == parts


def test_sharded_weights_give_the_same_update(reference, monkeypatch):
    monkeypatch.setattr(devices, "SMALLEST_SHARDED", 64)
    state, metrics = step_on(8, shard_weights=True)
    assert_same_update((state, metrics), reference)
    held = sum(leaf.addressable_shards[0].data.size for leaf in jax.tree.leaves(state))
    assert held < flat(state).size / 6


def test_pmap_gives_the_same_update(reference):
    shares = jax.tree.map(lambda x: x.reshape(8, 2, *x.shape[1:]), BATCH)
    step = jax.pmap(lambda state, batch: train_step(state, batch, "d"), "d", in_axes=(None, 0))
    last_device = jax.tree.map(lambda x: np.asarray(x)[7], step(new_state(), shares))
    assert_same_update(last_device, reference)


def test_the_average_warms_up_and_then_keeps_its_decay():
    step = jax.jit(train_step)
    for number, decay in [(0, 0.1), (10, 0.55), (1_000_000, 0.999)]:
        before = new_state()
        before = dataclasses.replace(
            before, step=np.int32(number), ema=jax.tree.map(np.ones_like, before.ema)
        )
        after, _ = step(before, BATCH)
        expected = decay + (1 - decay) * flat(after.weights)
        np.testing.assert_allclose(flat(after.ema), expected, atol=1e-6)


def test_each_step_draws_new_noise(reference):
    _, metrics = jax.jit(train_step)(dataclasses.replace(new_state(), step=np.int32(1)), BATCH)
    assert abs(metrics.compute()["loss"] - reference[1].compute()["loss"]) > 1e-3


def test_the_optimiser_clips_and_warms_up():
    optimiser = make_optimiser(tiny_config(warmup_steps=4, learning_rate=0.1).train)
    state, moves = optimiser.init(jnp.zeros(2)), []
    for size in (1, 1000, 1, 1000, 1):
        update, state = optimiser.update(size * jnp.array([3.0, -4.0]), state)
        moves.append(update[1])
    np.testing.assert_allclose(moves, [0.025, 0.05, 0.075, 0.1, 0.1], rtol=1e-4)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_steps_lower_for_accelerators(platform, dtype):
    config = tiny_config(accumulate=2, loss="elbo")
    config.model.update(multipliers=(1, 2), dtype=dtype, remat=True)
    params, mesh = random_params(config), devices.make_mesh()
    layout = state_layout(params.spec, mesh)
    for function, arguments in [
        (CompiledStep(layout, mesh), (layout, BATCH)),
        (jax.jit(sample), (params, jax.random.key(0))),
    ]:
        lowered = function.trace(*arguments).lower(lowering_platforms=(platform,))
        lines = lowered.as_text().splitlines()
        heat = [line for line in lines if "dot_general" in line and "HIGHEST" in line]
        assert heat
        assert not any("bf16" in line for line in heat)
        convolutions = [line for line in lines if "stablehlo.convolution" in line]
        assert {"bf16" in line for line in convolutions} == {dtype == "bfloat16"}


def test_another_heat_and_seed_compile_nothing_and_take_their_own_step():
    def state_of(**changes):
        config = tiny_config(noise_levels="lognormal")
        config.diffusion.preconditioning = "edm"
        config.update(changes)
        return new_state(config)

    def compiled(state):
        return CompiledStep(state_layout(state.spec, mesh), mesh)(state, BATCH)

    mesh, heat = devices.make_mesh(1), {"K": 0.05, "steps": 2.0, "boundary": "dirichlet"}
    other = state_of(seed=7, heat=heat, train={"noise_mean": 0.5})
    first = compiled(state_of())
    with mock.patch("hdm_jax.training.step.train_step", side_effect=AssertionError("traced again")):
        second = compiled(other)
    assert second[0].spec.config.seed == 7
    assert first[1].compute()["loss"] != second[1].compute()["loss"]
    assert_same_update(second, jax.jit(train_step)(other, BATCH))
