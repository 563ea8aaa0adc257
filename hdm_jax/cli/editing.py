"""The `edit` command."""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax import devices
from hdm_jax.cli import paths
from hdm_jax.cli.drawing import add_sampler_flags, given_model, labels_in_turn, sampler_options
from hdm_jax.data import image_files
from hdm_jax.errors import InputError
from hdm_jax.files import local_path
from hdm_jax.model.editing import RESAMPLES, STRENGTH, inpaint, reconstruct
from hdm_jax.model.images import masked_images, model_images
from hdm_jax.model.params import Params
from hdm_jax.model.restoration import damaged_images, restore
from hdm_jax.pictures import image_grid, save_image, save_png

COMPARED_IMAGES = 16
MAX_EDITED_PIXELS = 2**28
_DAMAGE = ("blur", "scale", "noise", "colour")


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", help="image files, or folders of them")
    task = parser.add_mutually_exclusive_group()
    task.add_argument("--strength", type=float, help=f"how far to noise: 0 to 1 ({STRENGTH})")
    task.add_argument("--mask", help="inpaint instead: white or transparent pixels are filled")
    parser.add_argument(
        "--resamples", type=int, help=f"times to take each step of inpainting ({RESAMPLES})"
    )
    add = parser.add_argument_group("restoring instead; combine any of these").add_argument
    add("--blur", type=float, help="undo a Gaussian blur of this σ, in the model's pixels")
    add("--scale", type=int, help="enlarge by this factor, to the model's size")
    add("--noise", type=float, help="remove noise of this deviation, where white is 1")
    add("--colour", action="store_true", default=None, help="colour the images anew")
    add_sampler_flags(parser)


def edit_command(args: argparse.Namespace) -> None:
    """Reconstruct, inpaint or restore image files, and show before and after."""
    if args.resamples is not None and not args.mask:
        raise InputError("--resamples applies to inpainting. Give --mask as well.")
    damage = list(_damage(args))
    if damage and (args.mask or args.strength is not None):
        raise InputError(
            f"--{damage[0]} is for restoring, and {'--mask' if args.mask else '--strength'} is for "
            "another edit. Run them one after the other."
        )
    files = [file for name in args.images for file in _files(local_path(name))]
    params, out = given_model(args), paths.output_folder(args, "edited")
    shape = params.image_shape
    if len(files) > (most := MAX_EDITED_PIXELS // math.prod(shape[:2])):
        raise InputError(f"This model edits at most {most:,} images at once; got {len(files):,}.")
    options = sampler_options(args)
    options["labels"] = labels_in_turn(params, args.labels, len(files))
    edit = _restore if damage else _inpaint if args.mask else _reconstruct
    stages = edit(args, params, files, options)

    if devices.is_first_host():
        for index, (file, image) in enumerate(zip(files, np.asarray(stages[-1]), strict=True)):
            # The number keeps apart files of one name; the cut keeps within a name's 255 bytes.
            save_image(image, out / f"{index:04d}_{file.stem[:50]}")
        rows = np.concatenate([stage[:COMPARED_IMAGES] for stage in stages])
        save_png(image_grid(rows, len(rows) // len(stages)), out / "before_and_after.png")
        print(f"Images:           {out}\nBefore and after: {out / 'before_and_after.png'}")


# Each edit returns the rows of its picture, of which the last is the result.
def _reconstruct(
    args: argparse.Namespace, params: Params, files: list[Path], options: dict[str, Any]
) -> list[Any]:
    before = model_images(files, params.image_shape, params.config.data)
    strength = STRENGTH if args.strength is None else args.strength
    return [before, reconstruct(params, images=before, strength=strength, **options)]


def _inpaint(
    args: argparse.Namespace, params: Params, files: list[Path], options: dict[str, Any]
) -> list[Any]:
    before, mask = masked_images(files, args.mask, params.image_shape, params.config.data)
    resamples = RESAMPLES if args.resamples is None else args.resamples
    after = inpaint(params, images=before, mask=mask, resamples=resamples, **options)
    return [before, np.where(mask[0], 0.5, before[:COMPARED_IMAGES]), after]


def _restore(
    args: argparse.Namespace, params: Params, files: list[Path], options: dict[str, Any]
) -> list[Any]:
    scale = 1 if args.scale is None else args.scale
    before = damaged_images(params, files, scale, bool(args.colour))
    after = restore(params, images=before, **_damage(args), **options)
    enlarged = before[:COMPARED_IMAGES].repeat(scale, axis=1).repeat(scale, axis=2)
    return [np.broadcast_to(enlarged, (len(enlarged), *params.image_shape)), after]


def _damage(args: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in _DAMAGE if (value := getattr(args, name)) is not None}


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    if not (found := image_files(path)):
        raise InputError(f"{path} holds no images. Give image files, or a folder of them.")
    return found
