import json
import logging
import math

import flax.linen as nn
import jax
import numpy as np
import optax
import pytest
from support import flat, rows, tiny_config

from hdm_jax import InputError, devices, load, load_config, train
from hdm_jax.config import resolve
from hdm_jax.config.parts import Parts
from hdm_jax.errors import on_command_line
from hdm_jax.model.building import build_spec
from hdm_jax.networks import as_network
from hdm_jax.training import memory, previews, validation
from hdm_jax.training.memory import GIB, USABLE, largest_fitting, plan_previews, plan_step
from hdm_jax.training.plans import Plan, usual_plan
from hdm_jax.training.setup import prepare_run
from hdm_jax.training.state import state_layout

pytestmark = pytest.mark.devices


class Wide(nn.Module):
    """Quick to compile, with activations that outweigh everything else."""

    @nn.compact
    def __call__(self, x, n, labels=None, train=False):
        return nn.Dense(x.shape[-1])(nn.tanh(nn.Dense(256)(x)))


@pytest.fixture
def report(monkeypatch, caplog):
    """Makes each device report a limit in GiB, or the first devices one each."""
    monkeypatch.setattr(logging.getLogger("hdm_jax"), "propagate", True)
    caplog.set_level(logging.INFO, "hdm_jax")

    def limits(*sizes, in_use=0):
        def stats(device):
            return {
                "bytes_limit": sizes[device.id % len(sizes)] * GIB,
                "bytes_in_use": in_use * GIB,
            }

        monkeypatch.setattr(type(jax.devices()[0]), "memory_stats", stats)

    return limits


@pytest.fixture
def trials(monkeypatch):
    """Stands in for the compiler, with steps of about imagenet256's size, and lists its plans."""
    asked = []

    def step_memory(layout, mesh, plan):
        asked.append(plan)
        size = 64 // mesh.size // plan.passes
        return (4 if plan.stays_sharded else 8.4) + size * (0.9 if plan.remat else 4.6)

    monkeypatch.setattr(memory, "step_memory", step_memory)
    return asked


def automatic(remat="auto", **train):
    config = tiny_config(**{"batch_size": 64, "device_batch": "auto"} | train)
    config.model.remat = remat
    return config


def planned(config, count=1, network=None):
    spec = build_spec(resolve(config), network=network and as_network(network))
    mesh = devices.make_mesh(count)
    return plan_step(state_layout(spec, mesh), mesh)


@pytest.mark.parametrize(
    ("limit", "size", "remat"), [(11, 1, True), (16, 1, False), (40, 4, False), (80, 8, False)]
)
def test_a_card_gets_the_most_that_fits(report, trials, caplog, limit, size, remat):
    report(limit)
    assert planned(automatic()) == Plan(64 // size, remat)
    assert len(set(trials)) == len(trials)
    assert (
        f"takes {size} of its 64 images at once{', recomputes' if remat else ', and'}"
        in caplog.text
    )


@pytest.mark.parametrize(
    ("name", "size"),
    [("imagenet256", 1), ("lsun_church", 2), ("lsun_bridge", 2), ("cifar10_64", 32)],
)
def test_without_a_limit_the_large_configs_keep_their_released_batches(name, size):
    config = resolve(load_config(name))
    assert config.train.device_batch == config.model.remat == "auto"
    for count in (1, 2):
        assert usual_plan(config, count) == Plan(config.train.batch_size // count // size)


def test_a_cpu_compiles_no_trials(trials):
    assert planned(automatic(accumulate=2)) == Plan(2)
    assert not trials


@pytest.mark.parametrize(
    ("settings", "plan"),
    [
        ({"device_batch": 16}, Plan(4, remat=True)),
        ({"device_batch": 3}, Plan(32)),
        ({"remat": True}, Plan(4, remat=True)),
        ({"accumulate": 32}, Plan(32)),
        ({"device_batch": None, "accumulate": 8}, Plan(8, remat=True)),
    ],
)
def test_what_the_user_set_is_kept(report, trials, settings, plan):
    report(40)
    assert planned(automatic(**settings)) == plan


def test_with_nothing_left_open_nothing_is_tried(report, trials):
    report(11)
    assert planned(automatic(remat=False, device_batch=32)) == Plan(2)
    assert not trials


def test_the_smallest_device_and_other_arrays_count(report, trials):
    report(80, 40)
    assert planned(automatic(), count=2) == Plan(8)
    report(80, in_use=40)
    assert planned(automatic()) == Plan(16)


def test_hosts_agree_on_the_smallest_limit_and_the_largest_need(report, monkeypatch):
    report(80)
    monkeypatch.setattr(devices, "from_every_host", lambda value: np.array([value, 16]))
    monkeypatch.setattr(memory, "analysis", lambda *_: None)
    assert memory.memory_limit(devices.make_mesh(), 0) == memory.step_memory(None, None, None) == 16


@pytest.mark.parametrize(("limit", "stays_sharded"), [(16, False), (11, True)])
def test_weights_stay_sharded_only_if_they_must(report, trials, limit, stays_sharded):
    report(limit)
    config = automatic(remat=False, device_batch=1, shard_weights=True)
    assert planned(config, count=8) == Plan(8, stays_sharded=stays_sharded)


@pytest.mark.parametrize(
    ("settings", "count", "network", "advised"),
    [
        ({}, 1, None, {"model.dtype", "model.channels"}),
        ({"remat": False}, 1, None, {"model.remat", "model.dtype", "model.channels"}),
        ({"device_batch": 2}, 1, None, {"train.device_batch", "model.dtype", "model.channels"}),
        ({}, 2, Wide(), {"train.shard_weights"}),
    ],
)
def test_if_nothing_fits_the_advice_is_untried(report, trials, settings, count, network, advised):
    report(8)
    fields = {"model.remat", "model.dtype", "model.channels"}
    fields |= {"train.device_batch", "train.shard_weights"}
    with (
        on_command_line([f"config.{field}" for field in fields]),
        pytest.raises(InputError, match=r"A device has 8\.0 GiB") as refused,
    ):
        planned(automatic(**settings), count, network)
    assert {field for field in fields if f"--config.{field}" in str(refused.value)} == advised
    assert not (network and any(plan.remat for plan in trials))


def test_a_state_that_cannot_fit_is_refused_without_compiling(report, trials):
    report(1e-5)
    with pytest.raises(InputError, match="state alone need") as refused:
        planned(automatic(remat=False))
    assert "model.remat" not in str(refused.value)
    assert not trials


def test_a_step_that_fits_without_headroom_is_tried_with_a_warning(report, trials, caplog):
    report(9.5)
    assert planned(automatic()) == Plan(64, remat=True)
    assert "If it runs out" in caplog.text


def test_a_silent_compiler_leaves_the_usual_plan(report, monkeypatch, caplog):
    report(80)
    monkeypatch.setattr(memory, "analysis", lambda *_: None)
    config = automatic()
    config.data.image_size = 512
    assert planned(config) == usual_plan(resolve(config), 1) != Plan(1)
    assert "does not say" in caplog.text


@pytest.mark.parametrize("status", ["RESOURCE_EXHAUSTED", "INTERNAL"])
def test_a_compiler_may_run_out_of_memory(report, monkeypatch, status):
    def analysis(*_):
        raise jax.errors.JaxRuntimeError(f"{status}: no")

    report(16)
    monkeypatch.setattr(memory, "analysis", analysis)
    with pytest.raises(jax.errors.JaxRuntimeError if status == "INTERNAL" else InputError):
        planned(automatic())


def test_the_search_matches_trying_everything_in_a_few_trials():
    random = np.random.default_rng(0)
    for _ in range(500):
        share, tried = random.choice([1, 7, 64, 96, 1024]), []
        sizes = [size for size in range(1, share + 1) if share % size == 0]
        fixed, slope, room = (
            random.uniform(0, 8),
            10 ** random.uniform(-2, 1),
            random.uniform(5, 80),
        )

        def need(size, fixed=fixed, slope=slope, tried=tried):
            tried.append(size)
            return fixed + slope * size

        found = largest_fitting(sizes, need, room, fixed, guess=10 ** random.uniform(-1, 3))
        assert len(tried) <= 2
        assert found == max((size for size in sizes if need(size) <= room), default=None)
        # A wrong intercept, or a compiler that refuses, may cost trials but never gives too much.
        found = largest_fitting(sizes, lambda s: need(s) if s < 50 else math.inf, room, 4, 1000)
        assert need(found) <= room and found < 50 if found else need(1) > room


def test_the_choice_is_made_at_each_launch_and_never_stored(report, monkeypatch, caplog, tmp_path):
    """With the real compiler, and a network and an optimiser of the user's."""
    config, own = (
        automatic(batch_size=32, steps=2),
        {"network": Wide(), "optimiser": optax.sgd(0.1)},
    )
    needs, measure = {}, memory.step_memory
    monkeypatch.setattr(
        memory, "step_memory", lambda *given: needs.setdefault(given[2].passes, measure(*given))
    )
    report(80)
    with jax.log_compiles():
        whole = train(config, tmp_path / "large", **own)
    assert "takes 4 of its 4 images" in caplog.text
    assert caplog.text.count("Compiling jit(planned_step)") == 1

    small = needs[1] * 0.8 / USABLE
    report(small)
    config.train.steps = 1
    train(config, tmp_path / "moved", **own)
    assert "takes 2 of its 4 images" in caplog.text
    assert needs[2] <= USABLE * small

    caplog.clear()
    report(80)
    stored = json.loads((tmp_path / "moved" / "config.json").read_text())
    assert stored["train"]["device_batch"] == stored["model"]["remat"] == "auto"
    stored["train"]["steps"] = 2
    train(stored, tmp_path / "moved", **own)
    assert "takes 4 of its 4 images" in caplog.text
    moved = load(tmp_path / "moved", Wide())
    assert moved.config == whole.config
    np.testing.assert_allclose(flat(moved), flat(whole), atol=1e-6)


@pytest.mark.parametrize(
    ("limit", "count", "train", "size"),
    [
        (80, 1, {"sample_every": 1}, 4),
        (80, 2, {"sample_every": 1}, 4),
        (10.5, 1, {"sample_every": 1}, 3),
        (10.5, 2, {"validate_every": 1}, 6),
        (6, 2, {"sample_every": 1}, 2),
        (80, 1, {}, None),
        (0, 1, {"sample_every": 1}, None),
    ],
)
def test_grids_and_validation_get_the_most_that_fits(
    report, monkeypatch, caplog, limit, count, train, size
):
    report(limit)
    monkeypatch.setattr(memory, "sampler_memory", lambda spec, mesh, size: 5.6 + 1.15 * size)
    config, mesh = tiny_config(**train), devices.make_mesh(count)
    config.data.held_out = 100
    spec = build_spec(resolve(config), network=as_network(Wide()))
    assert plan_previews(spec, state_layout(spec, mesh), mesh) == size
    assert ("may be skipped" in caplog.text) == (limit == 6)


def test_a_run_draws_and_validates_in_the_batches_that_fit(report, monkeypatch, tmp_path):
    """With the real compiler, and a limit that leaves room for 4 images a device and not for 5."""
    config = tiny_config(steps=1, sample_every=1, grid_images=64, validate_every=1)
    config.data.held_out, config.model.conditional, sizes = 64, False, []
    spec, mesh = prepare_run(config, Parts(network=Wide())).spec, devices.make_mesh()
    layout = state_layout(spec, mesh)
    report(np.mean([memory.preview_memory(spec, layout, mesh, n) for n in (4, 5)]) / USABLE)

    def recording(function):
        def call(*arguments, **options):
            sizes.append(options["batch_size"])
            return function(*arguments, **options)

        return call

    monkeypatch.setattr(previews, "sample", recording(previews.sample))
    monkeypatch.setattr(validation, "in_batches", recording(validation.in_batches))
    train(config, tmp_path, network=Wide())
    assert sizes == [32, 32, 32]
    assert "held_out_loss" in rows(tmp_path)[-1] and list(tmp_path.rglob("samples/*.png"))
