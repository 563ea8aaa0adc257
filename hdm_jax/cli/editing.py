"""The `edit` command."""

import argparse
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hdm_jax import devices
from hdm_jax.cli import paths
from hdm_jax.cli.drawing import (
    add_picture_flags,
    add_sampler_flags,
    given_model,
    given_values,
    labels_in_turn,
    named_files,
    sampler_options,
)
from hdm_jax.data.codec import Codec
from hdm_jax.data.fields import Fields, metadata_of_edit, write_fields
from hdm_jax.errors import InputError
from hdm_jax.model.editing import RESAMPLES, STRENGTH, inpaint, reconstruct
from hdm_jax.model.images import input_images, input_mask, keeps_own_size
from hdm_jax.model.params import Params
from hdm_jax.model.restoration import damaged_images, restore, takes_damaged_images
from hdm_jax.pictures import MAX_PANELS, save_image, save_png

COMPARED_IMAGES, COMPARED_SIDE = 16, 512
MAX_EDITED_PIXELS = 2**28
_DAMAGE = ("blur", "scale", "noise", "colour")


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", help="image files, or folders of them")
    task = parser.add_mutually_exclusive_group()
    task.add_argument("--strength", type=float, help=f"how far to noise: 0 to 1 ({STRENGTH})")
    task.add_argument("--mask", help="inpaint instead: white or transparent pixels are filled")
    parser.add_argument("--invert_mask", action="store_true", help="fill the other pixels")
    parser.add_argument(
        "--resamples", type=int, help=f"times to take each step of inpainting ({RESAMPLES})"
    )
    add = parser.add_argument_group("restoring instead; combine any of these").add_argument
    add("--blur", type=float, help="undo a Gaussian blur of this σ, in the result's pixels")
    add("--scale", type=int, help="enlarge by this factor")
    add("--noise", type=float, help="remove noise of this deviation, where white is 1")
    add("--colour", action="store_true", default=None, help="colour the images anew")
    add_sampler_flags(parser)
    add_picture_flags(parser)


def edit_command(args: argparse.Namespace) -> None:
    """Reconstruct, inpaint or restore image files, and show before and after."""
    if (args.resamples is not None or args.invert_mask) and not args.mask:
        flag = "--invert_mask" if args.invert_mask else "--resamples"
        raise InputError(f"{flag} applies to inpainting. Give --mask as well.")
    damage = list(_damage(args))
    if damage and (args.mask or args.strength is not None):
        raise InputError(
            f"--{damage[0]} is for restoring, and {'--mask' if args.mask else '--strength'} is for "
            "another edit. Run them one after the other."
        )
    files, params = named_files(args.images), given_model(args)
    out, shown = paths.output_folder(args, "edited"), list[np.ndarray]()
    units, edit = params.spec.units, _chosen_edit(args, params)
    for first, group, options in _groups(args, params, files):
        stages = edit(args, params, group, options)
        if devices.is_first_host():
            # The number tells files of one name apart; the cut keeps within a name's 255 bytes.
            names = [f"{index:04d}_{file.stem[:50]}" for index, file in enumerate(group, first)]
            _save(units, np.asarray(stages[-1]), group, [out / name for name in names])
        most = COMPARED_IMAGES if not isinstance(units, Fields) else MAX_PANELS // len(stages)
        for index in range(min(len(stages[-1]), most - len(shown))):
            shown.append(_centres([stage[index] for stage in stages]))
    if devices.is_first_host():
        size = np.min([column.shape[1:3] for column in shown], axis=0)
        rows = np.concatenate(np.stack([_centres(column, size) for column in shown], axis=1))
        save_png(params.spec.units.grid(rows, len(shown)), out / "before_and_after.png")
        print(f"Images:           {out}\nBefore and after: {out / 'before_and_after.png'}")


def _chosen_edit(args: argparse.Namespace, params: Params) -> Callable[..., list[Any]]:
    if args.strength is not None:
        return _reconstruct
    if _damage(args) or (takes_damaged_images(params.spec) and not (args.given or args.mask)):
        return _restore
    return _inpaint if args.mask or isinstance(params.spec.units, Fields) else _reconstruct


def _save(units: Codec, results: np.ndarray, files: list[Path], names: list[Path]) -> None:
    """Writes a picture under each name, or else all the fields of one file under its one name."""
    if isinstance(units, Fields):
        metadata = metadata_of_edit(files[0], units.metadata, results.shape[1:3])
        write_fields(f"{names[0]}.nc", [results], metadata)
        return
    for image, name in zip(results, names, strict=True):
        save_image(image, name)


def _groups(
    args: argparse.Namespace, params: Params, files: list[Path]
) -> Iterator[tuple[int, list[Path], dict[str, Any]]]:
    """Yields the files that are edited together, with the first one's number and their options."""
    options, given = sampler_options(args), given_values(args, params)
    labels = labels_in_turn(params, args.labels, len(files))
    if given and len(given) not in (1, len(files)):
        raise InputError(
            f"Give --given once, or for each of the {len(files)} images; got {len(given)}."
        )
    if not isinstance(params.spec.units, Fields) and not (given or keeps_own_size(args.size)):
        pixels = math.prod(args.size or params.image_shape[:2])
        if len(files) > (most := max(MAX_EDITED_PIXELS // pixels, 1)):
            raise InputError(
                f"This model edits at most {most:,} images at once; got {len(files):,}."
            )
        yield 0, files, options | {"labels": labels}
        return
    for index, file in enumerate(files):
        own = {"given": given and given[index % len(given)]}
        own["labels"] = None if labels is None else labels[index]
        own["key"] = jax.random.fold_in(options["key"], index) if index else options["key"]
        yield index, [file], options | own


def _centres(stages: Any, most: Any = (COMPARED_SIDE, COMPARED_SIDE)) -> np.ndarray:
    """Brings the stages of one image to the last one's shape, and cuts out their middle."""
    shape = stages[-1].shape
    spans = [
        (max(side - limit, 0) // 2, limit) for side, limit in zip(shape[:2], most, strict=True)
    ]
    middle = tuple(slice(first, first + length) for first, length in spans)
    factors = (math.ceil(shape[0] / len(stage)) for stage in stages)
    grown = (
        np.asarray(stage).repeat(f, 0).repeat(f, 1)
        for stage, f in zip(stages, factors, strict=True)
    )
    return np.stack(
        [np.broadcast_to(stage[: shape[0], : shape[1]], shape)[middle] for stage in grown]
    )


# Each edit returns the rows of its picture, of which the last is the result.
def _reconstruct(
    args: argparse.Namespace, params: Params, files: list[Path], options: dict[str, Any]
) -> list[Any]:
    before = input_images(params.spec, files, args.size)
    strength = STRENGTH if args.strength is None else args.strength
    return [before, reconstruct(params, images=before, strength=strength, **options)]


def _inpaint(
    args: argparse.Namespace, params: Params, files: list[Path], options: dict[str, Any]
) -> list[Any]:
    before = input_images(params.spec, files, args.size)
    mask = np.isnan(before)
    if args.mask:
        photos: Any = files if not isinstance(params.spec.units, Fields) else before
        mask |= input_mask(args.mask, photos, before.shape) ^ args.invert_mask
    resamples = RESAMPLES if args.resamples is None else args.resamples
    after = inpaint(params, images=before, mask=mask, resamples=resamples, **options)
    grey = 0.5 if not isinstance(params.spec.units, Fields) else np.nan
    return [before, np.where(mask[:COMPARED_IMAGES], grey, before[:COMPARED_IMAGES]), after]


def _restore(
    args: argparse.Namespace, params: Params, files: list[Path], options: dict[str, Any]
) -> list[Any]:
    spec = params.spec
    if takes_damaged_images(spec) and not args.given:
        before = input_images(spec, files, args.size, spec.given_shape, spec.given_units)
    else:
        before = damaged_images(params, files, args.scale or 1, bool(args.colour), args.size)
    return [before, restore(params, images=before, **_damage(args), **options)]


def _damage(args: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in _DAMAGE if (value := getattr(args, name)) is not None}
