import types
import warnings

import jax
import numpy as np
import pytest
from jax._src.cudnn import fused_attention_stablehlo as jax_cudnn
from support import CLASSES, random_params, tiny_config

from hdm_jax import InputError, Params, devices, export, load, load_config, sample, train
from hdm_jax.config import resolve
from hdm_jax.model.building import build_spec
from hdm_jax.model.kernels import choose_kernels, suited_to_machine
from hdm_jax.training.memory import batch_layout
from hdm_jax.training.setup import prepare
from hdm_jax.training.state import state_layout
from hdm_jax.training.step import CompiledStep

CPU, T4, A100, B200, MI250 = None, "7.5", "8.0", "10.0", "gfx90a"


@pytest.fixture
def use(monkeypatch):
    """Gives the devices a GPU's compute capability, and lets JAX trace cuDNN as on an A100."""

    def pretend(capability):
        if capability:
            kind = type(jax.devices()[0])
            monkeypatch.setattr(kind, "compute_capability", capability, raising=False)
            versions = types.SimpleNamespace(cudnn_get_version=lambda: 91200)
            monkeypatch.setattr(jax_cudnn, "cuda_versions", versions)

    return pretend


def with_cudnn(config=None, **model):
    config = config or tiny_config()
    config.model.update({"dtype": "bfloat16", "cudnn_attention": True} | model)
    return config


def warned(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **keywords)
    return result, [str(each.message) for each in caught if each.category is UserWarning]


def kernels(config):
    return config.model.dtype, config.model.cudnn_attention


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("cudnn") / "model.npz"
    export(Params(random_params().weights, build_spec(resolve(with_cudnn()), CLASSES)), path)
    return path


@pytest.mark.parametrize(("device", "dtype"), [(CPU, "bfloat16"), (T4, "float32")])
def test_a_model_saved_with_cudnn_samples_without_it(saved, use, device, dtype):
    use(device)
    key = jax.random.key(0)
    images, messages = warned(lambda: sample(load(saved), key, 1))
    assert len(messages) == 1
    assert "cudnn_attention needs an Ampere" in messages[0]
    assert ("float32" in messages[0]) == (device == T4)
    plain = random_params(with_cudnn(dtype=dtype, cudnn_attention=False))
    np.testing.assert_array_equal(images, sample(plain, key, 1))


@pytest.mark.parametrize(
    ("device", "asked", "expected", "reason"),
    [
        (A100, {}, ("bfloat16", True), None),
        (B200, {}, ("bfloat16", True), None),
        (MI250, {}, ("bfloat16", False), "NVIDIA"),
        (A100, {"cudnn_attention": False}, ("bfloat16", False), None),
        (A100, {"dtype": "float32"}, ("float32", False), "bfloat16"),
        (CPU, {"cudnn_attention": False}, ("bfloat16", False), None),
        (T4, {"cudnn_attention": False}, ("float32", False), "Computing in float32"),
        (T4, {"cudnn_attention": False, "dtype": "float32"}, ("float32", False), None),
    ],
)
def test_load_suits_the_machine_and_takes_overrides(saved, use, device, asked, expected, reason):
    use(device)
    params, messages = warned(load, saved, **asked)
    assert kernels(params.config) == expected
    assert (
        params.spec.network.module.dtype,
        params.spec.network.module.cudnn_attention,
    ) == expected
    assert [reason in message for message in messages] == ([True] if reason else [])


@pytest.mark.parametrize("asked", [{"dtype": "float16"}, {"cudnn_attention": "yes"}])
def test_bad_overrides_are_refused(saved, asked):
    with pytest.raises(InputError, match=f"{next(iter(asked))} must be"):
        load(saved, **asked)


@pytest.mark.parametrize("name", ["cifar10", "cifar10_64", "lsun_church", "imagenet256"])
def test_the_large_configs_have_heads_too_wide_for_cudnn(use, name):
    use(A100)
    config, messages = warned(suited_to_machine, resolve(with_cudnn(load_config(name))))
    assert kernels(config) == ("bfloat16", False)
    assert len(messages) == 1
    assert "model.heads" in messages[0]


@pytest.mark.parametrize(
    ("name", "device", "earlier", "expected"),
    [
        ("imagenet256", A100, None, ("bfloat16", False)),
        ("imagenet256", T4, None, ("float32", False)),
        ("imagenet256", CPU, None, ("float32", False)),
        ("imagenet256", A100, ("float32", False), ("float32", False)),
        ("imagenet256", T4, ("bfloat16", False), ("float32", False)),
        ("imagenet256_transformer", A100, None, ("bfloat16", True)),
        ("imagenet256_transformer", A100, ("bfloat16", True), ("bfloat16", True)),
        ("imagenet256_transformer", A100, ("bfloat16", False), ("bfloat16", False)),
        ("cifar10_gpu", B200, None, ("bfloat16", True)),
        ("cifar10_gpu", MI250, None, ("bfloat16", False)),
    ],
)
def test_a_new_run_takes_what_the_card_allows_and_a_resumed_one_no_more(
    use, name, device, earlier, expected
):
    use(device)
    earlier = earlier and resolve({"model": {"dtype": earlier[0], "cudnn_attention": earlier[1]}})
    config, messages = warned(
        suited_to_machine, choose_kernels(resolve(load_config(name)), earlier)
    )
    assert (kernels(config), messages) == (expected, [])


def test_a_run_is_prepared_with_the_cards_kernels(use):
    use(A100)
    spec, _ = prepare(with_cudnn(dtype="auto", cudnn_attention="auto"))
    assert kernels(spec.config) == ("bfloat16", True)


@pytest.mark.parametrize("network", ["unet", "transformer"])
@pytest.mark.parametrize("features", [8, 12, 128, 136])
def test_heads_keep_cudnn_exactly_when_jax_accepts_them(use, network, features):
    use(A100)
    config = with_cudnn(network=network, channels=2 * features, heads=2, blocks=1)
    kept = warned(suited_to_machine, resolve(config))[0].model.cudnn_attention
    if kept:
        assert random_params(config).weights
    else:
        with pytest.raises(NotImplementedError, match="head dim"):
            random_params(config)


@pytest.mark.parametrize(("network", "accumulate"), [("unet", 1), ("transformer", 2)])
@pytest.mark.devices
def test_a_step_with_cudnn_lowers_for_cuda(use, network, accumulate):
    use(A100)
    config = with_cudnn(tiny_config(accumulate=accumulate), network=network, remat=True, blocks=1)
    spec, mesh = random_params(config).spec, devices.make_mesh(accumulate)
    layout = state_layout(spec, mesh)
    traced = CompiledStep(layout, mesh).trace(layout, batch_layout(spec, mesh))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "__cudnn$fmhaSoftmaxBackward" in text


def test_training_falls_back_with_one_warning(use, trained, tmp_path):
    use(T4)
    params, messages = warned(train, with_cudnn(tiny_config(sample_every=4)), tmp_path)
    assert len(messages) == 1
    assert kernels(params.config) == ("float32", False)
    jax.tree.map(np.testing.assert_array_equal, params.weights, trained[1].weights)
