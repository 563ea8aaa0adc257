"""Gathers the stored results into CSV files, the manual's tables and its pictures."""

import argparse
import csv
import json
import shutil
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.experiments.heat_trial import plan
from benchmarks.experiments.heat_trial.search import lowest_point
from benchmarks.experiments.heat_trial.trial import Row
from hdm_jax.evaluation.studies.results import mean_and_interval

STAGES = ("search", "variance", "confirm", "controls", "retuned")
TITLES = {"cifar10": "CIFAR-10", "fashion_mnist": "Fashion-MNIST"}
# A name in the manual → the file that a stage wrote.
COPIES = {f"{data}.png": f"{data}/samples.png" for data in TITLES}
_NOT_SCORES = ("data", "seed", "heat", "noise_mean")


def ratios(rows: list[Row], heat: int, score: str) -> list[float]:
    """Divides the score with `heat` by DDPM's, for each seed that has both."""
    ddpm = {row["seed"]: row[score] for row in rows if row["heat"] == plan.DDPM}
    return [r[score] / ddpm[r["seed"]] for r in rows if r["heat"] == heat and r["seed"] in ddpm]


def effect(by_seed: list[float]) -> tuple[float, float, float]:
    """Returns the mean change in percent, and the two ends of its 95% interval."""
    mean, half = mean_and_interval(np.log(by_seed).tolist())
    low, middle, high = 100 * np.expm1([mean - half, mean, mean + half])
    return middle, low, high


def summary(rows: list[Row]) -> str:
    """Tabulates every score's mean over the seeds, and its change from DDPM's."""
    heats = sorted({row["heat"] for row in rows})
    lines = [["heat.steps", *map(str, heats)], ["---"] * (len(heats) + 1)]
    for score in (name for name in rows[0] if name not in _NOT_SCORES):
        lines.append([score, *(_entry(rows, heat, score) for heat in heats)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _entry(rows: list[Row], heat: int, score: str) -> str:
    mean = f"{np.mean([row[score] for row in rows if row['heat'] == heat]):.4g}"
    if heat == plan.DDPM or not all(row[score] > 0 for row in rows):
        return mean
    return "{}: {:+.1f}% ({:+.1f} to {:+.1f})".format(mean, *effect(ratios(rows, heat, score)))


def plot(searched: list[Row], confirmed: list[Row]) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (data, title) in zip(figure.subplots(1, 2), TITLES.items(), strict=True):
        short, rows = _of(data, searched), _of(data, confirmed)
        best = {T: _tuned_distance(short, T) for T in sorted(plan.HEATS)}
        heats = [row["heat"] for row in short]
        changes = 100 * (np.array([row["frechet"] for row in short]) / best[plan.DDPM] - 1)
        axes.axhline(0, color="black", linewidth=0.6)
        axes.plot(heats, changes, ".", color="grey", label="Search: one short run")
        lowest = 100 * (np.array(list(best.values())) / best[plan.DDPM] - 1)
        axes.plot(list(best), lowest, color="grey", label="At its best mean noise")
        tested = sorted({row["heat"] for row in rows} - {plan.DDPM})
        middle, low, high = np.transpose([effect(ratios(rows, T, "frechet")) for T in tested])
        bars, label = (middle - low, high - middle), "Confirmation, with its 95% interval"
        axes.errorbar(np.add(tested, 0.12), middle, bars, fmt="o", capsize=3, label=label)
        axes.set(title=title, xlabel="heat.steps", ylabel="Fréchet distance against DDPM's, %")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _tuned_distance(rows: list[Row], heat: int) -> float:
    return lowest_point({r["noise_mean"]: r["frechet"] for r in rows if r["heat"] == heat})[1]


def _of(data: str, rows: list[Row]) -> list[Row]:
    return [row for row in rows if row["data"] == data]


def _write_csv(path: Path, rows: list[Row]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.6g}" if isinstance(v, float) else v for k, v in row.items()})


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.experiments.heat_trial.report", description=__doc__
    )
    parser.add_argument("--runs", type=Path, default=Path("runs/heat_trial"))
    parser.add_argument("--out", type=Path, default=Path("docs/results"))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    found = {}
    for stage in STAGES:
        paths = sorted(args.runs.glob(f"*/{stage}/*.json"))
        found[stage] = [json.loads(path.read_bytes()) for path in paths]
        if paths:
            _write_csv(args.out / f"{stage}.csv", found[stage])
    for name, source in COPIES.items():
        if (args.runs / source).exists():
            shutil.copyfile(args.runs / source, args.out / name)
    ready = [data for data in TITLES if len({r["seed"] for r in _of(data, found["confirm"])}) > 1]
    for data in ready:
        print(f"{TITLES[data]}\n\n{summary(_of(data, found['confirm']))}\n")
    if len(found["retuned"]) > 1:
        heated = [row for row in _of("cifar10", found["confirm"]) if row["heat"] != plan.DDPM]
        print(f"CIFAR-10, against DDPM retuned\n\n{summary(found['retuned'] + heated)}\n")
    if ready == list(TITLES):
        plot(found["search"], found["confirm"]).savefig(args.out / "heat.png", dpi=120)
    else:
        print("The plot needs two confirming seeds on each data set.")


if __name__ == "__main__":
    main()
