"""The `evaluate` command."""

import argparse
import dataclasses
import json
import warnings
from typing import Any

from hdm_jax.cli import paths
from hdm_jax.cli.drawing import (
    SAMPLER_DEFAULTS,
    add_sampler_flags,
    given_model,
    labels_in_turn,
    sampler_options,
)
from hdm_jax.cli.inspecting import RANGE, READING_FLAGS, add_reading_flags, image_size
from hdm_jax.errors import InputError
from hdm_jax.evaluation.features import FeatureNetwork, load_inception
from hdm_jax.evaluation.scores import METRICS, PUBLISHED_COUNT, Score, count_warning
from hdm_jax.evaluation.scoring import evaluate
from hdm_jax.files import replacing
from hdm_jax.spelling import known_as

_DATA_FLAGS = ("subset", "held_out", "subset_seed", *READING_FLAGS)
_FLAG_OF = {"subject": "images", "shape": "image_size"} | {f"data.{n}": n for n in _DATA_FLAGS}
_FILE_FLAGS = ("out", "save_images", "save_statistics")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--images", help="score these, not a model: a folder, a zip, an .npz or any data source")
    add("--reference", help="a data source, or an .npz of statistics (default: the model's data)")
    add("--metrics", help=f"any of {','.join(METRICS)} (default: all that apply)")
    add("--num", type=int, help=f"images to score (default: all, or {PUBLISHED_COUNT:,} drawn)")
    add_scoring_flags(parser, features="inception,dinov2", split="train")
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
    group = parser.add_argument_group("reading the reference, as the data.* fields do")
    for name in ("subset", "held_out", "subset_seed"):
        group.add_argument(f"--{name}", type=int)
    add_reading_flags(group)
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
        raise InputError("--out, --save_images and --save_statistics must name different files.")
    out = files.pop("out", None)
    subject = args.images or given_model(args)
    if args.images:
        _warn_of_sampler_flags(flags)
        options: dict[str, Any] = {"progress": True}
    else:
        labels = labels_in_turn(subject, args.labels, max(args.num or PUBLISHED_COUNT, 1))
        options = sampler_options(args) | {"labels": labels}
    options |= files

    with known_as(_FLAG_OF):
        scores = evaluate(
            subject,
            args.reference,
            given_networks(args),
            args.metrics and [name.strip() for name in args.metrics.split(",")],
            num=args.num,
            reference_num=args.reference_num,
            split=args.split or "train",
            data={name: flags[name] for name in _DATA_FLAGS if flags[name] is not None},
            shape=args.image_size,
            image_range=args.image_range and tuple(args.image_range),
            image_split=args.image_split,
            image_column=args.image_column,
            **options,
        )
    for line in [*map(_line, scores), *(f"Saved: {path}" for path in files.values())]:
        print(line)
    if out:
        record = {
            "scores": [dataclasses.asdict(score) for score in scores],
            "warning": count_warning(scores),
            "flags": {name: value for name, value in flags.items() if name != "run"},
        }
        with replacing(out) as file:
            file.write(json.dumps(record, indent=2).encode() + b"\n")
        print(f"Scores: {out}")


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


def _line(score: Score) -> str:
    value = f"{score.value:.5g}" + (f" ± {score.deviation:.2g}" if score.deviation else "")
    against = f" against {score.reference_count:,}" if score.reference_count else ""
    features = f", {score.features}" if score.features else ""
    return f"{score.metric:20}{value:20}{score.count:,} images{against}{features}"
