"""The spectral sampler beside UniPC and diffusers' schedulers, unguided and from the same noise.

It measures the Fréchet distance, the error from the converged image, and the seconds an image.
diffusers' schedulers need the `[benchmark]` extra and one of its models. Each result is kept as
soon as it is measured, so a run can be stopped and resumed.
"""

import argparse
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

import hdm_jax
from benchmarks.quality import Judge
from benchmarks.tables import append_row, has_row
from benchmarks.timing import alternate
from hdm_jax.cli import runtime
from hdm_jax.pictures import save_png, to_bytes

# The control is UniPC with the spectral sampler's start and levels.
SAMPLERS: dict[str, dict[str, Any]] = {
    "spectral": {"sampler": "spectral"},
    "control": {"sampler": "unipc", "spacing": "spectral"},
    "unipc": {"sampler": "unipc", "spacing": "tapered"},
    "dpm++": {"sampler": "dpm++", "spacing": "logsnr"},
}
PEERS = {
    "diffusers-ddim": "DDIMScheduler",
    "diffusers-dpm++": "DPMSolverMultistepScheduler",
    "diffusers-unipc": "UniPCMultistepScheduler",
}
CONVERGED_CALLS, ROUNDS = 50, 3
MEASURES = ("distance", "error", "seconds")


def draw(params: hdm_jax.Params, model: str, num: int, sampler: str, calls: int) -> np.ndarray:
    noise = np.random.default_rng(0).standard_normal((num, *params.image_shape), np.float32)
    if sampler in PEERS:
        from benchmarks.speed.peer import drawn_by_diffusers

        return drawn_by_diffusers(model, PEERS[sampler], noise, calls)
    options: dict[str, Any] = {"steps": calls, "guidance": 1, "emphasis": 1, "progress": False}
    options |= SAMPLERS[sampler]
    return np.asarray(hdm_jax.sample(params, jax.random.key(0), noise=noise, **options))


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.experiments.few_calls", description=__doc__
    )
    add = parser.add_argument
    add("source", help="CIFAR-10's training images")
    add("model", help="what `load` takes")
    add("measure", choices=MEASURES)
    add("runs", nargs="*", metavar="SAMPLER:CALLS", help=f"with one of {[*SAMPLERS, *PEERS]}")
    add("--num", type=int, default=500, help="samples a score")
    add("--out", type=Path, default=Path("docs/results/few_calls.csv"))
    args = parser.parse_args()
    hdm_jax.tune_cpu()
    runtime.cache_compilations()
    params = hdm_jax.load(args.model)
    if not params.spec.spectrum:
        params = hdm_jax.with_spectrum(params, args.source)
    judge = functools.cache(lambda: Judge(args.source))
    drawn = functools.partial(draw, params, args.model)
    converged = functools.cache(lambda: drawn(args.num, "unipc", CONVERGED_CALLS))

    def measure(sampler: str, calls: int) -> str:
        if args.measure == "seconds":
            side = {sampler: lambda: drawn(args.num, sampler, calls)}
            return f"{np.median(alternate(side, ROUNDS)[sampler]) / args.num:.3f}"
        images = drawn(args.num, sampler, calls)
        picture = Path("runs/few_calls", args.model, f"{sampler}_{calls}.png")
        save_png(hdm_jax.image_grid(images[:36]), picture)
        if args.measure == "distance":
            return f"{judge().scores(to_bytes(images))['distance']:.0f}"
        return f"{2 * np.sqrt(np.mean((images - converged()) ** 2)):.4f}"  # In [-1, 1].

    trial = {"model": args.model, "measure": args.measure, "num": str(args.num)}
    for sampler, calls in (run.split(":") for run in args.runs):
        row = trial | {"sampler": sampler, "calls": calls}
        if not has_row(args.out, row):
            row["value"] = measure(sampler, int(calls))
            append_row(args.out, row)
            print(*row.values(), flush=True)


if __name__ == "__main__":
    main()
