"""Without torch. `freeze` in tests/test_diffusers_parity.py had diffusers write `pipelines/`."""

import json
import shutil
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
import pytest
from safetensors.numpy import load_file, save_file
from support import failure, flat, tiny_config

from hdm_jax import InputError, Params, cli, export, load
from hdm_jax.checkpoints.diffusers.settings import our_config, their_settings
from hdm_jax.config import flatten, resolve
from hdm_jax.diffusion.schedules import beta_schedule
from hdm_jax.model.settings import sampler_settings
from hdm_jax.networks.norm import GroupNorm

PIPELINES = Path(__file__).parent / "pipelines"
INDEX, UNET, SCHEDULER = "model_index.json", "unet/config.json", "scheduler/scheduler_config.json"
WEIGHTS = "unet/diffusion_pytorch_model.safetensors"
EMA_STATE = {"decay": 0.9999, "min_decay": 0.0, "optimization_step": 500, "update_after_step": 0}
EMA_STATE |= {"use_ema_warmup": True, "inv_gamma": 1.0, "power": 0.75}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(PIPELINES / "modern", tmp_path / "my models" / "blüten")


@pytest.fixture(scope="module")
def legacy():
    return load(PIPELINES / "legacy")


@pytest.fixture(scope="module")
def modern():
    return load(PIPELINES / "modern")


def change(path, **settings):
    path.write_text(json.dumps(json.loads(path.read_text()) | settings))


@pytest.mark.parametrize(
    ("name", "variance", "clip"), [("legacy", "beta", True), ("modern", "posterior", False)]
)
def test_pipelines_predict_what_diffusers_does(name, variance, clip):
    params = load(PIPELINES / name)
    with np.load(PIPELINES / "expected.npz") as expected:
        actual = jax.jit(Params.denoise)(params, expected["x"], expected["n"])
        np.testing.assert_allclose(actual, expected[name], rtol=0, atol=2e-5)
    assert params.process.gain == 1
    settings = sampler_settings(params.spec, sampler="ddpm")
    assert (settings.variance, settings.clip) == (variance, clip)


def test_every_norm_takes_the_pipelines_epsilon():
    """A wrong one changes a random network's output too little to be sure of showing."""
    epsilons = set()

    def record(call, arguments, options, context):
        if isinstance(context.module, GroupNorm):
            epsilons.add(context.module.epsilon)
        return call(*arguments, **options)

    with nn.intercept_methods(record):
        load(PIPELINES / "modern")
    assert epsilons == {1e-5}


@pytest.mark.parametrize(
    ("file", "name", "value"),
    [
        (INDEX, "_class_name", "LDMPipeline"),
        (INDEX, "vqvae", ["diffusers", "VQModel"]),
        (UNET, "_class_name", "UNet2DConditionModel"),
        (UNET, "act_fn", "gelu"),
        (UNET, "add_attention", False),
        (UNET, "attention_head_dim", 3),
        (UNET, "attn_norm_num_groups", 1),
        (UNET, "block_out_channels", [4, 6]),
        (UNET, "block_out_channels", None),
        (UNET, "center_input_sample", True),
        (UNET, "down_block_types", ["AttnSkipDownBlock2D", "DownBlock2D"]),
        (UNET, "down_block_types", ["DownBlock2D"]),
        (UNET, "downsample_padding", 2),
        (UNET, "downsample_type", "resnet"),
        (UNET, "freq_shift", 0.5),
        (UNET, "from_the_future", 1),
        (UNET, "layers_per_block", [1, 2]),
        (UNET, "mid_block_scale_factor", 1.41),
        (UNET, "norm_num_groups", None),
        (UNET, "norm_num_groups", 3),
        (UNET, "num_class_embeds", 10),
        (UNET, "out_channels", 2),
        (UNET, "resnet_time_scale_shift", "scale_shift"),
        (UNET, "sample_size", None),
        (UNET, "time_embedding_dim", 32),
        (UNET, "time_embedding_type", "fourier"),
        (UNET, "up_block_types", ["AttnUpBlock2D", "UpBlock2D"]),
        (SCHEDULER, "_class_name", "ScoreSdeVeScheduler"),
        (SCHEDULER, "beta_schedule", "laplace"),
        (SCHEDULER, "clip_sample_range", 2.0),
        (SCHEDULER, "num_train_timesteps", 0),
        (SCHEDULER, "predict_epsilon", False),
        (SCHEDULER, "prediction_type", "flow_prediction"),
        (SCHEDULER, "rescale_betas_zero_snr", True),
        (SCHEDULER, "thresholding", True),
        (SCHEDULER, "timestep_type", "continuous"),
        (SCHEDULER, "use_flow_sigmas", True),
        (SCHEDULER, "trained_betas", [0.01] * 1000),
        (SCHEDULER, "variance_type", "learned_range"),
    ],
)
def test_other_settings_are_refused_by_name(folder, file, name, value):
    change(folder / file, **{name: value})
    with pytest.raises(InputError, match=f"blüten: .*{name}") as refusal:
        load(folder)
    assert len(str(refusal.value)) < len(str(folder)) + 350


def assert_same_model(params, expected):
    assert params.spec == expected.spec
    np.testing.assert_array_equal(flat(params), flat(expected))


def test_the_state_of_the_average_among_a_unets_settings_is_ignored(folder, modern):
    change(folder / UNET, **EMA_STATE)
    assert_same_model(load(folder), modern)


@pytest.mark.parametrize("name", ["DPMSolverMultistepScheduler", "DDPMScheduler"])
def test_another_scheduler_changes_nothing_of_the_model(folder, modern, name):
    solver = {"algorithm_type": "dpmsolver++", "solver_order": 2, "use_karras_sigmas": True}
    solver |= {"lambda_min_clipped": -np.inf, "variance_type": None, "use_flow_sigmas": False}
    change(folder / SCHEDULER, _class_name=name, **solver)
    change(folder / INDEX, scheduler=["diffusers", name])
    assert_same_model(load(folder), modern)


@pytest.mark.parametrize("ending", ["index", "index.fp16"])
def test_sharded_weights_are_joined(folder, modern, ending):
    tensors = load_file(folder / WEIGHTS)
    (folder / WEIGHTS).unlink()
    shards = [f"diffusion_pytorch_model-0000{n}-of-00002.safetensors" for n in (1, 2)]
    places = {name: shards[index % 2] for index, name in enumerate(tensors)}
    for shard in shards:
        save_file({k: v for k, v in tensors.items() if places[k] == shard}, folder / "unet" / shard)
    listing = folder / f"{WEIGHTS}.{ending}.json"
    listing.write_text(json.dumps({"metadata": {}, "weight_map": places}))
    assert_same_model(load(folder), modern)

    (folder / "unet" / shards[1]).unlink()
    with pytest.raises(InputError, match=f"has no unet/{shards[1]}"):
        load(folder)
    change(listing, weight_map={"conv_in.bias": "../model_index.json"})
    with pytest.raises(InputError, match="does not list the files beside it"):
        load(folder)


def test_a_training_checkpoint_opens_with_its_average_once_told_the_schedule(
    folder, modern, tmp_path
):
    checkpoint = tmp_path / "checkpoint-500"
    for name in ("unet", "unet_ema"):
        shutil.copytree(folder / "unet", checkpoint / name)
    change(checkpoint / "unet_ema" / "config.json", **EMA_STATE)
    save_file({k: 0 * v for k, v in load_file(folder / WEIGHTS).items()}, checkpoint / WEIGHTS)
    with pytest.raises(InputError, match=r"does not record its noise schedule.*`scheduler`"):
        load(checkpoint)
    with pytest.raises(InputError, match="scheduler must be a dict"):
        load(checkpoint, scheduler="cosine")
    with pytest.raises(InputError, match="Leave out scheduler"):
        load("fashion_mnist", scheduler={})

    told = load(checkpoint, scheduler={"beta_schedule": "squaredcos_cap_v2"})
    assert told.config.diffusion.schedule == "cosine"
    assert_same_model(load(checkpoint, scheduler=folder / SCHEDULER), modern)
    assert_same_model(load(checkpoint.rename(folder / checkpoint.name)), modern)


def test_weights_must_match_their_settings(folder):
    tensors = load_file(folder / WEIGHTS)
    for stored, message in [
        (tensors | {"class_embedding.weight": np.zeros(3)}, "include class_embedding.weight"),
        (tensors | {"conv_in.bias": np.zeros(3)}, r"conv_in.bias has shape \(3,\)"),
        ({k: v for k, v in tensors.items() if k != "conv_out.bias"}, "lack conv_out.bias"),
    ]:
        save_file(stored, folder / WEIGHTS)
        with pytest.raises(InputError, match=message):
            load(folder)


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        (INDEX, None, "has no model_index.json"),
        (SCHEDULER, None, f"has no {SCHEDULER}"),
        (UNET, b"{", "config.json is damaged"),
        (UNET, b"[]", "config.json is damaged"),
        (WEIGHTS, None, f"has no {WEIGHTS}"),
        (WEIGHTS, b"\x10" * 100, "safetensors is damaged"),
        (WEIGHTS, b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
)
def test_missing_and_damaged_files_are_named(folder, file, content, message):
    (folder / file).unlink()
    if content:
        (folder / file).write_bytes(content)
    with pytest.raises(InputError, match=message):
        load(folder)


def test_the_command_writes_the_files_that_diffusers_wrote(folder, tmp_path):
    change(folder / UNET, flip_sin_to_cos=False)  # The order that we write.
    out = tmp_path / "out"
    out.mkdir()
    command = ["export", f"--workdir={folder}", "--format=diffusers", f"--out={out}"]
    cli.main(command)
    np.testing.assert_equal(load_file(out / WEIGHTS), load_file(folder / WEIGHTS))
    for file in (INDEX, UNET, SCHEDULER):
        ours, theirs = (json.loads((place / file).read_text()) for place in (out, folder))
        changed = {name for name in ours if ours[name] != theirs[name]}
        assert changed <= {"_diffusers_version", "timestep_spacing"}
    assert "already exists, or is in use. Name a new" in failure(*command)


def test_a_pipeline_is_replaced_only_when_told_to(folder, legacy):
    before = (folder / WEIGHTS).read_bytes()
    with pytest.raises(InputError, match="overwrite=True"):
        export(legacy, folder, format="diffusers")
    with pytest.raises(InputError, match="is not a folder"):
        export(legacy, folder / WEIGHTS, format="diffusers", overwrite=True)
    assert (folder / WEIGHTS).read_bytes() == before
    export(legacy, folder, "float16", format="diffusers", overwrite=True)
    again = load(folder)
    assert again.spec == legacy.spec
    np.testing.assert_array_equal(flat(again), flat(legacy).astype("f2").astype("f4"), strict=True)


def test_random_settings_survive_the_round_trip():
    random = np.random.default_rng(0)
    choices = {
        "data.image_size": [8, (8, 12)],
        "data.channels": [1, 3, 4],
        "model.multipliers": [(1, 1), (1, 3, 2)],
        "model.attention_levels": [(), (0,), (0, 1)],
        "model.blocks": [1, 3],
        "model.head_size": [None, 16],
        "model.norm_epsilon": [1e-6, 1e-5],
        "model.downsample_padding": [0, 1],
        "model.frequency_shift": [0, 1],
        "diffusion.num_steps": [50, 1000],
        "diffusion.schedule": ["linear", "cosine", "scaled_linear", "sigmoid"],
        "diffusion.preconditioning": ["noise", "velocity", "image"],
        "sample.variance": ["posterior", "beta"],
        "sample.clip": [True, False],
    }
    for _ in range(20):
        fields = {name: values[random.integers(len(values))] for name, values in choices.items()}
        written = json.dumps(their_settings(resolve(fields | {"heat.K": 0})))
        assert flatten(our_config(*json.loads(written))).items() >= fields.items()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("heat.steps", 1),
        ("diffusion.preconditioning", "edm"),
        ("model.conditional", True),
        ("model.network", "transformer"),
        ("model.patch", 2),
        ("model.multipliers", (2, 2)),
        ("model.heads", 2),
        ("data.image_size", 28),
    ],
)
def test_what_diffusers_cannot_express_is_named(name, value):
    config = resolve({"heat.steps": 0, "model.attention_levels": (0,), name: value})
    with pytest.raises(InputError, match=f"cannot express this model:\n  {name} [^\n]*$"):
        their_settings(config)


def test_a_refused_export_lists_every_reason_and_writes_nothing(tmp_path):
    out = f"--out={tmp_path / 'out'}"
    message = failure("export", "--workdir=fashion_mnist", "--format=diffusers", out)
    assert "no heat" in message and "no labels" in message
    assert not list(tmp_path.iterdir())


def test_the_added_schedules():
    np.testing.assert_allclose(beta_schedule("scaled_linear", 3, 0.01, 0.09), [0.01, 0.04, 0.09])
    sigmoid = [0.1004945, 0.2, 0.2995055]  # 0.1 + 0.2/(1 + e⁶), and so on
    np.testing.assert_allclose(beta_schedule("sigmoid", 3, 0.1, 0.3), sigmoid, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"head_size": 3}, r"must divide the features .* \[8\]"),
        ({"head_size": 4, "heads": 2}, "not both"),
        ({"head_size": 4, "network": "transformer"}, "applies to the U-Net only"),
    ],
)
def test_a_head_size_that_cannot_be_followed_is_refused(model, message):
    config = tiny_config()
    config.model.update(model)
    with pytest.raises(InputError, match=message):
        resolve(config)
