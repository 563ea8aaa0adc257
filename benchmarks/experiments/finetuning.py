"""Scores Google's DDPM with heat of 0, 1 and −1, before and after the same fine-tuning.

Every model draws from the same noise. Each row is kept as soon as it is measured, with its
jackknife distances, so that a run can be resumed and its rows paired without their samples.
"""

import argparse
import itertools
from pathlib import Path

import jax
import numpy as np
from PIL import Image

import hdm_jax
from benchmarks.quality import REAL, Judge, cached_features
from benchmarks.tables import append_row, has_row, read_rows
from hdm_jax.cli import runtime
from hdm_jax.evaluation.studies.results import half_interval
from hdm_jax.pictures import to_bytes

MODEL = "google/ddpm-cifar10-32"
HEATS, STAGES = (0, 1, -1), ("before", "after")
STEPS, SAMPLES, GROUPS, SHOWN = 1000, 1000, 20, 16


def finetuned(source: str, heat: int) -> hdm_jax.Params:
    config = hdm_jax.finetune_config(MODEL)
    config.heat.steps = float(heat)
    config.data.update(source=source, held_out=2 * REAL, flip=True)
    config.train.update(steps=STEPS, batch_size=8, warmup_steps=50, final_decay=0.6, ema_decay=0.99)
    config.train.update(checkpoint_every=200, sample_every=0, validate_every=0)
    return hdm_jax.train(config, f"runs/finetuning/heat{heat}")


def draw(params: hdm_jax.Params) -> np.ndarray:
    noise = np.random.default_rng(0).standard_normal((SAMPLES, *params.image_shape), np.float32)
    key = jax.random.key(0)
    return to_bytes(hdm_jax.sample(params, key, noise=noise, sampler="spectral", steps=5))


def scores(judge: Judge, images: np.ndarray) -> dict[str, str]:
    features, groups = cached_features(judge.network, images), np.arange(len(images)) % GROUPS
    distances = [
        f"{hdm_jax.frechet_distance(features[groups != left_out], judge.features):.2f}"
        for left_out in (None, *range(GROUPS))
    ]
    return {"distance": distances[0], "jackknife": " ".join(distances[1:])}


def change(row: dict[str, str], control: dict[str, str]) -> str:
    """Gives the change in distance from the control, with the samples' 95% interval."""
    ours, theirs = (np.array(each["jackknife"].split(), float) for each in (row, control))
    margin = half_interval((GROUPS - 1) * np.std(ours / theirs, ddof=1), GROUPS)
    return f"{float(row['distance']) / float(control['distance']) - 1:+.1%} ± {margin:.1%}"


def show(images: np.ndarray, row: int, path: Path) -> None:
    """Puts the first samples into their own row of the picture."""
    side = images.shape[1]
    size = SHOWN * side, len(HEATS) * len(STAGES) * side
    picture = Image.open(path) if path.exists() else Image.new("RGB", size, "white")
    picture.paste(Image.fromarray(np.hstack(list(images[:SHOWN]))), (0, row * side))
    picture.save(path)


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.experiments.finetuning", description=__doc__
    )
    parser.add_argument("source", help="CIFAR-10's training images")
    parser.add_argument("--heats", nargs="+", type=int, choices=HEATS, default=HEATS)
    parser.add_argument("--stages", nargs="*", choices=STAGES, default=STAGES)
    parser.add_argument("--out", type=Path, default=Path("docs/results/finetuning.csv"))
    args = parser.parse_args()
    hdm_jax.tune_cpu()
    runtime.cache_compilations()
    for row, (stage, heat) in enumerate(itertools.product(STAGES, HEATS)):
        run = {"stage": stage, "heat": str(heat)}
        if stage not in args.stages or heat not in args.heats or has_row(args.out, run):
            continue
        if stage == "before":
            images = draw(hdm_jax.with_heat(hdm_jax.load(MODEL), args.source, heat))
        else:
            images = draw(finetuned(args.source, heat))
        append_row(args.out, run | scores(Judge(args.source), images))
        show(images, row, args.out.with_suffix(".png"))
    rows = {(row["stage"], row["heat"]): row for row in read_rows(args.out)}
    for (stage, name), found in rows.items():
        control = rows.get((stage, "0"))
        paired = change(found, control) if control and name != "0" else ""
        print(f"{stage}, heat {name}: {found['distance']} {paired}")


if __name__ == "__main__":
    main()
