"""Trains on 256² cats for a fixed time with diffusers alone, as its unconditional example does.

The example's own U-Net would take a handful of steps in that time on a CPU, so this one keeps its
six levels at an eighth of the width. `benchmarks.cards.cats` scores our side in the same way.
"""

import argparse
import math
import time
from typing import Any

import diffusers
import numpy as np
import torch

import hdm_jax
from benchmarks.cards import cats
from benchmarks.speed.peer import DEVICE
from hdm_jax.pictures import to_bytes

WIDTHS, BATCH, RATE, WARMUP_SHARE, CALLS = (16, 16, 32, 32, 64, 64), 4, 1e-3, 0.05, 20
HELD_OUT = 465  # As `images` holds out of AFHQ's cats.


def train(images: Any, prediction: str, seconds: float) -> Any:
    """Returns the averaged network. Only the steps count towards the time."""
    torch.manual_seed(0)
    network = diffusers.UNet2DModel(
        block_out_channels=WIDTHS,
        down_block_types=["DownBlock2D"] * 4 + ["AttnDownBlock2D", "DownBlock2D"],
        up_block_types=["UpBlock2D", "AttnUpBlock2D"] + ["UpBlock2D"] * 4,
        norm_num_groups=8,
    ).to(DEVICE, memory_format=torch.channels_last)
    scheduler = diffusers.DDPMScheduler(prediction_type=prediction)
    weights = list(network.parameters())
    optimiser = torch.optim.AdamW(weights, betas=(0.95, 0.999), weight_decay=1e-6, fused=True)
    average = diffusers.EMAModel(weights, use_ema_warmup=True, power=0.75, foreach=True)
    step, done = 0, 0.0
    while done < 1:
        start, step = time.process_time(), step + 1
        cosine = (1 + math.cos(math.pi * done)) / 2
        optimiser.param_groups[0]["lr"] = RATE * min(done / WARMUP_SHARE, cosine)
        optimiser.zero_grad()
        batch = images[torch.randint(len(images), (BATCH,))] / 127.5 - 1
        _loss(network, scheduler, batch).backward()
        torch.nn.utils.clip_grad_norm_(weights, 1.0, foreach=True)
        optimiser.step()
        average.step(weights)
        done += (time.process_time() - start) / seconds
    print(f"{step:,} steps of {BATCH}, with {network.num_parameters():,} parameters", flush=True)
    average.copy_to(weights)
    return network.eval()


def _loss(network: Any, scheduler: Any, images: Any) -> Any:
    x = torch.where(torch.rand(BATCH, 1, 1, 1) < 0.5, images.flip(3), images).to(DEVICE)
    noise, t = torch.randn_like(x), torch.randint(1000, (BATCH,), device=DEVICE)
    is_noise = scheduler.config.prediction_type == "epsilon"
    target = noise if is_noise else scheduler.get_velocity(x, noise, t)
    return (network(scheduler.add_noise(x, noise, t), t).sample - target).square().mean()


def draw(network: Any, prediction: str, num: int) -> np.ndarray:
    scheduler = diffusers.DDPMScheduler(prediction_type=prediction, timestep_spacing="trailing")
    scheduler.set_timesteps(CALLS, DEVICE)
    batches = []
    with torch.inference_mode():
        for x in torch.randn(num, *cats.SHAPE, device=DEVICE).movedim(3, 1).split(BATCH):
            for t in scheduler.timesteps:
                x = scheduler.step(network(x, t).sample, t, x).prev_sample
            batches.append(x.movedim(1, 3).cpu().numpy())
    return to_bytes(np.concatenate(batches).clip(-1, 1) / 2 + 0.5)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.peer_recipe", description=__doc__)
    parser.add_argument("source", help="the cats")
    parser.add_argument("--seconds", type=float, default=1800, help="of CPU time")
    parser.add_argument("--prediction", choices=["v_prediction", "epsilon"], default="v_prediction")
    parser.add_argument("--picture", default="diffusers.jpg", help="for the first samples")
    args = parser.parse_args()
    hdm_jax.tune_cpu()
    training, real = (
        cats.as_bytes(cats.cats(args.source, HELD_OUT, part)) for part in ("train", "held_out")
    )
    network = train(torch.from_numpy(training).movedim(3, 1), args.prediction, args.seconds)
    samples = draw(network, args.prediction, cats.SAMPLES)
    hdm_jax.image_grid(samples[: cats.COLUMNS] / 255, cats.COLUMNS).save(args.picture)
    print(f"Fréchet distance to {HELD_OUT} held-out cats: {cats.distance(samples, real):.0f}")


if __name__ == "__main__":
    main()
