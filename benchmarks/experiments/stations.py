"""Analyses of ERA5's temperature from 30 noisy stations, beside optimal interpolation.

The `fields` config trains on the first 480 hours of the file, unless a model is given. The analyses
are of hours from 540 on, since the method's constants were chosen on those between.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import xarray as xr

import hdm_jax
from hdm_jax.cli import runtime
from hdm_jax.evaluation.metrics import paired

TRAINING, SCORED = slice(480), slice(540, None, 2)
STEPS, STATIONS, NOISE, MEMBERS = 1500, 30, 0.5, 8


def optimal_interpolation(past: np.ndarray, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Returns the posterior mean of a Gaussian with the mean and the covariance of the `past`."""
    mean = past.mean(axis=0)
    with_stations = (past - mean).T @ (past - mean)[:, cells] / (len(past) - 1)
    between = with_stations[cells] + NOISE**2 * np.eye(len(cells))
    return mean + with_stations @ np.linalg.solve(between, values - mean[cells])


def trained(name: str, data: xr.Dataset, workdir: str, **heat: str) -> hdm_jax.Params:
    config = hdm_jax.load_config(name)
    config.heat.update(heat)
    config.train.update(steps=STEPS, sample_every=0, validate_every=0)
    return hdm_jax.train(config, workdir, data=data)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.experiments.stations", None, __doc__)
    parser.add_argument("source", type=Path, help="600 hours of t2m by latitude and longitude")
    parser.add_argument("--model", help="a model that has seen only the first 480")
    args = parser.parse_args()
    hdm_jax.tune_cpu()
    runtime.cache_compilations()
    data = xr.load_dataset(args.source)
    seen, later = data.isel(time=TRAINING), data.t2m.isel(time=SCORED)
    params = hdm_jax.load(args.model) if args.model else trained("fields", seen, "runs/stations")

    past, random = (
        seen.t2m.values.reshape(len(seen.time), -1).astype(float),
        np.random.default_rng(1),
    )
    ours, theirs = [], []
    for index, field in enumerate(later):
        cells = random.choice(field.size, STATIONS, replace=False)
        table = field.to_dataframe().iloc[cells][["t2m"]] + random.normal(0, NOISE, (STATIONS, 1))
        ours.append(hdm_jax.assimilate(params, jax.random.key(index), table, NOISE, MEMBERS).t2m)
        theirs.append(optimal_interpolation(past, cells, table.t2m.values).reshape(field.shape))

    truth, members = later.values[..., None], np.stack(ours, axis=1)[..., None]
    error = paired.squared_error(members, truth)[0]
    print(f"{len(later)} hours. CRPS {paired.crps(members, truth)[0]:.3f} K")
    print(f"Spread over error {np.sqrt(paired.squared_spread(members, truth)[0] / error):.3f}")
    means = {
        "assimilate": members.mean(axis=0)[..., 0],
        "optimal interpolation": np.array(theirs),
        "climatology": seen.t2m.mean("time").values,
    }
    for name, mean in means.items():
        print(f"RMSE of {name} {np.sqrt(((mean - later.values) ** 2).mean()):.3f} K")


if __name__ == "__main__":
    main()
