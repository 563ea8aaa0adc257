"""Where commands read and write."""

import argparse
import itertools
from pathlib import Path

from hdm_jax.errors import InputError


def workdir(args: argparse.Namespace) -> str:
    if args.workdir:
        return args.workdir
    if not args.config:
        raise InputError("Give --workdir, the folder of a training run, or the run's --config.")
    config = Path(args.config)
    # A run's own resolved config stands for that run.
    if config.name == "config.json":
        return str(config.parent)
    return str(Path("runs", config.stem))


def output_folder(args: argparse.Namespace, name: str) -> Path:
    """`--out` if it holds no pictures, or else a new numbered folder. Nothing is overwritten."""
    if args.out:
        folder = Path(args.out).expanduser()
        if folder.is_file() or next(folder.glob("*.png"), None):
            raise InputError(
                f"--out={folder} is a file, or already holds PNG files. Choose a new folder."
            )
        return folder
    run = Path(workdir(args)).expanduser()
    parent = (run if run.is_dir() else Path()) / name
    folders = (parent / f"{number:03d}" for number in itertools.count())
    return next(folder for folder in folders if not folder.exists())
