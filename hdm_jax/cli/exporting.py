"""The `export` command."""

import argparse

from hdm_jax import devices
from hdm_jax.cli import paths
from hdm_jax.model.storage import export, load


def export_command(args: argparse.Namespace) -> None:
    """Write a model's weights as one small file."""
    out = paths.new_file("--out", args.out)
    params = load(paths.workdir(args))
    if devices.is_first_host():
        export(params, out, args.dtype)
        print(f"Model: {out} ({out.stat().st_size / 1e6:.1f} MB)")
