"""Runs the stages of the heat trial on one data set. Run it again to resume."""

import argparse
import warnings
from pathlib import Path

import hdm_jax
from benchmarks.experiments.heat_trial import plan
from benchmarks.experiments.heat_trial.confirm import confirm, retuned
from benchmarks.experiments.heat_trial.search import search
from benchmarks.experiments.heat_trial.trial import Row, Trial
from benchmarks.experiments.heat_trial.variance import seeds_needed, variance
from hdm_jax.cli import runtime

STAGES = ("search", "variance", "confirm", "retuned")


def pilot(trial: Trial) -> Row:
    return variance(trial, *search(trial)[:2])


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.experiments.heat_trial", description=__doc__
    )
    parser.add_argument("data", choices=plan.DATA)
    parser.add_argument("source", help="its training images")
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=STAGES[:3])
    parser.add_argument("--seeds", nargs="+", type=int, help="to confirm, in place of the pilot's")
    parser.add_argument("--out", type=Path, default=Path("runs/heat_trial"))
    args = parser.parse_args()
    hdm_jax.tune_cpu()
    runtime.cache_compilations()
    warnings.filterwarnings("ignore", "Expect poor samples")  # The search tries high gains.
    trial = Trial(args.data, args.source, args.out)
    stages = {
        "search": lambda: search(trial),
        "variance": lambda: pilot(trial),
        "confirm": lambda: confirm(trial, search(trial), args.seeds or seeds_needed(pilot(trial))),
        "retuned": lambda: retuned(trial, args.seeds or plan.SEEDS),
    }
    for stage in args.stages:
        stages[stage]()


if __name__ == "__main__":
    main()
