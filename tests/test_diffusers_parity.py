"""Optional: at K = 0, against diffusers. Runs when the `[parity]` extra is installed."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax.traverse_util import flatten_dict
from support import random_weights

from hdm_jax import generate, heat_operator, heat_process
from hdm_jax.diffusion.arrays import image_keys, image_noise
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


def their_name(ours):
    for pattern, replacement in [
        (r"^(down|up)(\d)_(\d)_attention", r"\1_blocks.\2.attentions.\3"),
        (r"^(down|up)(\d)_(\d)", r"\1_blocks.\2.resnets.\3"),
        (r"^(down|up)sample(\d)", r"\1_blocks.\2.\1samplers.0.conv"),
        (r"^up_blocks.(\d)", lambda match: f"up_blocks.{1 - int(match[1])}"),
        (r"^middle_0_attention", "mid_block.attentions.0"),
        (r"^middle_", "mid_block.resnets."),
        (r"^step", "time_embedding.linear_"),
        (r"^output_norm", "conv_norm_out"),
        (r"^(in|out)put", r"conv_\1"),
        (r"\.(q|k|v)(uery|ey|alue)\.", r".to_\1."),
        (r"\.out\.", ".to_out.0."),
        (r"\.norm\.", ".group_norm."),
        ("context", "time_emb_proj"),
        ("shortcut", "conv_shortcut"),
        ("kernel|scale", "weight"),
    ]:
        ours = re.sub(pattern, replacement, ours)
    return ours


def test_the_benchmarked_networks_compute_the_same_function():
    from benchmarks.peer import twin_network
    from benchmarks.workloads import make_spec

    spec = make_spec("cifar10", model={"channels": 64, "multipliers": (1, 2)})
    weights, twin = random_weights(spec.weight_shapes), twin_network(spec).cpu().eval()
    shapes, theirs = {name: value.shape for name, value in twin.state_dict().items()}, {}
    for name, value in flatten_dict(weights, sep=".").items():
        value = value.transpose(3, 2, 0, 1) if value.ndim == 4 else value.T
        theirs[their_name(name)] = tensor(value).reshape(shapes[their_name(name)])
    twin.load_state_dict(theirs)

    x, n = (
        np.random.default_rng(0).normal(size=(2, 16, 16, 3)).astype(np.float32),
        np.array([1, 600]),
    )
    expected = twin(tensor(x).movedim(3, 1), tensor(n - 1)).sample.detach().movedim(1, 3)
    actual = jax.jit(spec.network.apply)({"params": weights}, x, n)
    np.testing.assert_allclose(actual, expected, atol=1e-4)
