"""Times us against diffusers on the same U-Net and batch. It needs the `[benchmark]` extra."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import diffusers
import jax
import numpy as np
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from benchmarks import workloads
from benchmarks.timing import Row, Table, alternate
from hdm_jax.model.spec import ModelSpec

SAMPLING_STEPS = 5
SIZES = ((128, 8), (32, 32))  # Base channels, and batch.
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def against_diffusers(rounds: int, dtype: str, sizes: Sequence[tuple[int, int]] = SIZES) -> Table:
    if (DEVICE == "cuda") != (jax.default_backend() == "gpu"):
        raise SystemExit("Only one of JAX and torch sees a GPU. Install both for the same device.")
    # JAX does both of these by default on a GPU.
    torch.backends.cudnn.benchmark = True
    torch.set_float32_matmul_precision("high" if DEVICE == "cuda" else "highest")
    rows = []
    for channels, batch in sizes:
        batch = batch * 16 if DEVICE == "cuda" else batch
        spec = workloads.make_spec(
            "cifar10", model={"channels": channels, "dtype": dtype}, train={"batch_size": batch}
        )
        for task, theirs, ours, passes in [
            ("Sampling", _sampling, workloads.sampling(spec, SAMPLING_STEPS), SAMPLING_STEPS),
            ("Training", _training, workloads.training(spec), 3),
        ]:
            sides = {"eager": theirs(spec, False), **_compiled(theirs(spec, True)), "hdm-jax": ours}
            seconds = alternate(sides, rounds)
            label = f"{task}, {channels} channels, batch {batch}"
            rows.append(_row(label, seconds, passes * _forward_flops(spec)))
    return Table(f"Speed-up over diffusers, {dtype}", "×", rows)


def _compiled(run: Callable[[], Any]) -> dict[str, Callable[[], Any]]:
    try:
        run()
    except torch._dynamo.exc.TorchDynamoException as error:
        warnings.warn(f"torch.compile does not work here: {error}", stacklevel=1)
        return {}
    return {"compiled": run}


def _row(label: str, seconds: dict[str, np.ndarray], flops: float) -> Row:
    """Reports our speed-up over the faster of diffusers' variants."""
    medians = {name: float(np.median(values)) for name, values in seconds.items()}
    best = min(medians.keys() - {"hdm-jax"}, key=medians.__getitem__)
    peak = workloads.product_peak()
    note = ", ".join(f"{name} {s:.3g} s ({flops / s / peak:.0%})" for name, s in medians.items())
    ratios = seconds[best] / seconds["hdm-jax"]
    return Row(label, ratios.tolist(), f"{note} of {peak / 1e9:.0f} GFLOP/s")


def _forward_flops(spec: ModelSpec) -> float:
    """Counts the FLOPs of a plain network's forward pass, so our shortcuts count as work done."""
    with FlopCounterMode(display=False) as counter, sdpa_kernel(SDPBackend.MATH), torch.no_grad():
        twin_network(spec)(_noise(spec), 1)
    return float(counter.get_total_flops())


def twin_network(spec: ModelSpec) -> Any:
    """Builds diffusers' U-Net with the same layers as ours."""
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


def _sampling(spec: ModelSpec, compiled: bool) -> Callable[[], Any]:
    dtype = getattr(torch, spec.config.model.dtype)
    network = torch.nn.Module.to(twin_network(spec), dtype).eval()
    network = torch.compile(network, dynamic=False, disable=not compiled)
    scheduler = diffusers.DPMSolverMultistepScheduler()

    def run() -> Any:
        with torch.inference_mode():
            scheduler.set_timesteps(SAMPLING_STEPS, DEVICE)
            x = _noise(spec)
            for t in scheduler.timesteps:
                x = scheduler.step(network(x.to(dtype), t).sample.float(), t, x).prev_sample
            return x.cpu()

    return run


def drawn_by_diffusers(
    model: str, scheduler_name: str, noise: np.ndarray, calls: int
) -> np.ndarray:
    """Samples a published model from this noise, and clips each clean estimate as we do."""
    pipeline, drawn = _pipeline(model), []
    for batch in np.array_split(noise, -(-len(noise) // 16)):
        scheduler = getattr(diffusers, scheduler_name).from_config(
            pipeline.scheduler.config, thresholding=True, sample_max_value=1.0
        )
        scheduler.set_timesteps(calls, DEVICE)
        with torch.inference_mode():
            x = torch.from_numpy(batch).to(DEVICE).movedim(3, 1)
            for t in scheduler.timesteps:
                x = scheduler.step(pipeline.unet(x, t).sample, t, x).prev_sample
            drawn.append(x.movedim(1, 3).cpu().numpy())
    return (np.concatenate(drawn) / 2 + 0.5).clip(0, 1)


@functools.cache
def _pipeline(model: str) -> Any:
    pipeline = diffusers.DDPMPipeline.from_pretrained(model)
    pipeline.unet.to(DEVICE, memory_format=torch.channels_last)
    return pipeline


def _training(spec: ModelSpec, compiled: bool) -> Callable[[], Any]:
    network, scheduler, images = twin_network(spec).train(), diffusers.DDPMScheduler(), _noise(spec)
    weights = list(network.parameters())
    network = torch.compile(network, dynamic=False, disable=not compiled)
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
