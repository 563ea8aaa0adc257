"""The `edit` command. The model's codec opens each file, and saves the result like it."""

import argparse
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hdm_jax import devices
from hdm_jax.cli import drawing, paths
from hdm_jax.data.fields import holds_fields
from hdm_jax.data.pictures import Photo, Pictures, grey_like_files
from hdm_jax.errors import InputError, check_integer, printable
from hdm_jax.model.editing import RESAMPLES, STRENGTH, inpaint, reconstruct
from hdm_jax.model.images import checked_size, given_factor, input_mask, keeps_own_size
from hdm_jax.model.params import Params
from hdm_jax.model.restoration import restore, takes_damaged_images
from hdm_jax.pictures import MAX_PANELS, save_png

COMPARISON, COMPARED_PHOTOS, COMPARED_SIDE = "before_and_after", 16, 512
_DAMAGE = ("blur", "scale", "noise", "colour")


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", help="pictures, folders of them, or files of fields")
    add = parser.add_argument_group("to restore; combine any of these").add_argument
    add("--scale", type=int, help="enlarge this many times")
    add("--blur", type=float, help="undo a Gaussian blur of this σ, in pixels of the result")
    add("--noise", type=float, help="remove noise of this deviation: white is 1; fields' own units")
    add("--colour", action="store_true", default=None, help="colour a picture anew")
    add = parser.add_argument_group("to fill a part in; gaps in fields need no flag").add_argument
    add("--mask", help="white or transparent there, or a PNG of the photo with paint on")
    add("--invert_mask", action="store_true", help="fill the other part")
    add("--resamples", type=int, help=f"more blend it in better, and take longer ({RESAMPLES})")
    add = parser.add_argument_group("to draw it all again; the default for pictures").add_argument
    add("--strength", type=float, help=f"from 0, the same, to 1, all but new ({STRENGTH})")
    drawing.add_sampler_flags(parser)
    drawing.add_picture_flags(parser)


def edit_command(args: argparse.Namespace) -> None:
    """Enlarge, repair or redraw pictures or fields. Results keep all else that the files hold."""
    _check_flags(args)
    files, params = drawing.named_files(args.images), drawing.given_model(args)
    options, given = drawing.sampler_options(args), drawing.given_values(args, params)
    labels = drawing.labels_in_turn(params, args.labels, len(files))
    if given and len(given) not in (1, len(files)):
        raise InputError(f"Give --given once, or for each of the {len(files)} files.")
    for file in files[1:]:  # A bad file is refused before the long work.
        _opened(args, params, file)
    out, taken, shown = paths.output_folder(args, "edited"), {COMPARISON}, list[Any]()
    for index, file in enumerate(files):
        original, mask = _opened(args, params, file)
        own = options | {
            "key": jax.random.fold_in(options["key"], index) if index else options["key"],
            "labels": None if labels is None else labels[index],
            "given": given and given[index % len(given)],
        }
        before, is_photo = original.values, isinstance(original, Photo)
        # Frames share their noise, so that an animation does not flicker.
        parts = np.split(before, len(before) if is_photo else 1)
        after = np.concatenate([_edited(args, params, part, mask, own) for part in parts])
        if devices.is_first_host():
            more = {"colour": bool(args.colour), "mask": mask} if is_photo else {}
            path = original.save(after, out / _new_name(file, taken), params.spec.units, **more)
            print(printable(f"{file} -> {path}"))
        if len(shown) < (COMPARED_PHOTOS if is_photo else MAX_PANELS // 2):
            first = after[:1] if args.colour else grey_like_files(after[:1], file, before[:1])
            old, new = before[0], np.asarray(first[0])
            if is_photo:
                old, new = original.on_white(old), original.on_white(new, mask)
            shown.append(_middles(old, new, COMPARED_SIDE))
    if devices.is_first_host():
        size = np.min([pair.shape[1:3] for pair in shown], axis=0)
        rows = np.concatenate(np.stack([_middles(old, new, size) for old, new in shown], axis=1))
        save_png(params.spec.units.grid(rows, len(shown)), out / f"{COMPARISON}.png")
        print(f"Before and after: {out / COMPARISON}.png")


def _check_flags(args: argparse.Namespace) -> None:
    if (args.resamples is not None or args.invert_mask) and not args.mask:
        flag = "--invert_mask" if args.invert_mask else "--resamples"
        raise InputError(f"{flag} applies to inpainting. Give --mask as well.")
    edits = [*list(_flags(args, *_DAMAGE))[:1], *_flags(args, "mask", "strength")]
    if len(edits) > 1:
        raise InputError(
            f"--{edits[0]} and --{edits[1]} are for different edits. Run them one after the other."
        )
    if args.scale is not None:
        check_integer("scale", args.scale, 1)


def _restores_as_trained(args: argparse.Namespace, params: Params) -> bool:
    """Tells a model that was trained to undo one damage, as an enlarger is."""
    return takes_damaged_images(params.spec) and not args.given


def _opened(args: argparse.Namespace, params: Params, file: Path) -> tuple[Any, Any]:
    """Opens a file for this edit, with any mask as (height, width) booleans."""
    spec = params.spec
    units, channels, factor = spec.units, spec.image_shape[2], args.scale or 1
    if spec.given_shape and _restores_as_trained(args, params):
        for flag in _flags(args, "mask", "strength", "blur", "noise"):
            other = "--model=cifar10" if isinstance(units, Pictures) else "one of the same fields"
            raise InputError(
                f"This model only restores {units.noun} as it was trained to, and cannot do "
                f"--{flag}. For that, use a model that draws from nothing, such as {other}."
            )
        units, channels = spec.given_units, spec.given_shape[2]
        factor = max(factor, given_factor(spec) or 1)
    sides: Any = None, None
    if not keeps_own_size(args.size):
        sides = [math.ceil(side / factor) for side in checked_size(args.size)]
    try:
        original = units.open(file, (sides[0], sides[1], channels))
    except InputError:
        if isinstance(units, Pictures) and holds_fields(file):
            raise InputError(f"{file} holds fields. Give a --model of such fields.") from None
        raise
    values = original.values
    if isinstance(original, Photo):
        original.check((factor * values.shape[1], factor * values.shape[2], spec.image_shape[2]))
    if not args.mask:
        return original, None
    mask = input_mask(args.mask, file if isinstance(original, Photo) else values, values.shape)
    mask = units.mask_for(file, mask[..., :1])[0, ..., 0] ^ args.invert_mask
    if not mask.any():
        raise InputError(f"{args.mask} marks all of {file}, so --invert_mask leaves nothing.")
    return original, mask


def _edited(args: argparse.Namespace, params: Params, images: Any, mask: Any, options: Any) -> Any:
    are_pictures, damage = isinstance(params.spec.units, Pictures), _flags(args, *_DAMAGE)
    if _restores_as_trained(args, params):
        return restore(params, images=images, **damage, **options)
    if damage:
        # A grey picture's channels are one measurement, with one noise.
        is_grey = are_pictures and images.shape[3] == 3 and (images == images[..., :1]).all()
        return restore(params, images=images[..., :1] if is_grey else images, **damage, **options)
    if mask is None and (are_pictures or args.strength is not None):
        return reconstruct(params, images=images, **_flags(args, "strength"), **options)
    hidden = np.isnan(images) if mask is None else np.isnan(images) | mask[..., None]
    part: Any = ...
    if are_pictures and not (args.given or args.size or np.any(params.spec.periodic)):
        # A margin of the model's size is enough, so a speck on a large photo costs little.
        marked, margin = np.argwhere(mask), params.image_shape[:2]
        part = np.s_[:], *map(slice, (marked.min(0) - margin).clip(0), marked.max(0) + 1 + margin)
    result, options = images.copy(), options | _flags(args, "resamples")
    result[part] = inpaint(params, images=images[part], mask=hidden[part], **options)
    return result


def _new_name(file: Path, taken: set[str]) -> str:
    """Names a result as its original. A second of one name, in any case, gets a number."""
    name, number = file.stem, 1
    while name.casefold() in taken:
        name = f"{file.stem}_{(number := number + 1)}"
    taken.add(name.casefold())
    return name


def _middles(before: np.ndarray, after: np.ndarray, most: Any) -> np.ndarray:
    """Stacks the middles of an original, enlarged like its result, and of that result."""
    size, factor = np.minimum(after.shape[:2], most), math.ceil(len(after) / len(before))
    starts = (after.shape[:2] - size) // 2
    rows, columns = np.ix_(*map(np.arange, starts, starts + size))
    pair = before[rows // factor, columns // factor], after[rows, columns]
    return np.stack(np.broadcast_arrays(*pair))


def _flags(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Returns those of these flags that were given."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}
