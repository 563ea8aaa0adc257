"""The `train` command."""

import argparse
from typing import Any

from ml_collections import ConfigDict

from hdm_jax import checkpoints, devices
from hdm_jax.checkpoints.configs import load_config
from hdm_jax.cli import paths
from hdm_jax.config import override, shipped_configs
from hdm_jax.config.parts import given_parts
from hdm_jax.errors import InputError, known_as
from hdm_jax.evaluation.watching import FEATURES, NUM, watch_frechet
from hdm_jax.training import logs, train
from hdm_jax.training.callbacks import checked_callbacks
from hdm_jax.training.finetuning import finetune_config

MODEL_PARTS = ("network", "preconditioning")
_OUTPUTS = {
    "Config": logs.CONFIG,
    "Checkpoints": checkpoints.FOLDER,
    "Metrics": logs.METRICS,
    "TensorBoard": logs.EVENTS,
    "Loss plot": logs.LOSS_PLOT,
    "All grids": logs.GRIDS,
    "Samples": logs.LATEST_GRID,
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_config_flags(parser, "the work folder (default: runs/CONFIG)")
    parser.add_argument(
        "--finetune",
        metavar="MODEL",
        help="start from this model's weights, network, schedule and image size; --config is then "
        "optional (default work folder: runs/MODEL_tuned)",
    )
    add = parser.add_argument_group("a Fréchet distance while training").add_argument
    add("--frechet_every", type=int, metavar="STEPS", help="log one at this interval")
    add("--features", default=FEATURES, help=f"its network, as for evaluate (default: {FEATURES})")
    add("--num", type=int, default=NUM, help=f"images to draw for it (default: {NUM})")


def add_config_flags(parser: argparse.ArgumentParser, workdir: str) -> None:
    parser.add_argument("--config", help=f"a config file, or one of {', '.join(shipped_configs())}")
    parser.add_argument("--workdir", metavar="FOLDER", help=workdir)


def train_command(args: argparse.Namespace) -> None:
    """Train a model, or resume the run in the work folder."""
    config, workdir = given_config(args), paths.workdir(args)
    callbacks = checked_callbacks(given_parts(config).callback)
    if args.frechet_every is not None:
        with known_as({"every": "frechet_every"}):
            callbacks.insert(0, watch_frechet(args.frechet_every, args.features, args.num))
    train(config, workdir, callback=callbacks)
    if devices.is_first_host():
        print(f"Trained to step {checkpoints.saved_steps(workdir)[-1]:,}.")
        for label, name in _OUTPUTS.items():
            if (workdir / name).exists():
                print(f"{label + ':':13}{workdir / name}")


def given_config(args: argparse.Namespace) -> ConfigDict:
    base = getattr(args, "finetune", None)
    if not (args.config or base):
        raise InputError(f"Give --config: a file, or one of {', '.join(shipped_configs())}.")
    config: Any = load_config(args.config) if args.config else None
    if base:
        with known_as({"source": "finetune"}):
            config = finetune_config(base, config)
    for name, text in args.overrides:
        override(config, name, text)
    return config


def own_parts(args: argparse.Namespace) -> dict[str, Any]:
    """Returns the user's own parts that `load` needs, if `--config` names a file that has them."""
    parts = given_parts(load_config(args.config) if args.config else None)
    return {name: getattr(parts, name) for name in MODEL_PARTS}
