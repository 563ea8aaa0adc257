"""The `sample` command."""

import argparse
import itertools
from typing import Any

import jax
import numpy as np

from hdm_jax import devices
from hdm_jax.cli import paths
from hdm_jax.diffusion.samplers import SAMPLERS
from hdm_jax.diffusion.spacing import SPACINGS
from hdm_jax.errors import check_integer
from hdm_jax.model.guidance import label_indices
from hdm_jax.model.params import Params
from hdm_jax.model.sampling import sample_batches
from hdm_jax.model.storage import load
from hdm_jax.pictures import image_grid, save_png, to_picture

GRID_IMAGES = 100
SAMPLER_DEFAULTS: dict[str, Any] = {
    "sampler": None,
    "steps": None,
    "spacing": None,
    "eta": 0.0,
    "variance": "posterior",
    "clip": True,
    "guidance": None,
    "batch_size": None,
}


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
    add("--sampler", help=f"{', '.join(SAMPLERS)} (default: the model's)")
    add("--steps", type=int, help="network calls an image (default: the model's or sampler's)")
    add("--spacing", help=f"where the steps fall: {', '.join(SPACINGS)}")
    add("--eta", type=float, help="ddim's share of fresh noise, from 0 to 1")
    add("--variance", help="ddpm's variance: posterior (default) or beta")
    add("--no_clip", dest="clip", action="store_false", help="do not clip the clean estimates")
    add("--batch_size", type=int, help="images in flight; the results do not depend on it")
    parser.set_defaults(**SAMPLER_DEFAULTS)


def sample_command(args: argparse.Namespace) -> None:
    """Draw images from a trained model, as PNG files and a grid."""
    if args.num is not None:
        check_integer("--num", args.num, 1)
    params, out = load(paths.workdir(args)), paths.output_folder(args, "generated")
    labels = labels_in_turn(params, args.labels, args.num)
    batches = sample_batches(params, num=args.num, labels=labels, **sampler_options(args))

    first_images = []
    for index, image in enumerate(itertools.chain.from_iterable(batches)):
        if devices.is_first_host():
            save_png(to_picture(image), out / f"{index:06d}.png")
        if index < GRID_IMAGES:
            first_images.append(image)
    if devices.is_first_host():
        save_png(image_grid(first_images), out / "grid.png")
        print(f"Images: {out}\nGrid:   {out / 'grid.png'}")


def sampler_options(args: argparse.Namespace) -> dict[str, Any]:
    check_integer("--seed", args.seed, 0, 2**31 - 1)
    options = {name: getattr(args, name) for name in SAMPLER_DEFAULTS}
    return options | {"key": jax.random.key(args.seed), "progress": True}


def labels_in_turn(params: Params, text: str | None, count: int | None) -> np.ndarray | None:
    """The labels in `text`, repeated to make up `count`."""
    if text is None:
        return None
    # A class name may itself hold a comma.
    labels = label_indices(params.spec, [text] if text in params.class_names else text.split(","))
    return np.resize(labels, count or len(labels))
