"""Plots the Fréchet distance against sampling steps, for several samplers and models.

Each score is kept as soon as it is measured, so a run can be stopped, resumed or made in parts. The
table and the plot show every kept score that the same weights, reference and count gave.
"""

import argparse
import itertools
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import hdm_jax
from hdm_jax.data import digest
from hdm_jax.diffusion.samplers import SAMPLERS, find_sampler
from hdm_jax.diffusion.spacing import SPACINGS
from hdm_jax.evaluation import image_sets
from hdm_jax.evaluation.features import FeatureNetwork
from hdm_jax.evaluation.references import Reference
from hdm_jax.files import replacing
from hdm_jax.tuning import tune_cpu

CALLS = (5, 10, 20, 50)
FEW, MANY = 10, 50
GUIDING = ("guidance", "guidance_interval", "emphasis")

# A line's name → its network calls, as text for JSON → the distance.
Curves = dict[str, dict[str, float]]


class Scores(NamedTuple):
    """A file that stores the curves for each combination of weights and scoring settings."""

    path: Path

    def read(self) -> dict[str, Curves]:
        return json.loads(self.path.read_text()) if self.path.exists() else {}

    def add(self, trial: str, line: str, calls: int, distance: float) -> None:
        trials = self.read()
        trials.setdefault(trial, {}).setdefault(line, {})[str(calls)] = distance
        with replacing(self.path) as file:
            file.write(json.dumps(trials, indent=1).encode())


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.experiments.calls", description=__doc__)
    add = parser.add_argument
    add("models", nargs="+", metavar="MODEL[=SOURCE]", help="with its data, if that has moved")
    add("--samplers", nargs="*", default=SAMPLERS, choices=SAMPLERS, help="none: only report")
    add("--spacings", nargs="+", default=[None], choices=SPACINGS, help="default: each sampler's")
    add("--calls", nargs="+", type=int, default=CALLS)
    add("--guidance", type=float, help="default: the model's")
    add("--guidance_interval", type=float, nargs=2, metavar=("LOW", "HIGH"))
    add("--emphasis", type=float, help="default: the model's")
    add("--num", type=int, default=500, help="samples a score")
    add("--reference_num", type=int, default=1000)
    add("--split", default="train", help="of the reference: train, held_out or test")
    add("--features", default="facebook/dinov2-small")
    add("--out", type=Path, default=Path("runs/calls"))
    return parser.parse_args()


def measure(args: argparse.Namespace, model: str, network: FeatureNetwork) -> Curves:
    """Measures the requested scores that are not yet stored, and returns all of the model's."""
    name, _, source = model.partition("=")
    params, scores = hdm_jax.load(name), Scores(args.out / "scores.json")
    dataset = image_sets.model_data(
        params.spec, args.split, source=source or params.config.data.source
    )
    reference = Reference(image_sets.stored_images(dataset, args.reference_num))
    stored = [params.config.sample[option] for option in (*GUIDING, "variance", "clip")]
    settings = [network.checksum, reference.checksum, str(args.num), str(stored)]
    weights = (np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(params))
    trial = digest(settings, weights)
    guiding = {option: getattr(args, option) for option in GUIDING}
    notes = [f"{option} {value}" for option, value in guiding.items() if value is not None]

    for sampler, spacing, calls in itertools.product(args.samplers, args.spacings, args.calls):
        options: dict[str, Any] = {"sampler": sampler, "steps": calls, **guiding}
        options["spacing"] = spacing or find_sampler(sampler).spacing
        line = ", ".join([sampler, options["spacing"], *notes])
        if str(calls) not in scores.read().get(trial, {}).get(line, {}):
            images = image_sets.drawn_images(params, jax.random.key(0), args.num, **options)
            features = network.extract(images, args.num, progress=False)
            distance = hdm_jax.frechet_distance(features, reference.features(network, True))
            scores.add(trial, line, calls, float(distance))
            print(f"{name}, {line}, {calls} calls: {distance:.1f}", flush=True)
    return scores.read().get(trial, {})


def report(name: str, curves: Curves) -> None:
    columns = sorted({calls for curve in curves.values() for calls in curve}, key=int)
    print(f"\n| {name} | {' | '.join(columns)} |\n" + "|---" * (len(columns) + 1) + "|")
    for line, curve in sorted(curves.items()):
        cells = (f"{curve[calls]:.1f}" if calls in curve else "" for calls in columns)
        print(f"| {line} | {' | '.join(cells)} |")
    if str(FEW) in columns and str(MANY) in columns:
        (few, fast), (many, slow) = (
            min((curve[calls], line) for line, curve in curves.items() if calls in curve)
            for calls in (str(FEW), str(MANY))
        )
        print(
            f"\nThe best at {FEW} ({fast}) is {few / many - 1:+.1%} from that at {MANY} ({slow})."
        )


def plot(models: dict[str, Curves], features: str, path: Path) -> None:
    figure = Figure(figsize=(5 * len(models), 4), layout="constrained")
    lines = sorted({line for curves in models.values() for line in curves})
    panels = figure.subplots(1, len(models), squeeze=False)[0]
    for axes, (name, curves) in zip(panels, models.items(), strict=True):
        for line, curve in sorted(curves.items()):
            points = sorted((int(calls), distance) for calls, distance in curve.items())
            colour = f"C{lines.index(line)}"
            axes.plot(*zip(*points, strict=True), "o-", color=colour, label=line)
        ticks = sorted({int(calls) for curve in curves.values() for calls in curve})
        axes.set(title=name, xlabel="Network calls", xscale="log")
        axes.set_xticks(ticks, map(str, ticks))
        axes.minorticks_off()
        axes.legend(fontsize=8)
    panels[0].set_ylabel(f"Fréchet distance, {features}")
    figure.savefig(path, dpi=100)


def main() -> None:
    args = parse()
    tune_cpu()
    args.out.mkdir(parents=True, exist_ok=True)
    network = hdm_jax.feature_network(args.features)
    models = {model.partition("=")[0]: measure(args, model, network) for model in args.models}
    for name, curves in models.items():
        report(name, curves)
    plot(models, network.name, args.out / "calls.png")
    print(f"\nPlot: {args.out / 'calls.png'}")


if __name__ == "__main__":
    main()
