"""The `forecast` and `assimilate` commands."""

import argparse
import collections
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax

from hdm_jax import devices
from hdm_jax.cli import paths
from hdm_jax.cli.drawing import given_model
from hdm_jax.data.fields import write_netcdf
from hdm_jax.errors import check_integer
from hdm_jax.files import local_path
from hdm_jax.model.assimilation import MEMBERS, assimilate
from hdm_jax.model.forecasting import forecast_steps, history_of

STEPS = 24


def add_forecast_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("start", metavar="START", help="a file of fields, whose last times the forecast follows")
    add("--steps", type=int, default=STEPS, help=f"how many times to forecast (default: {STEPS})")
    _add_ensemble_flags(parser, "a file with the variables of data.given at the times to forecast")


def add_assimilate_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("stations", metavar="STATIONS", help="a CSV file of coordinates and measured variables")
    add(
        "--noise",
        type=_noise,
        required=True,
        help="the deviation of a measurement's error, such as 0.5, or t2m=0.5,msl=30",
    )
    _add_ensemble_flags(parser, "a given field, for a model that was trained with them")


def _add_ensemble_flags(parser: argparse.ArgumentParser, given: str) -> None:
    add = parser.add_argument
    add("--members", type=int, default=MEMBERS, help=f"the ensemble's size (default: {MEMBERS})")
    add("--given", metavar="FILE", type=Path, help=given)
    add("--out", metavar="FILE", help="the NetCDF file to write (default: a new one)")
    add("--seed", type=int, default=0, help="another number gives other results (default: 0)")
    add("--temperature", type=float, help="above 1 spreads the members more (default: the model's)")
    add("--batch_size", type=int, help="how many to draw at once; results do not depend on it")
    parser.set_defaults(dtype=None, cudnn_attention=None)


def _noise(text: str) -> float | dict[str, float]:
    try:
        if "=" not in text:
            return float(text)
        pairs = (word.split("=") for word in text.split(","))
        return {name.strip(): float(value) for name, value in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected 0.5, or t2m=0.5,msl=30; got {text!r}") from None


def forecast_command(args: argparse.Namespace) -> None:
    """Forecast an ensemble of fields, from the last times in a file."""
    params, out = given_model(args), paths.output_file(args, numbered="forecast_{:03d}.nc")
    states = forecast_steps(
        params, start=local_path(args.start), steps=args.steps, **_options(args)
    )
    _write("Forecast", out, states, along=history_of(params).time)


def assimilate_command(args: argparse.Namespace) -> None:
    """Draw an ensemble of fields that agree with measurements at stations."""
    params, out = given_model(args), paths.output_file(args, numbered="analysis_{:03d}.nc")
    analysis = assimilate(params, stations=args.stations, noise=args.noise, **_options(args))
    _write("Analysis", out, [analysis], along="member")


def _options(args: argparse.Namespace) -> dict[str, Any]:
    check_integer("seed", args.seed, 0, 2**31 - 1)
    flags = {
        name: getattr(args, name) for name in ("members", "given", "temperature", "batch_size")
    }
    return flags | {"key": jax.random.key(args.seed), "progress": True}


def _write(title: str, out: Path, datasets: Iterable[Any], along: str) -> None:
    if devices.is_first_host():
        write_netcdf(out, datasets, along)
        print(f"{title}: {out}")
    else:
        collections.deque(datasets, 0)  # Every host takes part in each batch.
