"""The commands, and the flags that they share. Each command's own flags are in its file."""

import argparse
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from hdm_jax import __version__
from hdm_jax.cli import (
    checking,
    drawing,
    editing,
    evaluating,
    exporting,
    forecasting,
    heating,
    inspecting,
    studying,
    training,
)
from hdm_jax.config import default_config, flatten, meanings, shipped_configs
from hdm_jax.errors import suggestion
from hdm_jax.model.finding import BUNDLED

PROGRAM = "hdm-jax"
_OVERRIDE = "--config."
_TAKE_OVERRIDES = ("train", "study")


class Command(NamedTuple):
    """A command's function, whose docstring describes it, its own flags, and its examples."""

    run: Callable[[argparse.Namespace], None]
    add_flags: Callable[[argparse.ArgumentParser], None]
    examples: Sequence[str]
    uses_model: bool = True


COMMANDS = {
    "train": Command(
        training.train_command,
        training.add_flags,
        [
            "--config=images --config.data.source=my_photos",
            "--config=fields --config.data.source=sea.nc",
            "--config=digits --config.heat.K=0 --workdir=runs/ddpm",
        ],
        uses_model=False,
    ),
    "sample": Command(
        drawing.sample_command,
        drawing.add_flags,
        [
            "--model=cats",
            "--model=fashion_mnist --labels=Sandal,Bag",
            "--model=runs/images --num=64",
        ],
    ),
    "edit": Command(
        editing.edit_command,
        editing.add_flags,
        [
            "--model=enlarge2 photo.jpg",
            "--model=cifar10 --mask=scratch.png photo.jpg",
        ],
    ),
    "forecast": Command(
        forecasting.forecast_command,
        forecasting.add_forecast_flags,
        ["--model=runs/forecast --steps=24 --members=8 latest.nc"],
    ),
    "assimilate": Command(
        forecasting.assimilate_command,
        forecasting.add_assimilate_flags,
        ["--model=runs/fields --noise=0.5 stations.csv"],
    ),
    "evaluate": Command(
        evaluating.evaluate_command,
        evaluating.add_flags,
        [
            "--model=runs/digits --features=facebook/dinov2-small --num=500",
            "--images=samples.npz --reference=my_photos",
        ],
    ),
    "study": Command(
        studying.study_command,
        studying.add_flags,
        ["ablation --config=digits --features=facebook/dinov2-small"],
        uses_model=False,
    ),
    "export": Command(
        exporting.export_command, exporting.add_flags, ["--model=runs/digits --out=digits.npz"]
    ),
    "heat": Command(
        heating.heat_command, heating.add_flags, ["--model=google/ddpm-cifar10-32 --out=heated.npz"]
    ),
    "data": Command(inspecting.data_command, inspecting.add_flags, ["my_photos"], uses_model=False),
    "check": Command(
        checking.check_command, checking.add_flags, ["--workdir=/shared/runs"], uses_model=False
    ),
}


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Returns the flags, with `command` and the `overrides` of config fields."""
    argv, overrides = _split_overrides(argv)
    if not argv and not overrides:
        argv = ["--help"]
    elif not argv or (argv[0].startswith("-") and argv[0] not in ("-h", "--help", "--version")):
        argv = ["train", *argv]
    parser, commands = _parser()
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        flag, known = unknown[0].partition("=")[0], [f"--{name}" for name in names(args.command)]
        meant = [name for name in known if name.rpartition(".")[2] == flag[2:]]
        hint = f" Did you mean {' or '.join(meant)}?" if meant else suggestion(flag, known)
        commands[args.command].error(f"unrecognised arguments: {' '.join(unknown)}.{hint}")
    if overrides and args.command not in _TAKE_OVERRIDES:
        commands[args.command].error(
            f"only train and study set config fields, such as {overrides[0][0]}. See --help for "
            "this command's flags."
        )
    args.overrides = overrides
    return args


def names(command: str) -> list[str]:
    """Returns every flag that a command takes, without its dashes."""
    own = [flag for action in _parser()[1][command]._actions for flag in action.option_strings]
    fields = flatten(default_config()) if command in _TAKE_OVERRIDES else ()
    return [*(flag.lstrip("-") for flag in own), *(f"config.{field}" for field in fields)]


def _split_overrides(argv: Sequence[str]) -> tuple[list[str], list[tuple[str, str]]]:
    rest: list[str] = []
    overrides, words = [], list(argv)
    while words:
        word = words.pop(0)
        if pair := re.fullmatch(r"(--\w+_range)=\(?([^,]+), ?([^,)]+)\)?", word):
            rest += pair.groups()  # The form that the config field takes.
            continue
        if not word.startswith(_OVERRIDE):
            rest.append(word)
            continue
        name, has_value, text = word.removeprefix(_OVERRIDE).partition("=")
        if not has_value:
            text = words.pop(0) if words and not words[0].startswith("--") else "True"
        overrides.append((name, text))
    return rest, overrides


def _parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = argparse.ArgumentParser(
        PROGRAM,
        usage=_usage([f"{name} {command.examples[0]}" for name, command in COMMANDS.items()]),
        description="Train and use Heat Diffusion Models. The default command is train.",
        epilog=f"shipped configs: {', '.join(shipped_configs())}\n"
        f"bundled models: {', '.join(BUNDLED)}\n\n"
        f"`{PROGRAM} COMMAND --help` lists a command's flags, and for train every config field.",
        **style,
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, title="commands", metavar="COMMAND", prog=PROGRAM
    )
    for name, command in COMMANDS.items():
        added = commands.add_parser(
            name,
            usage=_usage([f"{name} {example}" for example in command.examples]),
            help=command.run.__doc__,
            description=command.run.__doc__,
            epilog=_config_fields() if name == "train" else None,
            **style,
        )
        _add_flags(added, command)
    return parser, commands.choices


def _usage(examples: Sequence[str]) -> str:
    """Examples stand in for argparse's list of every flag, which nobody can read."""
    return "\n       ".join(f"{PROGRAM} {example}" for example in examples)


def _add_flags(parser: argparse.ArgumentParser, command: Command) -> None:
    if command.uses_model:
        parser.add_argument(
            "--model",
            "--workdir",
            dest="workdir",
            metavar="MODEL",
            help="a run's work folder, an exported file, a model on the Hugging Face Hub, or one "
            f"of the bundled {', '.join(BUNDLED)}",
        )
    command.add_flags(parser)
    if command.uses_model:
        parser.add_argument(
            "--config",
            help="the config file with a model's own parts; alone, it names the model runs/CONFIG",
        )
    add = parser.add_argument_group("several hosts").add_argument
    add("--distributed", action="store_true", help="find the hosts through Slurm, MPI or the cloud")
    add("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    add("--num_processes", type=int, metavar="COUNT", help="how many processes the job has")
    add("--process_id", type=int, metavar="INDEX", help="which of them this is, from 0")


def _config_fields() -> str:
    defaults = flatten(default_config())
    lines = ["config fields, which each config changes in part; set one with --config.FIELD=VALUE:"]
    for name, meaning in meanings().items():
        field = f"{name}={defaults[name]}".replace(" ", "")
        text = f"  {field:<32} {meaning.replace('`', '')}"
        lines.append(textwrap.fill(text, 100, subsequent_indent=" " * 35))
    return "\n".join(lines)
