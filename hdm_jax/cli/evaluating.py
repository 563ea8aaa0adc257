"""The `evaluate` command."""

import argparse
import dataclasses
import json
from typing import Any

from hdm_jax.cli import paths
from hdm_jax.cli.drawing import add_sampler_flags, given_model, labels_in_turn, sampler_options
from hdm_jax.cli.inspecting import RANGE, READING_FLAGS, add_reading_flags, image_size
from hdm_jax.errors import InputError, known_as, printable
from hdm_jax.evaluation.features import FeatureNetwork, load_inception
from hdm_jax.evaluation.field_scoring import MEMBERS
from hdm_jax.evaluation.image_sets import FIELDS, PUBLISHED_COUNT, default_num
from hdm_jax.evaluation.pairs import PAIRS
from hdm_jax.evaluation.scores import METRICS, Score, count_warning
from hdm_jax.evaluation.scoring import are_fields, evaluate
from hdm_jax.files import replacing
from hdm_jax.model.options import refuse_options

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
_SAVE_FLAGS = ("save_images", "save_statistics", "save_plot")
# These are arguments of `evaluate` as they stand.
_ARGUMENTS = (
    *("reference", "metrics", "num", "reference_num", "split", "given", "scale", "members"),
    *("image_split", "image_column"),
)


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--images", help="score these images or fields, and no model: any data source")
    add("--reference", help="real data, or an .npz of their statistics (default: the model's data)")
    add("--metrics", help=f"any of {', '.join(METRICS)} (default: all that apply)")
    add(
        "--num",
        type=int,
        help=f"how many to score (default: all of --images, {PUBLISHED_COUNT:,} pictures, "
        f"{FIELDS:,} fields, or {PAIRS} that are compared with their true ones)",
    )
    add_scoring_flags(
        parser, features="inception,dinov2", split="train, or held_out for true images"
    )

    add = parser.add_argument_group("comparing each result with its true image").add_argument
    add(
        "--scale",
        type=int,
        help="shrink the reference by this factor, and enlarge it again",
    )
    add("--given", help="the given images of --reference: a folder, or a column or variable")
    add("--members", type=int, help=f"fields to draw for each true one (default: {MEMBERS})")
    add("--size", type=image_size, help="draw at 256, or 256x384 (default: the model's size)")

    add = parser.add_argument_group("keeping more than the scores").add_argument
    add("--save_images", metavar="FILE.npz", help="the scored images, as arr_0")
    add("--save_statistics", metavar="FILE.npz", help="their features' mu and sigma")
    add("--save_plot", metavar="FILE.png", help="spectra and histograms; fields always get one")
    add_sampler_flags(parser, out="a new JSON file for the scores")

    add = parser.add_argument_group("reading --images").add_argument
    add("--image_size", type=image_size, help="fit them to 32, or 48x64 (default: their own size)")
    add("--image_range", help="their black and white, if those are ambiguous", **RANGE)
    add("--image_split", help="their split (default: train)")
    add("--image_column", help="their column or array, if several could hold them")
    add("--standardise", action="store_true", default=None, help="score arrays as fields")

    group = parser.add_argument_group("reading the reference, as a config's data fields do")
    add = group.add_argument
    add("--subset", type=int, metavar="COUNT", help="use only so many, chosen at random")
    add("--held_out", type=int, metavar="COUNT", help="how many of them are held out")
    add("--subset_seed", type=int, metavar="SEED", help="decides both choices")
    add("--fit", help="centre or crop (default: the model's, or centre)")
    add("--variables", metavar="NAMES", help="the NetCDF variables to score")
    add_reading_flags(group)


def add_scoring_flags(parser: argparse.ArgumentParser, features: str, split: str) -> None:
    add = parser.add_argument
    add(
        "--features",
        default=features,
        help=f"inception, dinov2, or a DINOv2's Hugging Face name or folder (default: {features})",
    )
    add("--split", help=f"train, held_out or the source's own, such as test (default: {split})")
    add(
        "--reference_num",
        type=int,
        default=PUBLISHED_COUNT,
        metavar="COUNT",
        help=f"the most real images to use, chosen at random (default: {PUBLISHED_COUNT:,})",
    )
    add = parser.add_argument_group("Inception without a connection").add_argument
    add("--inception_weights", metavar="FILE", help="a local copy, in place of the download")
    add("--inception_checksum", metavar="SHA256", help="that file's, if it holds other weights")


def evaluate_command(args: argparse.Namespace) -> None:
    """Score a model, or a set of images or fields, against real ones."""
    if bool(args.images) == bool(args.workdir or args.config):
        raise InputError("Give either --model or --images.")
    flags = vars(args)
    out = args.out and paths.output_file(args)
    files = {name: paths.output_file(args, name) for name in _SAVE_FLAGS if flags[name]}
    if args.images:
        of_models = ("labels", "guide", "guide_step", "dtype", "cudnn_attention")
        refuse_options(flags, of_models, "only a model is sampled")
    subject, options = args.images or given_model(args), sampler_options(args)
    if not args.images:
        count = max(args.num or default_num(subject.spec), 1)
        options["labels"] = labels_in_turn(subject, args.labels, count)
    data = {name: flags[name] for name in _DATA_FLAGS if flags[name] is not None}
    is_fields = are_fields(subject, args.reference, (), data)
    if is_fields and not args.save_plot:
        shows = "skill" if not args.images and subject.config.data.history else "spectra"
        files["save_plot"] = paths.output_file(args, "save_plot", f"{shows}_{{:03d}}.png")

    options.update({name: flags[name] for name in _ARGUMENTS}, **files)
    with known_as(_FLAG_OF):
        scores = evaluate(
            subject,
            features=given_networks(args),
            data=data,
            shape=args.image_size,
            image_range=args.image_range and tuple(args.image_range),
            **options,
        )
    width = max([20, *(len(score.metric) + 2 for score in scores)])
    for score in scores:
        print(printable(_line(score, width, "fields" if is_fields else "images")))
    for path in files.values():
        print(printable(f"Saved: {path}"))
    if out:
        record: dict[str, Any] = {
            "scores": [dataclasses.asdict(score) for score in scores],
            "warning": count_warning(scores),
            "flags": {name: value for name, value in flags.items() if name != "claims"},
        }
        with replacing(out) as file:
            file.write(json.dumps(record, indent=2).encode() + b"\n")
        print(printable(f"Scores: {out}"))


def given_networks(args: argparse.Namespace) -> list[str | FeatureNetwork]:
    names = [name.strip() for name in args.features.split(",")]
    if not (args.inception_weights or args.inception_checksum):
        return names
    if "inception" not in names:
        raise InputError("--inception_weights needs inception among the --features.")
    local = load_inception(args.inception_weights, args.inception_checksum)
    return [local if name == "inception" else name for name in names]


def _line(score: Score, width: int, noun: str) -> str:
    value = f"{score.value:.5g}" + (f" ± {score.deviation:.2g}" if score.deviation else "")
    against = f" against {score.reference_count:,}" if score.reference_count else ""
    features = f", {score.features}" if score.features else ""
    return f"{score.metric:{width}}{value:20}{score.count:,} {noun}{against}{features}"
