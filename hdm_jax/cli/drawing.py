"""The `sample` command."""

import argparse
import collections
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hdm_jax import devices
from hdm_jax.cli import paths
from hdm_jax.cli.training import own_parts
from hdm_jax.data import image_files
from hdm_jax.data.fields import Fields
from hdm_jax.diffusion.samplers import SAMPLERS
from hdm_jax.diffusion.spacing import ALL_SPACINGS
from hdm_jax.errors import InputError, check_integer, known_as
from hdm_jax.files import local_path
from hdm_jax.model.images import OWN, Size, given_factor, input_images
from hdm_jax.model.labels import label_indices
from hdm_jax.model.params import Params
from hdm_jax.model.sampling import sample_batches
from hdm_jax.model.storage import load
from hdm_jax.pictures import save_png

GRID_IMAGES, GRID_VALUES = 100, 2**25
# The flags that are arguments of `sample` as they stand.
_OPTIONS: dict[str, Any] = {
    "sampler": None,
    "steps": None,
    "spacing": None,
    "eta": 0.0,
    "variance": None,
    "clip": None,
    "guidance": None,
    "guidance_interval": None,
    "emphasis": None,
    "temperature": None,
    "size": None,
    "batch_size": None,
}
SAMPLER_DEFAULTS = _OPTIONS | dict.fromkeys(["guide", "guide_step", "dtype", "cudnn_attention"])


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--num", type=int, help="images to draw (default: 16, or one per label)")
    add_sampler_flags(parser)
    add_picture_flags(parser)


def add_picture_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--size", type=_size, help=f"a side, HEIGHTxWIDTH, or {OWN} to keep that of each file")
    add(
        "--given",
        action="append",
        help="a given image or a folder of them, or continuous labels such as 0.5,1200; repeatable",
    )


def _size(text: str) -> Size:
    if text.strip().lower() == OWN:
        return OWN
    if not (sides := re.fullmatch(r"\(?(\d+)(?:[x×,](\d+))?\)?", text.lower().replace(" ", ""))):
        raise argparse.ArgumentTypeError(f"expected 256, 256x384 or {OWN}; got {text!r}")
    return int(sides[1]), int(sides[2] or sides[1])


def add_sampler_flags(
    parser: argparse.ArgumentParser, out: str = "the folder to write (default: a new one)"
) -> None:
    add = parser.add_argument
    add("--out", help=out)
    add("--seed", type=int, default=0, help="random seed (default: 0)")
    add("--labels", help="class names or indices, separated by commas and used in turn")
    add("--guidance", type=float, help="1 is unguided; more follows the label more closely")
    add(
        "--guidance_interval",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="guide only at these noise levels σ; 0 inf is all (default: the model's)",
    )
    add("--guide", metavar="MODEL", help="a weaker model to guide away from; needs no labels")
    add(
        "--guide_step",
        type=int,
        metavar="STEP",
        help="the guide is this checkpoint of --guide, or else of --workdir",
    )
    add("--emphasis", type=float, help="above 1, guide away from the Wiener filter, at no cost")
    add("--temperature", type=float, help="a scale for all the noise that is drawn")
    add("--sampler", help=f"{', '.join(SAMPLERS)} (default: the model's)")
    add("--steps", type=int, help="steps an image (default: the model's or the sampler's)")
    add("--spacing", help=f"where the steps fall: {', '.join(ALL_SPACINGS)}")
    add("--eta", type=float, help="ddim's share of fresh noise, from 0 to 1")
    add("--variance", help="ddpm's variance: posterior or beta (default: the model's)")
    _add_switch(parser, "clip", "clip the clean estimates")
    add("--batch_size", type=int, help="images in flight; the results do not depend on it")
    add("--dtype", help="compute in float32 or bfloat16 (default: as the model was trained)")
    _add_switch(parser, "cudnn_attention", "use cuDNN's attention, on an NVIDIA GPU")
    parser.set_defaults(**SAMPLER_DEFAULTS)


def _add_switch(parser: argparse.ArgumentParser, name: str, effect: str) -> None:
    add = parser.add_argument
    add(f"--{name}", action="store_true", help=f"{effect} (default: as the model does)")
    add(f"--no_{name}", dest=name, action="store_false", help="or do not")


def sample_command(args: argparse.Namespace) -> None:
    """Draw images from a trained model, as a file each, or fields as one NetCDF file."""
    if args.num is not None:
        check_integer("num", args.num, 1)
    params, out = given_model(args), paths.output_folder(args, "generated")
    images, units = _drawn_images(args, params), params.spec.units
    shown = [next(images)]  # Bad input fails here, before anything is written.
    shown += itertools.islice(images, max(min(GRID_IMAGES, GRID_VALUES // shown[0].size) - 1, 0))
    images = itertools.chain(shown, images)
    if not devices.is_first_host():
        collections.deque(images, 0)  # Every host takes part in each batch.
        return
    print(f"{units.noun.capitalize()}: {units.save(images, out)}")
    if shown[0].size <= GRID_VALUES:
        alike = [image for image in shown if image.shape == shown[0].shape]
        save_png(units.grid(alike), out / "grid.png")
        print(f"Grid:   {out / 'grid.png'}")


def _drawn_images(args: argparse.Namespace, params: Params) -> Iterator[np.ndarray]:
    """Yields each image. With given images, there are `--num` for each."""
    options, given = sampler_options(args), given_values(args, params)
    if given is None:
        labels = labels_in_turn(params, args.labels, args.num)
        yield from itertools.chain.from_iterable(
            sample_batches(params, num=args.num, labels=labels, **options)
        )
        return
    spec, num = params.spec, args.num or 1
    if given_factor(spec) and isinstance(spec.given_units, Fields):  # A file may hold many fields.
        given = list(input_images(spec, given, None, spec.given_shape, spec.given_units)[:, None])
    labels = labels_in_turn(params, args.labels, num * len(given))
    for index, one in enumerate(given):
        own = {"key": jax.random.fold_in(options["key"], index), "given": one}
        own["labels"] = None if labels is None else labels[index * num : (index + 1) * num]
        yield from itertools.chain.from_iterable(sample_batches(params, num=num, **options | own))


def given_values(args: argparse.Namespace, params: Params) -> list[Any] | None:
    """Returns the files, or the vectors of continuous labels, that `--given` names."""
    if not args.given:
        return None
    if not params.spec.given_shape or given_factor(params.spec):
        return named_files(args.given)
    try:
        return [[[float(word) for word in text.split(",")]] for text in args.given]
    except ValueError:
        raise InputError(
            f"This model takes continuous labels, so --given must be {params.spec.given_shape[2]} "
            f"number(s) with commas between them; got {' and '.join(args.given)}."
        ) from None


def named_files(names: list[str]) -> list[Path]:
    """Returns the files of these names, and the images in the folders of these names."""
    files = []
    for path in map(local_path, names):
        if not (found := image_files(path) if path.is_dir() and path.suffix != ".zarr" else [path]):
            raise InputError(f"{path} holds no images. Give image files, or a folder of them.")
        files += found
    return files


def given_model(args: argparse.Namespace) -> Params:
    """Opens the model of `--workdir`, with the precision and the kernels that the flags ask for."""
    return _opened(args, paths.workdir(args))


def given_guide(args: argparse.Namespace) -> Params | None:
    if args.guide is None and args.guide_step is None:
        return None
    return _opened(args, paths.workdir(args) if args.guide is None else args.guide, args.guide_step)


def _opened(args: argparse.Namespace, source: str | Path, step: int | None = None) -> Params:
    options = {"step": step, "dtype": args.dtype, "cudnn_attention": args.cudnn_attention}
    with known_as({"step": "guide_step"}):
        return load(source, **own_parts(args), **options)


def sampler_options(args: argparse.Namespace) -> dict[str, Any]:
    check_integer("seed", args.seed, 0, 2**31 - 1)
    options = {name: value for name in _OPTIONS if (value := getattr(args, name)) is not None}
    options["guide"] = given_guide(args)
    return options | {"key": jax.random.key(args.seed), "progress": True}


def labels_in_turn(params: Params, text: str | None, count: int | None) -> np.ndarray | None:
    """Returns the labels in `text`, repeated to make up `count`."""
    if text is None:
        return None
    # A class name may itself hold a comma.
    labels = label_indices(params.spec, [text] if text in params.class_names else text.split(","))
    return np.resize(labels, count or len(labels))
