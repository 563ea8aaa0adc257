"""The `study` command."""

import argparse
from pathlib import Path

from hdm_jax.cli.evaluating import add_scoring_flags, given_networks
from hdm_jax.cli.training import add_config_flags, given_config
from hdm_jax.errors import InputError, check_choice
from hdm_jax.evaluation.studies import STUDIES, run_study
from hdm_jax.evaluation.studies.running import NUM


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", help=", ".join(STUDIES))
    add_config_flags(parser, "the folder that studies share (default: runs/CONFIG_studies)")
    parser.add_argument("--seeds", type=int, default=3, help="runs of each setting (default: 3)")
    parser.add_argument("--num", type=int, default=NUM, help=f"images for each score ({NUM:,})")
    add_scoring_flags(parser, features="dinov2", split="held_out if there is one, else train")


def study_command(args: argparse.Namespace) -> None:
    """Train and score a grid of heat settings over several seeds, or resume doing so."""
    check_choice("The study", args.name, STUDIES)
    config, networks = given_config(args), given_networks(args)
    if len(networks) != 1:
        raise InputError("A study uses one network. Name just one in --features.")
    folder = run_study(
        args.name,
        config,
        args.workdir or Path("runs", f"{Path(args.config).stem}_studies"),
        seeds=args.seeds,
        features=networks[0],
        num=args.num,
        reference_num=args.reference_num,
        split=args.split,
    )
    print((folder / "table.md").read_text(encoding="utf-8"))
    print(f"Tables and plots: {folder}")
