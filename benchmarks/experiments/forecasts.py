"""Trains the `forecast` config for 1,500 steps, and scores it on data that it has not seen.

With a file of ERA5's temperature, it trains and calibrates on the first 480 hours and is scored on
the rest. With none, it learns randomly forced turbulence, and is scored on other simulations.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import hdm_jax
from benchmarks.experiments.stations import TRAINING, trained
from examples.turbulence import as_dataset, simulate
from hdm_jax.cli import runtime
from hdm_jax.data import Dataset, open_dataset
from hdm_jax.evaluation.forecasts import score_forecasts

RUNS, TIMES, EVERY = 20, 60, 10
LONG, LONG_STARTS, WAVENUMBERS = 40, 8, 15


def turbulence(runs: int, times: int, seed: int) -> xr.Dataset:
    fields = simulate(runs * times, seed, runs, EVERY).reshape(times, runs, 32, 32, 2)
    each = [as_dataset(fields[:, run]).assign_coords(time=np.arange(times)) for run in range(runs)]
    return xr.concat(each, "run")


def windows(params: hdm_jax.Params, fields: xr.Dataset) -> Dataset:
    history = params.config.data.history
    return open_dataset(fields, params.image_shape, standardise=True, history=history)


def power_ratios(params: hdm_jax.Params, runs: xr.Dataset) -> np.ndarray:
    """Returns the power of long forecasts over that of the true runs at the same time."""
    starts = (runs.isel(run=run, time=slice(2)) for run in range(LONG_STARTS))
    ends = [hdm_jax.forecast(params, jax.random.key(i), s, LONG, 4) for i, s in enumerate(starts)]
    drawn = xr.concat([end.isel(time=-1) for end in ends], "member")
    ours, theirs = (
        hdm_jax.power_spectrum(hdm_jax.data.read_fields(fields))[1 : WAVENUMBERS + 1]
        for fields in (drawn, runs.isel(time=slice(LONG - 8, LONG + 12)))
    )
    return ours / theirs


def save_members(params: hdm_jax.Params, fields: xr.Dataset, path: Path) -> None:
    """Draws the truth above three members, at four leads."""
    ahead = hdm_jax.forecast(params, jax.random.key(0), fields.isel(time=slice(2)), 24, 3).t2m
    ahead = ahead.isel(time=[0, 5, 11, 23])
    rows = {"ERA5": fields.t2m.sel(time=ahead.time)}
    rows |= {f"Member {member + 1}": ahead.isel(member=member) for member in range(3)}
    figure = Figure(figsize=(8.5, 5.4), layout="constrained")
    panels = figure.subplots(4, 4, subplot_kw={"xticks": [], "yticks": []})
    scale = {"vmin": float(ahead.min()), "vmax": float(ahead.max()), "cmap": "inferno"}
    for row, (name, states) in zip(panels, rows.items(), strict=True):
        images = [axes.imshow(state, **scale) for axes, state in zip(row, states, strict=True)]
        row[0].set_ylabel(name)
    for axes, hours in zip(panels[0], (1, 6, 12, 24), strict=True):
        axes.set_title(f"{hours} h")
    figure.colorbar(images[0], ax=panels, label="K", shrink=0.6)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.experiments.forecasts", None, __doc__)
    parser.add_argument("source", type=Path, nargs="?", help="600 hours of t2m")
    parser.add_argument("--starts", type=int, default=16)
    args = parser.parse_args()
    hdm_jax.tune_cpu()
    runtime.cache_compilations()
    if args.source:
        data, workdir = xr.load_dataset(args.source), Path("runs/forecast_era5")
        seen, unseen = data.isel(time=TRAINING), data.isel(time=slice(TRAINING.stop, None))
        params = trained("forecast", seen, str(workdir))
        save_members(params, unseen, workdir / "members.png")
    else:
        seen, unseen = turbulence(RUNS, TIMES, seed=0), turbulence(RUNS, TIMES, seed=1)
        workdir = Path("runs/forecast_turbulence")
        params = trained("forecast", seen, str(workdir), boundary="periodic")
        print(
            f"Power after {LONG} steps, over the data's:", power_ratios(params, unseen).T.round(2)
        )
    print("Temperature:", params.spec.sampling.temperature)
    scored, plot = windows(params, unseen), workdir / "forecasts.png"
    key, past = jax.random.key(0), windows(params, seen)
    for score in score_forecasts(params, scored, key, args.starts, plot=plot, training=past):
        print(f"{score.metric}: {score.value:.4g}")


if __name__ == "__main__":
    main()
