"""The `export` command."""

import argparse

from hdm_jax import devices
from hdm_jax.cli import paths
from hdm_jax.cli.training import given_network
from hdm_jax.model.storage import export, load


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, help="the .npz file to write")
    parser.add_argument("--dtype", default="float32", help="float32, or float16 for half the size")


def export_command(args: argparse.Namespace) -> None:
    """Write a model's weights as one small file."""
    out = paths.new_file("--out", args.out)
    params = load(paths.workdir(args), given_network(args))
    if devices.is_first_host():
        export(params, out, args.dtype)
        print(f"Model: {out} ({out.stat().st_size / 1e6:.1f} MB)")
