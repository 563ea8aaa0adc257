"""Sums and averages stay in float32, and gradient accumulation keeps its convolutions fast."""

import dataclasses
import re

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import flat, tiny_config

from hdm_jax import checkpoints, devices, load, train
from hdm_jax.checkpoints import description
from hdm_jax.config import resolve
from hdm_jax.model.building import build_spec
from hdm_jax.networks import as_network
from hdm_jax.networks.layouts import with_fast_layouts
from hdm_jax.training import init_state, starting, train_step
from hdm_jax.training.memory import batch_layout
from hdm_jax.training.plans import Plan
from hdm_jax.training.state import state_layout
from hdm_jax.training.step import CompiledStep

pytestmark = pytest.mark.devices

BATCH = {"image": np.random.default_rng(0).uniform(-1, 1, (8, 8, 8, 1)).astype(np.float32)}


class OneLayer(nn.Module):
    dtype: str = "float32"
    param_dtype: str = "float32"

    @nn.compact
    def __call__(self, x, n, labels=None, train=False):
        return nn.Conv(1, (4, 4), dtype=self.dtype, param_dtype=self.param_dtype)(x)


def spec_of(network, **train):
    config = tiny_config(**train)
    config.model.update(dtype=network.dtype, conditional=False)
    return build_spec(resolve(config), network=as_network(network))


def lowered(spec, count, plan=None):
    mesh = devices.make_mesh(count)
    layout = state_layout(spec, mesh)
    return CompiledStep(layout, mesh, plan).lower(layout, batch_layout(spec, mesh))


@pytest.mark.parametrize("plan", [Plan(1), Plan(2), Plan(2, stays_sharded=True)])
@pytest.mark.parametrize("param_dtype", ["float32", "bfloat16"])
def test_devices_sum_bfloat16_gradients_in_float32(monkeypatch, plan, param_dtype):
    monkeypatch.setattr(devices, "SMALLEST_SHARDED", 16)
    spec = spec_of(OneLayer("bfloat16", param_dtype), shard_weights=plan.stays_sharded)
    program = lowered(spec, 2, plan).as_text("hlo")
    sums = re.findall(r"= (\w+)\[([\d,]*)\]\S* (?:all-reduce|reduce-scatter)\(", program)
    assert ("f32", "2,4,1,1" if plan.stays_sharded else "4,4,1,1") in sums
    assert {dtype for dtype, _ in sums} == {"f32"}


def test_the_average_of_bfloat16_parameters_moves():
    """With the weights held at 2, the average climbs from 1 in steps that bfloat16 cannot hold."""
    spec = spec_of(OneLayer(param_dtype="bfloat16"), ema_decay=0.999)
    ones = optax.tree.ones_like(spec.weight_shapes)
    state = init_state(spec, ones, optax.set_to_zero())
    state = dataclasses.replace(state, step=jnp.int32(10**6), weights=optax.tree.add(ones, ones))
    state = jax.lax.fori_loop(0, 100, lambda _, state: train_step(state, BATCH)[0], state)
    np.testing.assert_allclose(flat(state.float32_ema), 2 - 0.999**100, rtol=1e-4)
    assert flat(state.params).dtype == jnp.bfloat16
    np.testing.assert_allclose(flat(state.params).astype(float), 2 - 0.999**100, atol=2**-8)


def test_the_float32_average_is_stored_and_a_run_without_one_resumes(tmp_path, monkeypatch):
    network, images = OneLayer(param_dtype="bfloat16"), (BATCH["image"] + 1) / 2

    def run(name, steps):
        config = tiny_config(steps=steps)
        config.model.conditional = False
        train(config, tmp_path / name, images, network)
        layout = state_layout(load(tmp_path / name, network).spec, devices.make_mesh(1))
        return checkpoints.read_latest(tmp_path / name, lambda d: starting.trees_to_read(layout, d))

    run("resumed", 2)
    resumed, unbroken = (run(name, 4).trees for name in ("resumed", "unbroken"))
    jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)

    def save_as_released(saver, step, trees, *rest, save=checkpoints.Saver.save, **options):
        del trees["training"]["float32_ema"]
        save(saver, step, trees, *rest, **options)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints.Saver, "save", save_as_released)
        patch.setattr(description, "FORMAT_VERSION", 2)
        assert "float32_ema" not in run("released", 2).trees["training"]
    continued = run("released", 4).trees["training"]
    np.testing.assert_array_equal(flat(continued["weights"]), flat(unbroken["training"]["weights"]))
    np.testing.assert_allclose(
        flat(continued["float32_ema"]), flat(unbroken["training"]["float32_ema"]), atol=1e-3
    )


def test_accumulation_on_a_cpu_has_only_convolutions_that_xla_runs_fast():
    spec = spec_of(OneLayer(), accumulate=2)
    layouts = set(re.findall(r"dim_labels=([\w>-]+)", lowered(spec, 1).compile().as_text()))
    assert layouts == {"b01f_01io->b01f"}


def test_fast_layouts_change_no_result():
    @jax.checkpoint
    def layers(x, kernel):
        x = jax.lax.conv_general_dilated(x, kernel, (2, 1), ((1, 0), (2, 1)), feature_group_count=2)
        return jax.jit(lambda x: jnp.convolve(x.ravel(), jnp.ones(2)))(x).var()

    random = np.random.default_rng(0)
    inputs = [random.normal(size=shape).astype("f4") for shape in [(3, 4, 7, 5), (6, 2, 3, 2)]]
    gradient = jax.value_and_grad(layers, (0, 1))
    found, expected = (jax.jit(each)(*inputs) for each in (with_fast_layouts(gradient), gradient))
    np.testing.assert_allclose(flat(found), flat(expected), rtol=1e-5, atol=1e-6)
