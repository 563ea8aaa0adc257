"""The `edit` command. The model's codec opens each file, and saves the result like it."""

import argparse
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hdm_jax import devices
from hdm_jax.cli import drawing, paths
from hdm_jax.data.codec import Original
from hdm_jax.data.fields import holds_fields
from hdm_jax.data.pictures import Photo, Pictures, grey_like_files
from hdm_jax.errors import InputError, check_integer, printable
from hdm_jax.model.editing import RESAMPLES, STRENGTH, inpaint, reconstruct
from hdm_jax.model.images import checked_size, given_factor, input_mask, keeps_own_size
from hdm_jax.model.params import Params
from hdm_jax.model.restoration import restore, takes_damaged_images
from hdm_jax.pictures import MAX_PANELS, save_png

COMPARISON, COMPARED_IMAGES, COMPARED_SIDE = "before_and_after", 16, 512
NAME_BYTES = 200  # of the 255 that a name may have, which leaves room for a number and a suffix
_DAMAGE = ("blur", "scale", "noise", "colour")


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", help="pictures, folders of them, or files of fields")
    add = parser.add_argument_group("to restore; combine any of these").add_argument
    add("--scale", type=int, help="enlarge this many times")
    add("--blur", type=float, help="undo a Gaussian blur of this σ, in pixels of the result")
    add("--noise", type=float, help="remove noise of this deviation: white is 1; fields' own units")
    add("--colour", action="store_true", default=None, help="colour a picture anew")
    add = parser.add_argument_group("to fill a part in; gaps in fields need no flag").add_argument
    add("--mask", help="a picture that is white or transparent there, or the photo with paint on")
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
    _check_model(args, params)
    for file in files[1:]:  # A bad file is refused before the long work.
        _mask(args, params, file, _opened(args, params, file))
    out, shown = paths.output_folder(args, "edited"), list[np.ndarray]()
    for file, name, options in zip(
        files, _names(files), _options(args, params, files), strict=True
    ):
        original = _opened(args, params, file)
        before, mask = original.values, _mask(args, params, file, original)
        # Frames share their noise, so that an animation does not flicker.
        parts = np.split(before, len(before)) if isinstance(original, Photo) else [before]
        after = np.concatenate([_edited(args, params, part, mask, options) for part in parts])
        if not devices.is_first_host():
            continue
        if isinstance(original, Photo):
            path = original.save(after, out / name, colour=bool(args.colour), mask=mask)
            after = after if args.colour else np.asarray(grey_like_files(after, file, before))
            most = COMPARED_IMAGES
        else:
            path, most = original.save(after, out / name, like=params.spec.units), MAX_PANELS // 3
        print(printable(f"{file} -> {path}"))
        for index in range(min(len(after), most - len(shown))):
            shown.append(_stages(params, before[index], mask, after[index]))
    if devices.is_first_host():
        size = np.min([column.shape[1:3] for column in shown], axis=0)
        rows = np.concatenate(np.stack([_middle(column, size) for column in shown], axis=1))
        save_png(params.spec.units.grid(rows, len(shown)), out / f"{COMPARISON}.png")
        print(f"Before and after: {out / COMPARISON}.png")


def _check_flags(args: argparse.Namespace) -> None:
    if (args.resamples is not None or args.invert_mask) and not args.mask:
        flag = "--invert_mask" if args.invert_mask else "--resamples"
        raise InputError(f"{flag} applies to inpainting. Give --mask as well.")
    edits = [*_damage(args)][:1] + _flags_among(args, "mask", "strength")
    if len(edits) > 1:
        raise InputError(
            f"--{edits[0]} and --{edits[1]} are for different edits. Run them one after the other."
        )
    if args.scale is not None:
        check_integer("scale", args.scale, 1)


def _check_model(args: argparse.Namespace, params: Params) -> None:
    """Refuses other edits with a model that was trained to undo one damage, as an enlarger is."""
    spec = params.spec
    if not (spec.given_shape and _restores_as_trained(args, params)):
        return
    colours = spec.given_shape[2] < spec.image_shape[2]
    for flag in _flags_among(
        args, "mask", "strength", "blur", "noise", *["colour"] * (not colours)
    ):
        other = "--model=cifar10" if isinstance(spec.units, Pictures) else "one of the same fields"
        raise InputError(
            f"This model only restores {spec.units.noun} as it was trained to, and cannot do "
            f"--{flag}. For that, use a model that draws from nothing, such as {other}."
        )


def _restores_as_trained(args: argparse.Namespace, params: Params) -> bool:
    return takes_damaged_images(params.spec) and not args.given


def _opened(args: argparse.Namespace, params: Params, file: Path) -> Original:
    spec = params.spec
    units, channels, factor = spec.units, spec.image_shape[2], args.scale or 1
    if spec.given_shape and _restores_as_trained(args, params):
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
    if isinstance(original, Photo):
        height, width = original.values.shape[1:3]
        original.check((factor * height, factor * width, spec.image_shape[2]), bool(args.mask))
    return original


def _mask(args: argparse.Namespace, params: Params, file: Path, original: Original) -> Any:
    """Reads `--mask` as (height, width) booleans, or returns None."""
    if not args.mask:
        return None
    values = original.values
    mask = input_mask(args.mask, file if isinstance(original, Photo) else values, values.shape)
    mask = params.spec.units.mask_for(file, mask[..., :1])[0, ..., 0] ^ args.invert_mask
    if not mask.any():
        raise InputError(
            f"{args.mask} marks all of {file}, so --invert_mask leaves nothing to fill."
        )
    return mask


def _edited(
    args: argparse.Namespace, params: Params, images: np.ndarray, mask: Any, options: Any
) -> Any:
    are_pictures = isinstance(params.spec.units, Pictures)
    if _restores_as_trained(args, params):
        return restore(params, images=images, **_damage(args), **options)
    if _damage(args):
        # A grey picture's channels are one measurement, with one noise.
        is_grey = are_pictures and images.shape[3] == 3 and (images == images[..., :1]).all()
        return restore(
            params, images=images[..., :1] if is_grey else images, **_damage(args), **options
        )
    if mask is None and (are_pictures or args.strength is not None):
        strength = STRENGTH if args.strength is None else args.strength
        return reconstruct(params, images=images, strength=strength, **options)
    hidden = np.isnan(images) if mask is None else np.isnan(images) | mask[..., None]
    resamples = RESAMPLES if args.resamples is None else args.resamples
    part: Any = ...
    if are_pictures and not (args.given or args.size or np.any(params.spec.periodic)):
        part = _around(mask, params.image_shape[:2])
    result = images.copy()
    result[part] = inpaint(
        params, images=images[part], mask=hidden[part], resamples=resamples, **options
    )
    return result


def _around(mask: np.ndarray, margins: Sequence[int]) -> tuple[slice, ...]:
    """Selects the mask with a margin of the model's size, so that a speck costs little."""
    spans = [
        slice(max(marked.min() - margin, 0), marked.max() + 1 + margin)
        for marked, margin in zip(mask.nonzero(), margins, strict=True)
    ]
    return slice(None), *spans


def _options(args: argparse.Namespace, params: Params, files: Sequence[Path]) -> Iterator[Any]:
    """Yields the options of sampling for each file."""
    options, given = drawing.sampler_options(args), drawing.given_values(args, params)
    labels = drawing.labels_in_turn(params, args.labels, len(files))
    if given and len(given) not in (1, len(files)):
        raise InputError(
            f"Give --given once, or for each of the {len(files)} files; got {len(given)}."
        )
    for index in range(len(files)):
        yield options | {
            "key": jax.random.fold_in(options["key"], index) if index else options["key"],
            "labels": None if labels is None else labels[index],
            "given": given and given[index % len(given)],
        }


def _names(files: Sequence[Path]) -> Iterator[str]:
    """Names each result as its original. A second of one name, in any case, gets a number."""
    stems = [
        file.stem.encode(errors="replace")[:NAME_BYTES].decode(errors="ignore") for file in files
    ]
    own, taken = {stem.casefold() for stem in stems}, {COMPARISON}
    numbers = {stem: itertools.count(2) for stem in own}
    for stem in stems:
        name = stem
        while name.casefold() in taken or (name != stem and name.casefold() in own):
            name = f"{stem}_{next(numbers[stem.casefold()])}"
        taken.add(name.casefold())
        yield name


def _stages(params: Params, before: np.ndarray, mask: Any, after: np.ndarray) -> np.ndarray:
    """Stacks the middles of an image before, masked and after, at the size of the last."""
    blank = 0.5 if isinstance(params.spec.units, Pictures) else np.nan
    stages = [before] if mask is None else [before, np.where(mask[..., None], blank, before)]
    factor = math.ceil(len(after) / len(before))
    rows, columns = (_middle_span(side, COMPARED_SIDE) for side in after.shape[:2])
    result = after[np.ix_(rows, columns)]
    grown = [stage[np.ix_(rows // factor, columns // factor)] for stage in stages]
    return np.stack([*(np.broadcast_to(stage, result.shape) for stage in grown), result])


def _middle(stages: np.ndarray, size: Any) -> np.ndarray:
    rows, columns = map(_middle_span, stages.shape[1:3], size)
    return stages[:, rows][:, :, columns]


def _middle_span(side: int, most: int) -> np.ndarray:
    return np.arange(min(side, most)) + max(side - most, 0) // 2


def _flags_among(args: argparse.Namespace, *flags: str) -> list[str]:
    return [flag for flag in flags if getattr(args, flag) is not None]


def _damage(args: argparse.Namespace) -> dict[str, Any]:
    return {flag: getattr(args, flag) for flag in _flags_among(args, *_DAMAGE)}
