"""Users' own networks, optimisers, data and callbacks. The networks are tiny, to compile fast."""

import json

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from support import LABELLED, Pixelwise, failure, flat, rows, tiny_config

import hdm_jax
from hdm_jax import InputError, checkpoints, cli, devices, export, load, train
from hdm_jax.config import override, resolve

KEY = jax.random.key(0)


class NnxPixelwise(nnx.Module):
    def __init__(self, rate=0.2):
        rngs = nnx.Rngs(0)
        self.layers = nnx.Sequential(
            nnx.Linear(1, 8, rngs=rngs), nnx.Dropout(rate, rngs=rngs), nnx.Linear(8, 1, rngs=rngs)
        )

    def __call__(self, x, n, labels=None, train=False):
        return self.layers(x + n[:, None, None, None] / 1000)


def sixteen_bit_optimiser():
    return optax.chain(optax.adam(1e-2, mu_dtype=jnp.bfloat16), optax.add_noise(1e-6, 0.5, 0))


@pytest.mark.parametrize("make", [Pixelwise, NnxPixelwise])
@pytest.mark.devices
def test_own_parts_train_sharded_resume_exactly_and_export(tmp_path, monkeypatch, make):
    monkeypatch.setattr(devices, "SMALLEST_SHARDED", 8)
    config = tiny_config(shard_weights=True)
    config.diffusion.preconditioning = "wiener"
    parts = {"data": LABELLED, "network": make(), "optimiser": sixteen_bit_optimiser()}
    unbroken = train(config, tmp_path / "unbroken", **parts)
    stopped = train(config, tmp_path / "run", **parts, callback=lambda step, *_: step == 2)
    assert checkpoints.saved_steps(tmp_path / "run") == [2]
    assert (flat(stopped) != flat(unbroken)).any()
    np.testing.assert_array_equal(flat(train(config, tmp_path / "run", **parts)), flat(unbroken))

    export(unbroken, tmp_path / "model.npz")
    for source in ("run", "model.npz"):
        loaded = load(tmp_path / source, network=make())
        np.testing.assert_array_equal(flat(loaded), flat(unbroken))
        assert loaded.spec.spectrum == unbroken.spec.spectrum
        with pytest.raises(InputError, match=f"{make.__name__}.* as network"):
            load(tmp_path / source)
    assert np.asarray(hdm_jax.sample(loaded, KEY, 2)).std() > 0


@pytest.mark.parametrize("make", [Pixelwise, NnxPixelwise])
def test_dropout_follows_the_key_and_is_off_when_sampling(make):
    network, given = (
        hdm_jax.networks.as_network(make()),
        (jnp.ones((1, 8, 8, 1)), jnp.ones(1), None),
    )
    weights = network.init(KEY, *given)
    first, again, other, off = (
        network.apply(weights, *given, key) for key in (KEY, KEY, jax.random.key(1), None)
    )
    assert (first == again).all() and (first != other).any()
    assert np.ptp(off) == 0 < np.ptp(first)


@pytest.fixture(scope="module")
def own_run(tmp_path_factory):
    workdir, seen = tmp_path_factory.mktemp("own"), []
    callbacks = [lambda step, *_: {"twice": 2 * step}, lambda *given: seen.append(given) or 7]
    params = train(tiny_config(), workdir, LABELLED, Pixelwise(), callback=callbacks)
    return workdir, params, seen


def test_callbacks_get_plain_floats_and_weights_that_last(own_run):
    workdir, params, seen = own_run
    assert [{"step": step, **metrics} for step, metrics, _ in seen] == rows(workdir)
    assert [row["twice"] for row in rows(workdir)] == [4, 8, 12]
    assert {type(value) for _, metrics, _ in seen for value in metrics.values()} == {float}
    np.testing.assert_array_equal(flat(seen[-1][2]), flat(params))
    np.testing.assert_array_equal(flat(seen[1][2]), flat(load(workdir, Pixelwise(), step=4)))


def test_a_failing_callback_loses_no_training(tmp_path):
    with pytest.raises(ZeroDivisionError):
        train(tiny_config(), tmp_path, LABELLED, Pixelwise(), callback=lambda *_: 1 / 0)
    assert checkpoints.saved_steps(tmp_path) == [2]


@pytest.mark.filterwarnings("ignore:.*was trained with")
def test_weights_that_do_not_fit_are_a_mismatch_and_never_damage(own_run, tmp_path):
    workdir, params, _ = own_run
    export(params, tmp_path / "model.npz")
    for attempt in (
        lambda: load(workdir, Pixelwise(width=4)),
        lambda: load(tmp_path / "model.npz", Pixelwise(width=4)),
        lambda: train(tiny_config(steps=8), workdir, LABELLED, Pixelwise(width=4)),
    ):
        with pytest.raises(InputError, match=r"Dense_0/kernel: stored .*8.*expected .*4") as error:
            attempt()
        assert "damage" not in str(error.value).replace(str(tmp_path), "")
    assert sorted(path.name for path in (workdir / "ckpt").glob("*/")) == ["4", "6"]


def test_a_stored_config_asks_for_the_parts_that_it_lacks(own_run):
    config = hdm_jax.load_config(own_run[0] / "config.json")
    with pytest.raises(InputError, match="Give them as data"):
        train(config, own_run[0])
    with pytest.raises(InputError, match="Give yours as network"):
        train(config, own_run[0], LABELLED)
    with pytest.raises(InputError, match=r"train\.optimiser: was 'adam', now 'custom'"):
        train(config, own_run[0], LABELLED, Pixelwise(), optax.sgd(1.0))


class Normed(nn.Module):
    @nn.compact
    def __call__(self, x, n, labels=None, train=False):
        return nn.BatchNorm(not train)(x)


class RowShort(nn.Module):
    @nn.compact
    def __call__(self, x, n, labels=None, train=False):
        return x + nn.Embed(3, 1)(labels)[:, None, None]


class Activated(Pixelwise):
    activation: object = nn.gelu


def test_a_networks_name_covers_its_functions_and_fixed_arrays():
    def with_features(value):
        module = NnxPixelwise()
        module.features = nnx.Variable(jnp.full(4, value))
        return module

    modules = Activated(), Activated(activation=nn.tanh), with_features(1.0), with_features(2.0)
    names = [hdm_jax.networks.as_network(module).name for module in (*modules, with_features(2.0))]
    assert len(set(names)) == 4 and names[3] == names[4]


class Widening(nn.Module):
    @nn.compact
    def __call__(self, x, n, labels=None, train=False):
        return nn.Dense(2)(x)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"network": Pixelwise}, "got the class Pixelwise"),
        ({"network": nn.Dense(1)}, r"takes \(x, n, labels=None, train=False\)"),
        ({"network": Normed()}, "batch_stats"),
        ({"network": Widening()}, r"\(2, 8, 8, 1\); got \(2, 8, 8, 2\)"),
        ({"network": lambda x, n, labels=None, train=False: x}, "Flax module.*got function"),
        ({"network": RowShort()}, "an embedding needs 4 rows"),
        ({"network": nnx.eval_shape(NnxPixelwise)}, "without nnx.eval_shape"),
        ({"optimiser": optax.adam}, "an optax transformation"),
        ({"optimiser": "lamb"}, "an optax transformation"),
        ({"callback": lambda step: None}, r"function of \(step, metrics, params\)"),
    ],
)
def test_unusable_parts_are_refused_before_anything_is_written(tmp_path, parts, message):
    with pytest.raises(InputError, match=message):
        train(tiny_config(), tmp_path / "run", LABELLED, **parts)
    assert not list(tmp_path.iterdir())


def test_an_array_in_a_config_gets_a_short_error():
    with pytest.raises(InputError, match="data=") as error:
        resolve({"data": {"source": np.zeros((500, 32, 32, 3))}})
    assert len(str(error.value)) < 200


def test_fields_of_ones_own_are_stored_and_set_by_flags():
    config = tiny_config()
    config.custom.update(width=8, nested={"names": ["a", "b"]})
    override(config, "custom.width", "16")
    stored = json.loads(json.dumps(resolve(config).to_dict()))
    assert resolve(stored).custom.to_dict() == {"width": 16, "nested": {"names": ("a", "b")}}
    with pytest.raises(InputError, match=r"Did you mean 'custom\.width'"):
        override(config, "custom.widht", "4")
    config.custom.network = Pixelwise()
    with pytest.raises(InputError, match=r"custom\.network is stored as JSON"):
        resolve(config)


CONFIG_FILE = """
import optax
from support import LABELLED, Pixelwise, tiny_config

def get_config():
    config = tiny_config(steps=2)
    config.custom.width = 8
    config.parts.network = lambda config: Pixelwise(config.custom.width)
    config.parts.optimiser = optax.lamb(1e-3)
    config.parts.data = LABELLED
    config.parts.callback = lambda step, metrics, params: {"mine": 1}
    return config
"""


def test_a_config_file_supplies_the_parts_to_every_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(CONFIG_FILE)
    cli.main(["--config=mine.py", "--config.custom.width=4"])
    assert rows(tmp_path / "runs" / "mine")[-1]["mine"] == 1
    assert "Pixelwise(width=4" in failure("sample", "--workdir=runs/mine")
    assert "parts.network in the --config file" in failure("sample", "--workdir=runs/mine")
    cli.main(["export", "--config=mine.py", "--out=mine.npz"])
    cli.main(["sample", "--config=mine.py", "--workdir=mine.npz", "--num=2", "--out=drawn"])
    assert (tmp_path / "drawn" / "000001.png").exists()


def test_a_study_runs_own_parts_and_refuses_other_data(tmp_path):
    study = hdm_jax.evaluation.studies.STUDIES["reconstruction"]
    first, *others = study.cells
    other = next(cell for cell in others if cell.heat != first.heat)
    options = {"seeds": 1, "num": 4, "network": Pixelwise()}

    def run(cell, data):
        one_cell = study._replace(cells=(cell,))
        return hdm_jax.run_study(one_cell, tiny_config(), tmp_path, data=data, **options)

    assert (run(first, LABELLED) / "table.md").exists()
    with pytest.raises(InputError, match="other images or labels than before"):
        run(other, (255 - LABELLED[0], LABELLED[1]))
