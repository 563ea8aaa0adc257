"""The `edit` command."""

import argparse
import math
from pathlib import Path

import numpy as np

from hdm_jax import devices
from hdm_jax.cli import paths
from hdm_jax.cli.drawing import add_sampler_flags, labels_in_turn, sampler_options
from hdm_jax.data.files import Folder, ImageFiles
from hdm_jax.errors import InputError
from hdm_jax.files import local_path
from hdm_jax.model.editing import RESAMPLES, STRENGTH, inpaint, reconstruct
from hdm_jax.model.images import masked_images, model_images
from hdm_jax.model.storage import load
from hdm_jax.pictures import image_grid, save_png, to_picture

COMPARED_IMAGES = 16
MAX_EDITED_PIXELS = 2**28


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", help="image files, or folders of them")
    task = parser.add_mutually_exclusive_group()
    task.add_argument(
        "--strength", type=float, default=STRENGTH, help=f"how far to noise: 0 to 1 ({STRENGTH})"
    )
    task.add_argument("--mask", help="inpaint instead: white or transparent pixels are filled")
    parser.add_argument(
        "--resamples", type=int, help=f"times to take each step of inpainting ({RESAMPLES})"
    )
    add_sampler_flags(parser)


def edit_command(args: argparse.Namespace) -> None:
    """Reconstruct image files, or with --mask inpaint them, and show before and after."""
    if args.resamples is not None and not args.mask:
        raise InputError("--resamples applies to inpainting. Give --mask as well.")
    files = [file for name in args.images for file in _files(local_path(name))]
    params, out = load(paths.workdir(args)), paths.output_folder(args, "edited")
    shape = params.image_shape
    if len(files) > (most := MAX_EDITED_PIXELS // math.prod(shape[:2])):
        raise InputError(f"This model edits at most {most:,} images at once; got {len(files):,}.")
    options = sampler_options(args)
    options["labels"] = labels_in_turn(params, args.labels, len(files))

    if args.mask:
        before, mask = masked_images(files, args.mask, shape)
        resamples = RESAMPLES if args.resamples is None else args.resamples
        after = inpaint(params, images=before, mask=mask, resamples=resamples, **options)
        stages = [before, np.where(mask[0], 0.5, before[:COMPARED_IMAGES]), after]
    else:
        before = model_images(files, shape)
        after = reconstruct(params, images=before, strength=args.strength, **options)
        stages = [before, after]

    if devices.is_first_host():
        for index, (file, image) in enumerate(zip(files, np.asarray(after), strict=True)):
            # The number keeps apart files of one name; the cut keeps within a name's 255 bytes.
            save_png(to_picture(image), out / f"{index:04d}_{file.stem[:50]}.png")
        rows = np.concatenate([stage[:COMPARED_IMAGES] for stage in stages])
        save_png(image_grid(rows, len(rows) // len(stages)), out / "before_and_after.png")
        print(f"Images:           {out}\nBefore and after: {out / 'before_and_after.png'}")


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    try:
        found = ImageFiles(Folder(path))
    except InputError:
        raise InputError(
            f"{path} holds no images. Give image files, or a folder of them."
        ) from None
    return [Path(found.name(index)) for index in range(len(found))]
