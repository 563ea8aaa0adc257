"""The `heat` command."""

import argparse

from hdm_jax import devices
from hdm_jax.cli import paths
from hdm_jax.cli.training import own_parts
from hdm_jax.model.storage import export, load
from hdm_jax.training.adapting import with_heat


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, help="the .npz file to write")
    add("--data", help="images like the model's, for their spectrum (default: its own samples)")
    add(
        "--steps",
        type=float,
        default=1.0,
        help="steps of the heat equation; 0 is none (default: 1)",
    )
    add("--K", type=float, help="the diffusion number (default: the model's, or 0.095)")
    add("--theta", type=float, help="0 is implicit and 1 explicit (default: the model's)")
    add("--boundary", help="neumann, neumann_cell or dirichlet (default: the model's)")
    add("--max_gain", type=float, help="a cap on the gain (default: the model's)")


def heat_command(args: argparse.Namespace) -> None:
    """Give a trained model other heat, and a spectrum, without training it."""
    out = paths.output_file(args)
    heat = {name: getattr(args, name) for name in ("steps", "K", "theta", "boundary", "max_gain")}
    params = with_heat(load(paths.workdir(args), **own_parts(args)), args.data, **heat)
    if devices.is_first_host():
        export(params, out)
        print(f"Model: {out}, with a gain of {params.process.gain:.2f}")
