"""The commands and their flags."""

import argparse
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

from hdm_jax import __version__
from hdm_jax.cli import drawing, editing, exporting, training
from hdm_jax.config import default_config, flatten, shipped_configs
from hdm_jax.diffusion.samplers import SAMPLERS
from hdm_jax.diffusion.spacing import SPACINGS
from hdm_jax.model.editing import RESAMPLES, STRENGTH

_OVERRIDE = "--config."
_EXAMPLES = """\
examples:
  %(prog)s --config=digits
  %(prog)s --config=digits --config.heat.K=0 --workdir=runs/ddpm
  %(prog)s --config=cifar10 --config.data.source=my_photos
  %(prog)s sample --workdir=runs/digits --num=64
  %(prog)s edit --workdir=runs/digits seven.png --mask=scratch.png

`%(prog)s COMMAND --help` lists a command's flags, and for train every config field."""


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The flags, with `run`, the command's function, and `overrides`, of config fields."""
    argv, overrides = _split_overrides(argv)
    parser, commands = _parser()
    if not argv:
        argv = ["--help"]
    elif argv[0].startswith("-") and argv[0] not in ("-h", "--help", "--version"):
        argv = ["train", *argv]
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        commands[args.command].error(f"unrecognised arguments: {' '.join(unknown)}")
    if overrides and args.command != "train":
        parser.error(
            f"{_OVERRIDE}{overrides[0][0]} applies to train only: a trained model keeps its own "
            f"config. See `{args.command} --help` for this command's flags."
        )
    args.overrides = overrides
    return args


def _split_overrides(argv: Sequence[str]) -> tuple[list[str], list[tuple[str, str]]]:
    rest, overrides, words = [], [], list(argv)
    while words:
        word = words.pop(0)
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
        description="Train and use Heat Diffusion Models. The default command is train.",
        epilog=f"shipped configs: {', '.join(shipped_configs())}\n\n{_EXAMPLES}",
        **style,
    )
    parser.add_argument("--version", action="version", version=f"hdm-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, run: Callable[..., None], **options: Any) -> argparse.ArgumentParser:
        summary = (run.__doc__ or "").strip()
        added = commands.add_parser(name, help=summary, description=summary, **style, **options)
        added.set_defaults(run=run)
        _add_shared_flags(added)
        return added

    command("train", training.train_command, epilog=_config_fields())

    sample = command("sample", drawing.sample_command)
    sample.add_argument("--num", type=int, help="images to draw (default: 16, or one per label)")
    _add_sampler_flags(sample)

    edit = command("edit", editing.edit_command)
    edit.add_argument("images", nargs="+", help="image files, or folders of them")
    task = edit.add_mutually_exclusive_group()
    task.add_argument(
        "--strength", type=float, default=STRENGTH, help=f"how far to noise: 0 to 1 ({STRENGTH})"
    )
    task.add_argument("--mask", help="inpaint instead: white or transparent pixels are filled")
    edit.add_argument(
        "--resamples", type=int, help=f"times to take each step of inpainting ({RESAMPLES})"
    )
    _add_sampler_flags(edit)

    export = command("export", exporting.export_command)
    export.add_argument("--out", required=True, help="the .npz file to write")
    export.add_argument("--dtype", default="float32", help="float32, or float16 for half the size")
    return parser, commands.choices


def _add_shared_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", help="a config file, or the name of a shipped config")
    add(
        "--workdir",
        help="the work folder (default: runs/ and the config's name); to use a trained model, "
        "also an exported file",
    )
    add = parser.add_argument_group("several hosts").add_argument
    add(
        "--distributed", action="store_true", help="find the others through Slurm, MPI or the cloud"
    )
    add("--coordinator", metavar="HOST:PORT", help="or give the address of process 0,")
    add("--num_processes", type=int, metavar="COUNT", help="the number of processes,")
    add("--process_id", type=int, metavar="INDEX", help="and this one's index, from 0")


def _add_sampler_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", help="the folder to write (default: a new one)")
    add("--seed", type=int, default=0, help="random seed (default: 0)")
    add("--labels", help="class names or indices, separated by commas and used in turn")
    add("--guidance", type=float, help="1 is unguided; more follows the label more closely")
    add("--sampler", help=f"{', '.join(SAMPLERS)} (default: the model's)")
    add("--steps", type=int, help="network calls an image (default: the sampler's)")
    add("--spacing", help=f"where the steps fall: {', '.join(SPACINGS)}")
    add("--eta", type=float, default=0.0, help="ddim's share of fresh noise, from 0 to 1")
    add("--variance", default="posterior", help="ddpm's variance: posterior (default) or beta")
    add("--no_clip", dest="clip", action="store_false", help="do not clip the clean estimates")
    add("--batch_size", type=int, help="images in flight; the results do not depend on it")


def _config_fields() -> str:
    sections: dict[str, list[str]] = {}
    for name, value in flatten(default_config()).items():
        sections.setdefault(name.partition(".")[0], []).append(f"{name}={value}".replace(" ", ""))
    lines = (
        textwrap.fill("  ".join(fields), 96, initial_indent="  ", subsequent_indent="    ")
        for fields in sections.values()
    )
    return (
        f"shipped configs: {', '.join(shipped_configs())}\n\n"
        "config fields and their defaults; set one with --config.FIELD=VALUE:\n" + "\n".join(lines)
    )
