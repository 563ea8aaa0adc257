"""Optional: without heat, against diffusers. Runs when the `[parity]` extra is installed."""

import json
import re
import shutil
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, flat, random_params, random_weights

from hdm_jax import Params, export, generate, heat_operator, heat_process, load, load_config
from hdm_jax.checkpoints.diffusers.weights import to_tensors
from hdm_jax.diffusion.arrays import image_keys, image_noise
from hdm_jax.diffusion.schedules import beta_schedule
from hdm_jax.diffusion.spacing import sampling_steps

torch = pytest.importorskip("torch")
diffusers = pytest.importorskip("diffusers")

KEY, SHAPE = jax.random.key(0), (2, 4, 6, 3)
PROCESS = heat_process(heat_operator((4, 6), K=0))


def denoiser(u_n, n):
    return PROCESS.level(n).noise * (u_n - 0.3 * PROCESS.level(n).signal * jnp.sin(2 * u_n))


def tensor(array):
    return torch.tensor(np.asarray(array))


@pytest.mark.parametrize(
    ("sampler", "steps", "options"),
    [
        ("ddpm", 1000, {"clip": True}),
        ("ddpm", 25, {"clip": False}),
        ("ddpm", 25, {"clip": True, "variance": "beta"}),
        ("ddim", 25, {"clip": False, "spacing": "uniform"}),
        ("ddim", 25, {"clip": True, "spacing": "uniform", "eta": 0.6}),
        ("dpm++", 20, {"clip": False}),
        ("dpm++", 10, {"clip": False, "spacing": "logsnr"}),
    ],
)
def test_samplers_agree_with_the_schedulers(sampler, steps, options, monkeypatch):
    options = {"spacing": "quadratic"} | options
    timesteps = (sampling_steps(PROCESS, steps, options["spacing"]) - 1).tolist()
    extra = {}
    if sampler == "ddim":
        scheduler = diffusers.DDIMScheduler(
            clip_sample=options["clip"], timestep_spacing="trailing"
        )
        scheduler.set_timesteps(steps)
        extra = {"eta": options.get("eta", 0), "use_clipped_model_output": True}
    else:
        variance = "fixed_large" if "variance" in options else "fixed_small"
        scheduler = (
            diffusers.DDPMScheduler(clip_sample=options["clip"], variance_type=variance)
            if sampler == "ddpm"
            else diffusers.DPMSolverMultistepScheduler()
        )
        scheduler.set_timesteps(timesteps=timesteps)
    assert scheduler.timesteps.tolist() == timesteps

    keys = image_keys(KEY, jnp.arange(2))
    x = tensor(image_noise(keys, 0, SHAPE[1:]))
    for t in scheduler.timesteps:
        n = int(t) + 1
        # Our last step returns the mean, wherever it starts.
        z = tensor(image_noise(keys, n, SHAPE[1:])) * (t != timesteps[-1])
        monkeypatch.setattr(f"{type(scheduler).__module__}.randn_tensor", lambda *_, z=z, **__: z)
        x = scheduler.step(tensor(denoiser(x.numpy(), n)), t, x, **extra).prev_sample
    ours = generate(PROCESS, denoiser, KEY, SHAPE, sampler, steps, **options)
    np.testing.assert_allclose(ours, x, atol=5e-4)


def test_the_benchmarked_networks_compute_the_same_function():
    from benchmarks.speed.peer import twin_network
    from benchmarks.workloads import make_spec

    spec = make_spec("cifar10", model={"channels": 64, "multipliers": (1, 2)})
    weights, twin = random_weights(spec.weight_shapes), twin_network(spec).cpu().eval()
    twin.load_state_dict({name: tensor(value) for name, value in to_tensors(weights, 2).items()})
    x, n = noise((2, 16, 16, 3)), np.array([1, 600])
    actual = jax.jit(spec.network.module.apply)({"params": weights}, x, n)
    np.testing.assert_allclose(actual, their_output(twin, x, n), atol=1e-4)


GOOGLE = {
    "freq_shift": 1,
    "flip_sin_to_cos": False,
    "norm_eps": 1e-6,
    "downsample_padding": 0,
    "attention_head_dim": None,
}
SMALL = {
    "sample_size": (8, 12),
    "block_out_channels": (16, 16, 32),
    "down_block_types": ("DownBlock2D", "AttnDownBlock2D", "DownBlock2D"),
    "up_block_types": ("UpBlock2D", "AttnUpBlock2D", "UpBlock2D"),
    "layers_per_block": 1,
    "norm_num_groups": 4,
}
# What the configs of 2022 hold. diffusers has added the other settings since.
EARLY_SETTINGS = {
    *GOOGLE,
    *SMALL,
    *("_class_name", "act_fn", "center_input_sample", "in_channels", "out_channels"),
    *("mid_block_scale_factor", "time_embedding_type", "beta_start", "beta_end", "beta_schedule"),
    *("clip_sample", "num_train_timesteps", "trained_betas", "variance_type", "unet", "scheduler"),
}


def noise(shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def their_output(unet, x, n):
    with torch.no_grad():
        return unet(tensor(x).movedim(3, 1), tensor(n - 1)).sample.movedim(1, 3).numpy()


def their_noise(pipeline, x, n):
    """ê, from the clean image that their scheduler reads out of the network's output."""
    scheduler = diffusers.DDPMScheduler.from_config(pipeline.scheduler.config, clip_sample=False)
    # In float32, their 1 − ᾱ has only four or five digits at the first steps.
    scheduler.alphas_cumprod = (1 - scheduler.betas.double()).cumprod(0)
    output, results = tensor(their_output(pipeline.unet, x, n)).double(), []
    for image, predicted, t in zip(tensor(x).double(), output, n - 1, strict=True):
        clean = scheduler.step(predicted[None], int(t), image[None]).pred_original_sample[0]
        alpha_bar = scheduler.alphas_cumprod[t]
        results.append((image - alpha_bar**0.5 * clean) / (1 - alpha_bar) ** 0.5)
    return torch.stack(results).numpy()


def their_run(pipeline, first, steps):
    """Every uₙ and then u₀ of their DDIM pipeline, through our uniform steps."""
    scheduler = diffusers.DDIMScheduler.from_config(
        pipeline.scheduler.config, timestep_spacing="trailing"
    )
    ddim, first = diffusers.DDIMPipeline(pipeline.unet, scheduler), tensor(first).movedim(3, 1)
    frames, step = [first], ddim.scheduler.step

    def recorded(*arguments, **options):
        result = step(*arguments, **options)
        frames.append(result.prev_sample)
        return result

    ddim.scheduler.step = recorded
    with mock.patch(f"{diffusers.DDIMPipeline.__module__}.randn_tensor", return_value=first):
        ddim(first.shape[0], num_inference_steps=steps, use_clipped_model_output=True)
    return torch.stack(frames).movedim(2, 4).numpy()


def ddim_run(params, steps):
    shape, clip = (2, *params.image_shape), params.config.sample.clip
    options = {"spacing": "uniform", "trajectory": True}
    return generate(params.process, params.denoise, KEY, shape, "ddim", steps, clip, **options)


def assert_same_model(params, *folders, steps=20):
    x, n = noise((3, *params.image_shape)), np.array([20, 400, params.process.num_steps])
    predicted = jax.jit(Params.denoise)(params, x, n)
    # A random network's last image is mostly clipped, which would hide errors. So take them all.
    frames = jax.jit(ddim_run, static_argnums=1)(params, steps) if steps else None
    for folder in folders:
        pipeline = diffusers.DDPMPipeline.from_pretrained(folder)
        np.testing.assert_allclose(predicted, their_noise(pipeline, x, n), rtol=0, atol=1e-4)
        if steps:
            expected = their_run(pipeline, frames[0], steps)
            np.testing.assert_allclose(frames, expected, rtol=0, atol=1e-3)


def write_pipeline(folder, unet, scheduler):
    torch.manual_seed(0)
    network = diffusers.UNet2DModel(**unet)
    with torch.no_grad():
        for weight in network.parameters():
            if weight.ndim == 1:  # Otherwise every norm would be the same.
                weight += 0.1 * torch.randn_like(weight)
    diffusers.DDPMPipeline(network, diffusers.DDPMScheduler(**scheduler)).save_pretrained(folder)


def make_legacy(folder, zipped=True):
    """Every file at the top, a `.bin`, the old names in attention, and only the early settings."""
    tensors = pytest.importorskip("safetensors.torch").load_file(
        folder / "unet" / "diffusion_pytorch_model.safetensors"
    )
    old = {"to_q": "query", "to_k": "key", "to_v": "value", "to_out.0": "proj_attn"}
    torch.save(
        {re.sub("|".join(old), lambda m: old[m[0]], name): t for name, t in tensors.items()},
        folder / "diffusion_pytorch_model.bin",
        _use_new_zipfile_serialization=zipped,
    )
    for path in list(folder.rglob("*.json")):
        kept = {k: v for k, v in json.loads(path.read_text()).items() if k in EARLY_SETTINGS}
        (folder / path.name).write_text(json.dumps(kept | {"_diffusers_version": "0.0.4"}) + "\n")
    for name in ("unet", "scheduler"):
        shutil.rmtree(folder / name)


@pytest.mark.parametrize("zipped", [True, False])
def test_googles_layout_opens(tmp_path, zipped):
    write_pipeline(tmp_path, SMALL | GOOGLE, {"variance_type": "fixed_large"})
    make_legacy(tmp_path, zipped)
    assert_same_model(load(tmp_path), tmp_path)


def test_googles_published_cifar10_model_is_the_same_in_both():
    name = "google/ddpm-cifar10-32"
    params = load(name)
    assert params.spec.num_weights == 35_746_307
    assert_same_model(params, name)


@pytest.mark.parametrize(
    "scheduler",
    [
        {},
        {"beta_end": 0.002, "clip_sample": False},
        {"prediction_type": "sample", "beta_schedule": "squaredcos_cap_v2"},
        {"prediction_type": "v_prediction", "beta_schedule": "scaled_linear", "clip_sample": False},
    ],
)
def test_the_training_examples_layout_opens_and_is_written_back(tmp_path, scheduler):
    write_pipeline(tmp_path / "theirs", SMALL, scheduler)
    params = load(tmp_path / "theirs")
    export(params, tmp_path / "ours", format="diffusers")
    assert_same_model(params, tmp_path / "theirs", tmp_path / "ours")


@pytest.mark.parametrize("safe", [True, False])
@pytest.mark.parametrize(("dtype", "variant"), [("float16", "fp16"), ("bfloat16", None)])
def test_half_precision_files_open(tmp_path, dtype, variant, safe):
    write_pipeline(tmp_path / "whole", SMALL, {})
    pipeline = diffusers.DDPMPipeline.from_pretrained(tmp_path / "whole").to(getattr(torch, dtype))
    pipeline.save_pretrained(tmp_path / "half", variant=variant, safe_serialization=safe)
    expected = flat(load(tmp_path / "whole")).astype(jnp.dtype(dtype)).astype(np.float32)
    np.testing.assert_array_equal(flat(load(tmp_path / "half")), expected, strict=True)


@pytest.mark.parametrize("name", ["linear", "scaled_linear", "sigmoid", "squaredcos_cap_v2"])
def test_schedules_agree(name):
    theirs = diffusers.DDPMScheduler(300, 2e-4, 0.03, name).betas
    ours = beta_schedule(name.replace("squaredcos_cap_v2", "cosine"), 300, 2e-4, 0.03)
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


@pytest.mark.parametrize("model", [{"multipliers": (1, 2)}, {"multipliers": (1, 1), "heads": 2}])
def test_diffusers_opens_our_own_models(tmp_path, model):
    config = load_config("digits")
    config.heat.K, config.diffusion.schedule = 0, "linear"
    config.model.update(channels=8, groups=2, attention_levels=(0,), **model)
    params = random_params(config, class_names=())
    export(params, tmp_path, format="diffusers")
    _, report = diffusers.UNet2DModel.from_pretrained(tmp_path / "unet", output_loading_info=True)
    assert not any(report.values())
    assert_same_model(params, tmp_path)


def freeze(folder):
    """Writes the two pipelines, and diffusers' results, for the tests that run without torch."""
    tiny = SMALL | {
        "sample_size": 8,
        "block_out_channels": (4, 8),
        "down_block_types": ("AttnDownBlock2D", "DownBlock2D"),
        "up_block_types": ("UpBlock2D", "AttnUpBlock2D"),
        "norm_num_groups": 2,
        "attention_head_dim": 2,
        "in_channels": 1,
        "out_channels": 1,
    }
    write_pipeline(folder / "legacy", tiny | GOOGLE, {"variance_type": "fixed_large"})
    make_legacy(folder / "legacy")
    velocity = {"prediction_type": "v_prediction", "beta_schedule": "scaled_linear"}
    write_pipeline(folder / "modern", tiny, velocity | {"clip_sample": False})
    results = {"x": noise((3, 8, 8, 1)), "n": np.array([20, 400, 1000])}
    for name in ("legacy", "modern"):
        pipeline = diffusers.DDPMPipeline.from_pretrained(folder / name)
        results[name] = their_noise(pipeline, results["x"], results["n"])
    np.savez(folder / "expected.npz", **results)


if __name__ == "__main__":
    freeze(ROOT / "tests" / "checkpoints" / "pipelines")
