"""The `export` command."""

import argparse

from hdm_jax import devices
from hdm_jax.cli import paths
from hdm_jax.cli.training import own_parts
from hdm_jax.errors import printable
from hdm_jax.model.storage import FORMATS, export, load


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, help="the .npz file, or the folder, to write")
    parser.add_argument(
        "--format",
        default="npz",
        choices=FORMATS,
        help="one file (default), or a pipeline's folder",
    )
    parser.add_argument("--dtype", default="float32", help="float32, or float16 for half the size")


def export_command(args: argparse.Namespace) -> None:
    """Write a model's weights as one small file, or as a diffusers pipeline."""
    out = paths.output_file(args) if args.format == "npz" else paths.output_folder(args)
    params = load(paths.workdir(args), **own_parts(args))
    if devices.is_first_host():
        # The claim has shown that no result is there, and a claimed folder holds its lock.
        export(params, out, args.dtype, format=args.format, overwrite=True)
        size = sum(path.stat().st_size for path in (out, *out.rglob("*")) if path.is_file())
        print(printable(f"Model: {out} ({size / 1e6:.1f} MB)"))
