"""The commands and their flags."""

import argparse
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

from hdm_jax import __version__
from hdm_jax.cli import drawing, editing, evaluating, exporting, studying, training
from hdm_jax.config import default_config, flatten, shipped_configs
from hdm_jax.diffusion.samplers import SAMPLERS
from hdm_jax.diffusion.spacing import SPACINGS
from hdm_jax.errors import suggestion
from hdm_jax.evaluation.scores import METRICS, PUBLISHED_COUNT
from hdm_jax.evaluation.studies import STUDIES
from hdm_jax.evaluation.studies.running import NUM
from hdm_jax.model.editing import RESAMPLES, STRENGTH

_OVERRIDE = "--config."
_WORKDIR = (
    "the work folder (default: runs/ and the config's name); to use a trained model, also an "
    "exported file, or fashion_mnist for the bundled model"
)
_EXAMPLES = """\
examples:
  %(prog)s --config=digits
  %(prog)s --config=digits --config.heat.K=0 --workdir=runs/ddpm
  %(prog)s --config=cifar10 --config.data.source=my_photos
  %(prog)s sample --workdir=runs/digits --num=64
  %(prog)s sample --workdir=fashion_mnist --labels=Sandal,Bag
  %(prog)s edit --workdir=fashion_mnist boot.png --mask=scratch.png
  %(prog)s evaluate --workdir=runs/digits --features=facebook/dinov2-small --num=500
  %(prog)s study ablation --config=digits --features=facebook/dinov2-small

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
        known = re.findall(r"--\w+", commands[args.command].format_usage())
        hint = suggestion(unknown[0].partition("=")[0], known)
        commands[args.command].error(f"unrecognised arguments: {' '.join(unknown)}.{hint}")
    if overrides and args.command not in ("train", "study"):
        parser.error(
            f"{_OVERRIDE}{overrides[0][0]} applies to train and study only: a trained model keeps "
            f"its own config. See `{args.command} --help` for this command's flags."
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

    def command(
        name: str, run: Callable[..., None], workdir: str = _WORKDIR, **options: Any
    ) -> argparse.ArgumentParser:
        summary = (run.__doc__ or "").strip()
        added = commands.add_parser(name, help=summary, description=summary, **style, **options)
        added.set_defaults(run=run)
        _add_shared_flags(added, workdir)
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

    evaluate = command("evaluate", evaluating.evaluate_command)
    _add_evaluate_flags(evaluate)
    _add_sampler_flags(evaluate, out="a new JSON file for the scores")

    study = command(
        "study",
        studying.study_command,
        workdir="the folder that studies share (default: runs/CONFIG_studies)",
    )
    study.add_argument("name", help=", ".join(STUDIES))
    study.add_argument("--seeds", type=int, default=3, help="runs of each setting (default: 3)")
    study.add_argument("--num", type=int, default=NUM, help=f"images to score a cell ({NUM:,})")
    _add_scoring_flags(study, features="dinov2", split="held_out if there is one, else train")

    export = command("export", exporting.export_command)
    export.add_argument("--out", required=True, help="the .npz file to write")
    export.add_argument("--dtype", default="float32", help="float32, or float16 for half the size")
    return parser, commands.choices


def _add_shared_flags(parser: argparse.ArgumentParser, workdir: str) -> None:
    add = parser.add_argument
    add("--config", help="a config file, or the name of a shipped config")
    add("--workdir", help=workdir)
    add = parser.add_argument_group("several hosts").add_argument
    add(
        "--distributed", action="store_true", help="find the others through Slurm, MPI or the cloud"
    )
    add("--coordinator", metavar="HOST:PORT", help="or give the address of process 0,")
    add("--num_processes", type=int, metavar="COUNT", help="the number of processes,")
    add("--process_id", type=int, metavar="INDEX", help="and this one's index, from 0")


def _add_evaluate_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--images", help="score these, not a model: a folder, a zip, an .npz or any data source")
    add("--reference", help="a data source, or an .npz of statistics (default: the model's data)")
    add("--metrics", help=f"any of {','.join(METRICS)} (default: all that apply)")
    add("--num", type=int, help=f"images to score (default: all, or {PUBLISHED_COUNT:,} drawn)")
    _add_scoring_flags(parser, features="inception,dinov2", split="train")
    add("--image_size", type=_size, help="fit --images to 32, or 48x64 (default: their own size)")
    pair: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("BLACK", "WHITE")}
    add("--image_range", help="the values in --images, if they are ambiguous", **pair)
    add("--save_images", metavar="FILE.npz", help="keep the scored images, as arr_0")
    add("--save_statistics", metavar="FILE.npz", help="keep their features' mu and sigma")
    add = parser.add_argument_group(
        "choosing reference images, as the data.* fields do"
    ).add_argument
    for name in ("subset", "held_out", "subset_seed"):
        add(f"--{name}", type=int)
    add("--value_range", **pair)


def _size(text: str) -> tuple[int, int]:
    sides = re.fullmatch(r"(\d+)(?:[x×](\d+))?", text.strip().lower())
    if not sides:
        raise argparse.ArgumentTypeError(f"give a side, or HEIGHTxWIDTH; got {text!r}")
    return int(sides[1]), int(sides[2] or sides[1])


def _add_scoring_flags(parser: argparse.ArgumentParser, features: str, split: str) -> None:
    add = parser.add_argument
    add(
        "--features",
        default=features,
        help=f"inception, dinov2, or a DINOv2's Hugging Face name or folder (default: {features})",
    )
    add("--inception_weights", metavar="FILE", help="a local copy, in place of the download")
    add("--inception_checksum", metavar="SHA256", help="that file's, if it holds other weights")
    add("--split", help=f"train, held_out or the source's own, such as test (default: {split})")
    add(
        "--reference_num",
        type=int,
        default=PUBLISHED_COUNT,
        help=f"the most reference images to use, chosen at random ({PUBLISHED_COUNT:,})",
    )


def _add_sampler_flags(
    parser: argparse.ArgumentParser, out: str = "the folder to write (default: a new one)"
) -> None:
    add = parser.add_argument
    add("--out", help=out)
    add("--seed", type=int, default=0, help="random seed (default: 0)")
    add("--labels", help="class names or indices, separated by commas and used in turn")
    add("--guidance", type=float, help="1 is unguided; more follows the label more closely")
    add("--sampler", help=f"{', '.join(SAMPLERS)} (default: the model's)")
    add("--steps", type=int, help="network calls an image (default: the model's or sampler's)")
    add("--spacing", help=f"where the steps fall: {', '.join(SPACINGS)}")
    add("--eta", type=float, help="ddim's share of fresh noise, from 0 to 1")
    add("--variance", help="ddpm's variance: posterior (default) or beta")
    add("--no_clip", dest="clip", action="store_false", help="do not clip the clean estimates")
    add("--batch_size", type=int, help="images in flight; the results do not depend on it")
    parser.set_defaults(**drawing.SAMPLER_DEFAULTS)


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
