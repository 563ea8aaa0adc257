"""The `sample` command."""

import argparse
import collections
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hdm_jax import devices
from hdm_jax.cli import paths
from hdm_jax.cli.training import own_parts
from hdm_jax.data import image_files
from hdm_jax.data.fields import Fields, opens_as_fields
from hdm_jax.diffusion.samplers import SAMPLERS
from hdm_jax.diffusion.spacing import ALL_SPACINGS
from hdm_jax.errors import InputError, check_integer, known_as, printable
from hdm_jax.files import local_path
from hdm_jax.model.images import OWN, Size, given_factor, input_images
from hdm_jax.model.labels import label_indices
from hdm_jax.model.options import OPTIONS
from hdm_jax.model.params import Params
from hdm_jax.model.sampling import sample_batches
from hdm_jax.model.storage import load
from hdm_jax.pictures import save_png

GRID_IMAGES, GRID_VALUES = 100, 2**25
# The flags of the other options are passed on as they stand.
_NAMED_BY_TEXT = ("labels", "given", "guide")


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--num", type=int, help="how many to draw (default: 16, or one per label)")
    add_sampler_flags(parser)
    add_picture_flags(parser)


def add_picture_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--size", type=_size, help="the size of the results: a side, or HEIGHTxWIDTH")
    add(
        "--given",
        action="append",
        help="for a model that was trained with them: a given image or field, a folder of them, or "
        "continuous labels such as 0.5,1200; may be repeated",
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
    add("--out", metavar="PATH", help=out)
    add("--seed", type=int, default=0, help="another number gives other results (default: 0)")
    add("--labels", help="class names or numbers, separated by commas and used in turn")
    add("--steps", type=int, help="more are slower and finer (default: the model's)")
    add("--temperature", type=float, help="below 1 is smoother and less varied; 0 draws no noise")
    add("--guidance", type=float, help="above 1 follows the label more closely")

    add = parser.add_argument_group("more on guidance").add_argument
    add("--guide", metavar="MODEL", help="a weaker model to move away from; needs no labels")
    add("--guide_step", type=int, metavar="STEP", help="guide by this earlier checkpoint")
    add(
        "--guidance_interval",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="guide only between these noise levels σ; 0 inf is all of them",
    )
    add("--emphasis", type=float, help="above 1 strengthens what the network has learned, for free")

    group = parser.add_argument_group("more on sampling; the defaults are the model's")
    add = group.add_argument
    add("--sampler", help=f"the method: {', '.join(SAMPLERS)}")
    add("--spacing", help=f"where the steps fall: {', '.join(ALL_SPACINGS)}")
    add("--eta", type=float, help="the share of fresh noise in each step of ddim, from 0 to 1")
    add("--variance", help="the noise in each step of ddpm: posterior or beta")
    _add_switch(
        group,
        "clip",
        "keep pixels between black and white at every step",
        "let pixels pass black and white until the last step",
    )
    add(
        "--tiles",
        action="store_true",
        default=None,
        help="let a model of whole objects draw another size, as a patchwork of them",
    )

    group = parser.add_argument_group("speed and memory")
    add = group.add_argument
    add("--batch_size", type=int, help="how many to draw at once; results do not depend on it")
    add("--dtype", help="compute in float32 or bfloat16 (default: as the model was trained)")
    _add_switch(
        group,
        "cudnn_attention",
        "compute attention with cuDNN, which needs an NVIDIA GPU",
        "compute attention in plain JAX, on any device",
    )


def _add_switch(group: Any, name: str, on: str, off: str) -> None:
    group.add_argument(f"--{name}", action="store_true", default=None, help=on)
    group.add_argument(f"--no_{name}", dest=name, action="store_false", default=None, help=off)


def sample_command(args: argparse.Namespace) -> None:
    """Draw new images, as a file each, or new fields, as one NetCDF file."""
    if args.num is not None:
        check_integer("num", args.num, 1)
    params, out = given_model(args), paths.output_folder(args, "generated")
    units, (given, originals) = params.spec.units, _given(args, params)
    images = _drawn(args, params) if given is None else _drawn_for_each(args, params, given)
    shown = [next(images)]  # Bad input fails here, before anything is written.
    shown += itertools.islice(images, max(min(GRID_IMAGES, GRID_VALUES // shown[0].size) - 1, 0))
    images = itertools.chain(shown, images)
    if not devices.is_first_host():
        collections.deque(images, 0)  # Every host takes part in each batch.
        return
    print(printable(f"{units.noun.title()}: {units.save(images, out, originals, args.num or 1)}"))
    if shown[0].size <= GRID_VALUES:
        alike = [image for image in shown if image.shape == shown[0].shape]
        save_png(units.grid(alike), out / "grid.png")
        print(printable(f"Grid:   {out / 'grid.png'}"))


def _given(args: argparse.Namespace, params: Params) -> tuple[Iterable[Any] | None, list[Any]]:
    """Returns each given image, and any files whose place and dates the results will take."""
    spec, given = params.spec, given_values(args, params)
    if not (given and given_factor(spec)):
        return given, []
    units = spec.given_units
    if isinstance(units, Fields):
        originals = list(map(units.open, given))
        return (field[None] for original in originals for field in original.values), originals
    read = (input_images(spec, file, args.size, spec.given_shape, units) for file in given)
    return (frame[None] for frames in read for frame in frames), []


def _drawn(args: argparse.Namespace, params: Params) -> Iterator[np.ndarray]:
    labels = labels_in_turn(params, args.labels, args.num)
    for batch in sample_batches(params, num=args.num, labels=labels, **sampler_options(args)):
        yield from batch


def _drawn_for_each(
    args: argparse.Namespace, params: Params, given: Iterable[Any]
) -> Iterator[np.ndarray]:
    """Yields `--num` images for each given one."""
    options, num = sampler_options(args), args.num or 1
    labels = labels_in_turn(params, args.labels, None)
    for index, one in enumerate(given):
        own = {"key": jax.random.fold_in(options["key"], index), "given": one}
        if labels is not None:
            own["labels"] = labels.take(index * num + np.arange(num), mode="wrap")
        for batch in sample_batches(params, num=num, **options | own):
            yield from batch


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
    """Returns the files of these names, and the pictures or fields in folders of these names."""
    files = []
    for path in map(local_path, names):
        is_whole = not path.is_dir() or opens_as_fields(path)
        if not (found := [path] if is_whole else image_files(path)):
            raise InputError(f"{path} holds no images or fields. Give files, or a folder of them.")
        files += found
    return files


def given_model(args: argparse.Namespace) -> Params:
    """Opens the model of `--model`, with the precision and the kernels that the flags ask for."""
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
    flags = {name: getattr(args, name, None) for name in OPTIONS if name not in _NAMED_BY_TEXT}
    options = {name: value for name, value in flags.items() if value is not None}
    options["guide"] = given_guide(args)
    return options | {"key": jax.random.key(args.seed), "progress": True}


def labels_in_turn(params: Params, text: str | None, count: int | None) -> np.ndarray | None:
    """Returns the labels in `text`, repeated to make up `count`."""
    if text is None:
        return None
    # A class name may itself hold a comma.
    labels = label_indices(params.spec, [text] if text in params.class_names else text.split(","))
    return np.resize(labels, count or len(labels))
