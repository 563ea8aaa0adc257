"""The `train` command."""

import argparse

from ml_collections import ConfigDict

from hdm_jax import checkpoints, devices
from hdm_jax.cli import paths
from hdm_jax.config import load_config, override, shipped_configs
from hdm_jax.errors import InputError
from hdm_jax.training import logs, train

_OUTPUTS = {
    "Config": logs.CONFIG,
    "Checkpoints": checkpoints.FOLDER,
    "Metrics": logs.METRICS,
    "TensorBoard": logs.EVENTS,
    "Loss plot": logs.LOSS_PLOT,
    "All grids": logs.GRIDS,
    "Samples": logs.LATEST_GRID,
}


def train_command(args: argparse.Namespace) -> None:
    """Train a model, or resume the run in the work folder."""
    config, workdir = given_config(args), paths.workdir(args)
    train(config, workdir)
    if devices.is_first_host():
        print(f"Trained to step {checkpoints.saved_steps(workdir)[-1]:,}.")
        for label, name in _OUTPUTS.items():
            if (workdir / name).exists():
                print(f"{label + ':':13}{workdir / name}")


def given_config(args: argparse.Namespace) -> ConfigDict:
    if not args.config:
        raise InputError(f"Give --config: a file, or one of {', '.join(shipped_configs())}.")
    config = load_config(args.config)
    for name, text in args.overrides:
        override(config, name, text)
    return config
