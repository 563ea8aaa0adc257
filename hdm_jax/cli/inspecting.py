"""The `data` command."""

import argparse
import os
import re
from pathlib import Path
from typing import Any

from hdm_jax.cli import paths
from hdm_jax.config.images import FITS
from hdm_jax.data.pictures import AmbiguousRangeError
from hdm_jax.data.report import inspected, labelled_grid, report
from hdm_jax.errors import InputError, known_as, printable
from hdm_jax.pictures import save_png

RANGE: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("BLACK", "WHITE")}
READING_FLAGS = (
    "value_range",
    "images_from",
    "labels_from",
    "colour_profiles",
    "axes",
    "configuration",
)
_FIELD_FLAGS = (
    *("split", "tfds_dir", "manual_dir", "given", "variables", "standardise", "fit"),
    *READING_FLAGS,
)
_FLAG_OF = {f"data.{name}": name for name in ("image_size", "channels", *_FIELD_FLAGS)}


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="SOURCE", help="anything that --config.data.source takes")
    add("--out", help="a new PNG file for the grid (default: data_000.png, or the next number)")
    add("--check_all", action="store_true", help="look for bad images in all, not in a sample")
    add("--image_size", type=image_size, help="32, or 48x64 (default: their own, up to 256)")
    add("--channels", type=int, help="1 for grey, 3 for colour, or any (default: their own)")
    add("--split", help="the source's own split, or all (default: train)")
    add_reading_flags(parser)
    add(
        "--given", help="the folder, columns or variables that the model is shown beside each image"
    )
    add(
        "--fit",
        choices=FITS,
        help="resize and keep the centre, or crop at random (default: centre)",
    )
    add("--variables", metavar="NAMES", help="the variables that are the channels, as in sst,ssh")
    add(
        "--standardise",
        type=_truth,
        nargs="?",
        const=True,
        metavar="True|False",
        help="keep the data's own units, as --config=fields does (default: for named variables)",
    )
    add("--tfds_dir", help="where TFDS keeps prepared data")
    add("--manual_dir", help="where TFDS finds archives that were downloaded by hand")


def data_command(args: argparse.Namespace) -> None:
    """Show what is read from a data source, and save a grid of what the network would see."""
    # A grid inside the source would be read as one of its images.
    source = Path(args.source).expanduser().resolve()
    beside = f"{os.path.relpath(source.parent)}/" if Path.cwd().is_relative_to(source) else ""
    out = paths.output_file(args, numbered=beside + "data_{:03d}.png")
    fields = {name: value for name in _FIELD_FLAGS if (value := getattr(args, name)) is not None}
    with known_as(_FLAG_OF | {"data.source": "SOURCE"}):
        try:
            dataset = inspected(args.source, args.image_size, args.channels, **fields)
        except AmbiguousRangeError as error:
            raise InputError(f"{error} To see them as fields here, give --standardise.") from None
        dataset.inspect(args.check_all)
        print(report(dataset))
        save_png(labelled_grid(dataset), out)
    print(printable(f"Grid:      {out}"))


def add_reading_flags(parser: Any) -> None:
    add = parser.add_argument
    add("--value_range", help="the stored values, if they are ambiguous", **RANGE)
    add("--images_from", metavar="NAME", help="the column or array of images, or pictures")
    add("--labels_from", metavar="NAME", help="the column or array of labels, folders, or none")
    add("--axes", metavar="HWC|CHW|HW", help="the order of an image's axes, if it is ambiguous")
    add("--configuration", metavar="NAME", help="one of those in a Hugging Face data set's card")
    add(
        "--colour_profiles",
        type=_truth,
        metavar="True|False",
        help="whether to convert embedded profiles to sRGB (default: True)",
    )


def image_size(text: str) -> tuple[int, int]:
    sides = re.fullmatch(r"(\d+)(?:[x×](\d+))?", text.strip().lower())
    if not sides:
        raise argparse.ArgumentTypeError(f"give a side, or HEIGHTxWIDTH; got {text!r}")
    return int(sides[1]), int(sides[2] or sides[1])


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError(f"give True or False; got {text!r}")
    return text.lower() == "true"
