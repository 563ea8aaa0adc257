"""Against diffusers: the same U-Net, precision, batch and steps. Needs the `[benchmark]` extra."""

from collections.abc import Callable
from typing import Any

import diffusers
import jax
import torch

from benchmarks import workloads
from benchmarks.timing import Table, alternate, ratio_row
from hdm_jax.model.params import ModelSpec

SAMPLING_STEPS = 5
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def against_diffusers(rounds: int, dtype: str) -> Table:
    if (DEVICE == "cuda") != (jax.default_backend() == "gpu"):
        raise SystemExit("Only one of JAX and torch sees a GPU. Install both for the same device.")
    # JAX does both of these by default on a GPU.
    torch.backends.cudnn.benchmark = True
    torch.set_float32_matmul_precision("high" if DEVICE == "cuda" else "highest")
    rows = []
    for channels, batch in [(128, 8), (32, 32)]:
        if DEVICE == "cuda":
            batch *= 16
        elif dtype == "bfloat16":  # Many CPUs must emulate it, which is slow.
            batch //= 4
        spec = workloads.make_spec(
            "cifar10", model={"channels": channels, "dtype": dtype}, train={"batch_size": batch}
        )
        for task, theirs, ours in [
            ("Sampling", _sampling, lambda spec: workloads.sampling(spec, SAMPLING_STEPS)),
            ("Training", _training, workloads.training),
        ]:
            seconds = alternate({"diffusers": theirs(spec), "hdm-jax": ours(spec)}, rounds)
            rows.append(ratio_row(f"{task}, {channels} channels, batch {batch}", seconds))
    return Table(f"Speed-up over diffusers, {dtype}", "×", rows, target=1)


def twin_network(spec: ModelSpec) -> Any:
    """diffusers' U-Net with the layers of ours."""
    model = spec.config.model
    kinds = ["Attn" * (i in model.attention_levels) for i in range(len(model.multipliers))]
    network = diffusers.UNet2DModel(
        in_channels=spec.image_shape[2],
        out_channels=spec.image_shape[2],
        block_out_channels=[model.channels * multiplier for multiplier in model.multipliers],
        down_block_types=[f"{kind}DownBlock2D" for kind in kinds],
        up_block_types=[f"{kind}UpBlock2D" for kind in reversed(kinds)],
        layers_per_block=model.blocks,
        norm_num_groups=model.groups,
        dropout=model.dropout,
        attention_head_dim=None,
        downsample_padding=0,
        norm_eps=1e-6,
        flip_sin_to_cos=False,
        freq_shift=1,
    )
    assert network.num_parameters() == spec.num_weights
    return network.to(DEVICE, memory_format=torch.channels_last)


def _noise(spec: ModelSpec) -> Any:
    return torch.randn(spec.config.train.batch_size, *spec.image_shape, device=DEVICE).movedim(3, 1)


def _sampling(spec: ModelSpec) -> Callable[[], Any]:
    dtype = getattr(torch, spec.config.model.dtype)
    network = torch.nn.Module.to(twin_network(spec), dtype).eval()
    scheduler = diffusers.DPMSolverMultistepScheduler()

    def run() -> Any:
        with torch.inference_mode():
            scheduler.set_timesteps(SAMPLING_STEPS, DEVICE)
            x = _noise(spec)
            for t in scheduler.timesteps:
                x = scheduler.step(network(x.to(dtype), t).sample.float(), t, x).prev_sample
            return x.cpu()

    return run


def _training(spec: ModelSpec) -> Callable[[], Any]:
    network, scheduler, images = twin_network(spec).train(), diffusers.DDPMScheduler(), _noise(spec)
    weights = list(network.parameters())
    average = [weight.detach().clone() for weight in weights]
    optimiser = torch.optim.Adam(weights, 2e-4, fused=True)
    update_average = torch.optim.swa_utils.get_ema_multi_avg_fn(0.9999)

    def run() -> float:
        noise, t = _noise(spec), torch.randint(1000, (len(images),), device=DEVICE)
        with torch.autocast(DEVICE, torch.bfloat16, spec.config.model.dtype == "bfloat16"):
            noise_hat = network(scheduler.add_noise(images, noise, t), t).sample
        loss = (noise_hat.float() - noise).square().mean()
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(weights, 1.0, foreach=True)
        optimiser.step()
        update_average(average, weights, None)
        return loss.item()

    return run
