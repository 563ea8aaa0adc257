"""The `sample` command."""

import argparse
import itertools
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hdm_jax import devices
from hdm_jax.cli import paths
from hdm_jax.cli.training import given_network
from hdm_jax.diffusion.samplers import SAMPLERS
from hdm_jax.diffusion.spacing import SPACINGS
from hdm_jax.errors import check_integer
from hdm_jax.model.labels import label_indices
from hdm_jax.model.params import Params
from hdm_jax.model.sampling import sample_batches
from hdm_jax.model.storage import load
from hdm_jax.pictures import image_grid, save_image, save_png
from hdm_jax.spelling import known_as

GRID_IMAGES = 100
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
    "batch_size": None,
}
SAMPLER_DEFAULTS = _OPTIONS | dict.fromkeys(["guide", "guide_step", "dtype", "cudnn_attention"])


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--num", type=int, help="images to draw (default: 16, or one per label)")
    add_sampler_flags(parser)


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
    add("--emphasis", type=float, help="above 1, guide away from the bare filter, at no cost")
    add("--sampler", help=f"{', '.join(SAMPLERS)} (default: the model's)")
    add("--steps", type=int, help="network calls an image (default: the model's or sampler's)")
    add("--spacing", help=f"where the steps fall: {', '.join(SPACINGS)}")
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
    """Draw images from a trained model, as a file each and a grid."""
    if args.num is not None:
        check_integer("num", args.num, 1)
    params, out = given_model(args), paths.output_folder(args, "generated")
    labels = labels_in_turn(params, args.labels, args.num)
    batches = sample_batches(params, num=args.num, labels=labels, **sampler_options(args))

    first_images = []
    for index, image in enumerate(itertools.chain.from_iterable(batches)):
        if devices.is_first_host():
            save_image(image, out / f"{index:06d}")
        if index < GRID_IMAGES:
            first_images.append(image)
    if devices.is_first_host():
        save_png(image_grid(first_images), out / "grid.png")
        print(f"Images: {out}\nGrid:   {out / 'grid.png'}")


def given_model(args: argparse.Namespace) -> Params:
    """The model of `--workdir`, with the precision and the kernels that the flags ask for."""
    return _opened(args, paths.workdir(args))


def given_guide(args: argparse.Namespace) -> Params | None:
    if args.guide is None and args.guide_step is None:
        return None
    return _opened(args, paths.workdir(args) if args.guide is None else args.guide, args.guide_step)


def _opened(args: argparse.Namespace, source: str | Path, step: int | None = None) -> Params:
    network, attention = given_network(args), args.cudnn_attention
    with known_as({"step": "guide_step"}):
        return load(source, network, step=step, dtype=args.dtype, cudnn_attention=attention)


def sampler_options(args: argparse.Namespace) -> dict[str, Any]:
    check_integer("seed", args.seed, 0, 2**31 - 1)
    options = {name: value for name in _OPTIONS if (value := getattr(args, name)) is not None}
    options["guide"] = given_guide(args)
    return options | {"key": jax.random.key(args.seed), "progress": True}


def labels_in_turn(params: Params, text: str | None, count: int | None) -> np.ndarray | None:
    """The labels in `text`, repeated to make up `count`."""
    if text is None:
        return None
    # A class name may itself hold a comma.
    labels = label_indices(params.spec, [text] if text in params.class_names else text.split(","))
    return np.resize(labels, count or len(labels))
