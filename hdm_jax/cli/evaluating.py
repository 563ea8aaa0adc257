"""The `evaluate` command."""

import argparse
import dataclasses
import itertools
import json
import warnings
from pathlib import Path
from typing import Any

from hdm_jax import checkpoints
from hdm_jax.cli import paths
from hdm_jax.cli.drawing import (
    SAMPLER_DEFAULTS,
    add_sampler_flags,
    given_model,
    labels_in_turn,
    sampler_options,
)
from hdm_jax.cli.inspecting import RANGE, READING_FLAGS, add_reading_flags, image_size
from hdm_jax.data.fields import Fields
from hdm_jax.errors import InputError, known_as, printable
from hdm_jax.evaluation.features import FeatureNetwork, load_inception
from hdm_jax.evaluation.scores import METRICS, PUBLISHED_COUNT, Score, count_warning
from hdm_jax.evaluation.scoring import FIELDS, MEMBERS, PAIRS, evaluate
from hdm_jax.files import replacing
from hdm_jax.model.params import Params

_DATA_FLAGS = (
    "subset",
    "held_out",
    "subset_seed",
    "fit",
    "variables",
    "standardise",
    *READING_FLAGS,
)
_FLAG_OF = {"subject": "images", "shape": "image_size"} | {f"data.{n}": n for n in _DATA_FLAGS}
_FILE_FLAGS = ("out", "save_images", "save_statistics", "save_plot")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--images", help="score these, not a model: a folder, a zip, an .npz or any data source")
    add("--reference", help="a data source, or an .npz of statistics (default: the model's data)")
    add("--metrics", help=f"any of {','.join(METRICS)} (default: all that apply)")
    add(
        "--num",
        type=int,
        help=f"images to score (default: all of --images, {PUBLISHED_COUNT:,} samples, {FIELDS:,} "
        f"fields, or {PAIRS} to compare with their true images)",
    )
    add_scoring_flags(
        parser, features="inception,dinov2", split="train, or held_out for true images"
    )
    add(
        "--image_size",
        type=image_size,
        help="fit --images to 32, or 48x64 (default: their own size)",
    )
    add("--image_range", help="the values in --images, if they are ambiguous", **RANGE)
    add("--image_split", default="train", help="the split of --images (default: train)")
    add("--image_column", help="the column or array of --images, if several could hold them")
    add("--save_images", metavar="FILE.npz", help="keep the scored images, as arr_0")
    add("--save_statistics", metavar="FILE.npz", help="keep their features' mu and sigma")
    add("--save_plot", metavar="FILE.png", help="plot spectra and histograms, as fields always do")
    add("--size", type=image_size, help="draw at 256, or 256x384 (default: the model's size)")
    add = parser.add_argument_group("comparing a model with the true images").add_argument
    add("--given", help="the given images of --reference: a folder, or a column or variable")
    add("--scale", type=int, help="restore the reference from its means over blocks of this side")
    add("--members", type=int, default=MEMBERS, help=f"fields to draw for each ({MEMBERS})")
    group = parser.add_argument_group("reading the reference, as the data.* fields do")
    for name in ("subset", "held_out", "subset_seed"):
        group.add_argument(f"--{name}", type=int)
    add_reading_flags(group)
    group.add_argument("--fit", help="centre or crop (default: the model's, or centre)")
    group.add_argument("--variables", help="the NetCDF variables that are the channels, in order")
    group.add_argument(
        "--standardise", action="store_true", default=None, help="score --images as fields"
    )
    add_sampler_flags(parser, out="a new JSON file for the scores")


def add_scoring_flags(parser: argparse.ArgumentParser, features: str, split: str) -> None:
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


def evaluate_command(args: argparse.Namespace) -> None:
    """Score a model, or a set of images, against real ones."""
    if bool(args.images) == bool(args.workdir or args.config):
        raise InputError("Give either --workdir, to score a model, or --images.")
    flags = vars(args)
    files = {name: paths.new_file(f"--{name}", flags[name]) for name in _FILE_FLAGS if flags[name]}
    if len(set(files.values())) < len(files):
        raise InputError("--out and the --save flags must name different files.")
    out = files.pop("out", None)
    subject = args.images or given_model(args)
    if args.images:
        _warn_of_sampler_flags(flags)
        options: dict[str, Any] = {"progress": True}
    else:
        labels = labels_in_turn(subject, args.labels, max(args.num or _default_num(subject), 1))
        options = sampler_options(args) | {"labels": labels}
    are_fields = args.standardise if args.images else isinstance(subject.spec.units, Fields)
    if are_fields and not args.save_plot:
        files["save_plot"] = _new_plot(args)
    options |= files

    with known_as(_FLAG_OF):
        scores = evaluate(
            subject,
            args.reference,
            given_networks(args),
            args.metrics,
            num=args.num,
            reference_num=args.reference_num,
            split=args.split,
            given=args.given,
            scale=args.scale,
            members=args.members,
            data={name: flags[name] for name in _DATA_FLAGS if flags[name] is not None},
            shape=args.image_size,
            image_range=args.image_range and tuple(args.image_range),
            image_split=args.image_split,
            image_column=args.image_column,
            **options,
        )
    width = max([20, *(len(score.metric) + 2 for score in scores)])
    for score in scores:
        print(printable(_line(score, width)))
    for path in files.values():
        print(printable(f"Saved: {path}"))
    if out:
        record = {
            "scores": [dataclasses.asdict(score) for score in scores],
            "warning": count_warning(scores),
            "flags": {name: value for name, value in flags.items() if name != "run"},
        }
        with replacing(out) as file:
            file.write(json.dumps(record, indent=2).encode() + b"\n")
        print(f"Scores: {out}")


def _default_num(params: Params) -> int:
    return PUBLISHED_COUNT if not isinstance(params.spec.units, Fields) else FIELDS


def given_networks(args: argparse.Namespace) -> list[str | FeatureNetwork]:
    names = [name.strip() for name in args.features.split(",")]
    if not (args.inception_weights or args.inception_checksum):
        return names
    if "inception" not in names:
        raise InputError("--inception_weights needs inception among the --features.")
    local = load_inception(args.inception_weights, args.inception_checksum)
    return [local if name == "inception" else name for name in names]


def _warn_of_sampler_flags(flags: dict[str, Any]) -> None:
    defaults = SAMPLER_DEFAULTS | {"labels": None, "seed": 0}
    if given := [name for name, default in defaults.items() if flags[name] != default]:
        warnings.warn(f"Ignoring {', '.join(given)}: only a model is sampled.", stacklevel=1)


def _new_plot(args: argparse.Namespace) -> Path:
    run = Path() if args.images else paths.workdir(args)
    folder = run if (run / checkpoints.FOLDER).is_dir() else Path()
    numbered = (folder / f"spectra_{number:03d}.png" for number in itertools.count())
    return paths.new_file("--save_plot", str(next(path for path in numbered if not path.exists())))


def _line(score: Score, width: int) -> str:
    value = f"{score.value:.5g}" + (f" ± {score.deviation:.2g}" if score.deviation else "")
    against = f" against {score.reference_count:,}" if score.reference_count else ""
    features = f", {score.features}" if score.features else ""
    return f"{score.metric:{width}}{value:20}{score.count:,} images{against}{features}"
