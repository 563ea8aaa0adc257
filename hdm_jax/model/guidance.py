"""How a model is guided: by labels, a weaker model or its bare filter, how far, and where."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.config import flatten
from hdm_jax.diffusion.arrays import is_traced
from hdm_jax.diffusion.generation import Denoiser
from hdm_jax.diffusion.guidance import Interval, extrapolate, within
from hdm_jax.diffusion.process import HeatProcess
from hdm_jax.errors import InputError, check_number
from hdm_jax.model.labels import (
    Labels,
    can_go_unlabelled,
    label_each,
    label_indices,
    listed,
    random_labels,
)
from hdm_jax.model.params import ModelSpec, Params
from hdm_jax.model.settings import checked_interval
from hdm_jax.spelling import spell

__all__ = [
    "Guidance",
    "Labels",
    "chosen_guidance",
    "conditions",
    "guidance_scale",
    "guided_denoiser",
    "label_indices",
    "random_labels",
]

AUTOGUIDANCE_SCALE = 2.0


class Guidance(NamedTuple):
    """A pytree, so that new values compile nothing. A scale of 1 is held as None."""

    scale: Any = None
    interval: Interval | None = None
    guide: Params | None = None
    emphasis: Any = None


def guided_denoiser(params: Params, labels: jax.Array | None, guidance: Any) -> Denoiser:
    """The model's ê under a `Guidance`, a bare scale, or None."""
    guidance = guidance if isinstance(guidance, Guidance) else Guidance(guidance)
    denoiser = _guided_by_network(params, labels, guidance)
    if guidance.emphasis is None:
        return denoiser
    bare = params.spec.bare_filter
    return lambda u_n, n: extrapolate(bare(u_n, n), denoiser(u_n, n), guidance.emphasis)


def _guided_by_network(params: Params, labels: jax.Array | None, guidance: Guidance) -> Denoiser:
    scale, interval, guide, _ = guidance

    def plain(u_n: jax.Array, n: jax.Array) -> jax.Array:
        return params.denoise(u_n, n, labels)

    def by_model(u_n: jax.Array, n: jax.Array) -> jax.Array:
        assert guide is not None
        strong = plain(u_n, n)
        weak = functools.partial(guide.denoise, u_n, n, labels if guide.class_names else None)
        if interval is None:
            return extrapolate(weak(), strong, scale)
        wanted = within(params.process, interval, n)
        return extrapolate(jax.lax.cond(wanted, weak, lambda: strong), strong, scale)

    def by_class(u_n: jax.Array, n: jax.Array) -> jax.Array:
        assert labels is not None
        pair = jnp.stack([labels, jnp.full_like(labels, len(params.class_names))])
        if interval is None:
            strong, weak = _together(params, u_n, n, pair)
        else:
            strong, weak = _in_turn(params, u_n, n, pair, within(params.process, interval, n))
        return extrapolate(weak, strong, scale)

    if scale is None or (labels is None and guide is None):
        return plain
    return by_class if guide is None else by_model


def _together(params: Params, u_n: jax.Array, n: jax.Array, pair: jax.Array) -> jax.Array:
    """ê for each of a `pair` of rows of labels, from one call on a doubled batch."""
    # Each image sits beside its twin, so that they never straddle two devices.
    both = params.denoise(u_n.repeat(2, axis=0), n, pair.T.ravel())
    return both.reshape(-1, 2, *u_n.shape[1:]).swapaxes(0, 1)


def _in_turn(
    params: Params, u_n: jax.Array, n: jax.Array, pair: jax.Array, wanted: jax.Array
) -> jax.Array:
    """The same from a loop, which compiles the network once. Unless `wanted`, the first repeats."""

    def call(latest: jax.Array, turn: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        needed, given = turn
        latest = jax.lax.cond(needed, lambda: params.denoise(u_n, n, given), lambda: latest)
        return latest, latest

    return jax.lax.scan(call, u_n, (jnp.array([True, wanted]), pair))[1]


def chosen_guidance(
    spec: ModelSpec,
    scale: float | None,
    interval: Interval | None,
    guide: Params | None,
    emphasis: float | None = None,
    labelled: bool = True,
) -> Guidance:
    """The guidance asked for, or else the model's own."""
    emphasis = _unless_one(
        "emphasis", spec.config.sample.emphasis if emphasis is None else emphasis
    )
    if emphasis is not None and spec.spectrum is None:
        raise InputError(
            f"{spell('emphasis')} needs the spectrum of the training images, which this model "
            f"lacks. Give {spell('emphasis', 1)}, or train with the wiener preconditioning, with "
            "validation, or with sample.emphasis set."
        )
    return _second_call(spec, scale, interval, guide, labelled)._replace(emphasis=emphasis)


def _second_call(
    spec: ModelSpec,
    scale: float | None,
    interval: Interval | None,
    guide: Params | None,
    labelled: bool,
) -> Guidance:
    if guide is not None:
        _check_guide(spec, guide, labelled)
        scale = _unless_one("guidance", AUTOGUIDANCE_SCALE if scale is None else scale)
        interval = checked_interval(interval)
        return Guidance() if scale is None else Guidance(scale, interval, guide)
    chosen = guidance_scale(spec, scale)
    if scale is not None and chosen is not None:
        _check_can_guide(spec, "guidance", labelled)
    if interval is not None:
        _check_can_guide(spec, "guidance_interval", labelled)
    interval = checked_interval(
        spec.config.sample.guidance_interval if interval is None else interval
    )
    return Guidance(chosen, interval) if labelled and chosen is not None else Guidance()


def guidance_scale(spec: ModelSpec, guidance: float | None) -> float | None:
    """The classifier-free scale asked for, or else the model's own. None if it is 1."""
    if guidance is None:
        can_guide = spec.class_names and can_go_unlabelled(spec)
        guidance = spec.config.sample.guidance if can_guide else 1
    scale = _unless_one("guidance", guidance)
    if scale is not None:
        _check_can_guide(spec, "guidance", labelled=True)
    return scale


def conditions(
    spec: ModelSpec,
    labels: Labels | None,
    guidance: float | None,
    count: int,
    interval: Interval | None = None,
    guide: Params | None = None,
    emphasis: float | None = None,
) -> tuple[Any, Guidance]:
    """A label for each of `count` given images, and their guidance."""
    indices = label_each(spec, labels, count)
    return indices, chosen_guidance(spec, guidance, interval, guide, emphasis, indices is not None)


def _unless_one(name: str, scale: float) -> float | None:
    if is_traced(scale):
        return scale
    check_number(name, scale, 0)
    return None if scale == 1 else float(scale)


def _check_can_guide(spec: ModelSpec, name: str, labelled: bool) -> None:
    other_way = f"Leave out {spell(name)}, or give a weaker model as {spell('guide')}."
    if not spec.class_names:
        raise InputError(f"This model is unconditional, so it takes no {name} alone. {other_way}")
    if not can_go_unlabelled(spec):
        raise InputError(
            f"This model was trained with train.label_dropout=0, so labels cannot guide it. "
            f"{other_way}"
        )
    if not labelled:
        raise InputError(
            f"{spell(name)} needs {spell('labels')} to guide towards. Give both, or neither."
        )


def _check_guide(spec: ModelSpec, guide: Params, labelled: bool) -> None:
    if not isinstance(guide, Params):
        raise InputError(
            f"guide must be a model from hdm_jax.load or hdm_jax.train; got a "
            f"{type(guide).__name__}."
        )
    if misfit := _misfit(spec, guide.spec, labelled):
        raise InputError(
            f"{spell('guide')} does not fit the model: {misfit}. Use an earlier checkpoint of the "
            "same run, or a smaller network trained with the same data and process."
        )


def _misfit(model: ModelSpec, guide: ModelSpec, labelled: bool) -> str | None:
    if guide.image_shape != model.image_shape:
        return f"its image shape is {guide.image_shape}, and the model's is {model.image_shape}"
    if guide.class_names and guide.class_names != model.class_names:
        its, own = listed(guide.class_names), listed(model.class_names)
        return f"its class names are {its}, and the model's are {own}"
    if not (labelled or can_go_unlabelled(guide)):
        return "it was trained with train.label_dropout=0, and there are no labels"
    if _is_same(model.process, guide.process):
        return None
    ours, theirs = flatten(model.config.to_dict()), flatten(guide.config.to_dict())
    deciding: tuple[str, ...] = (
        "heat.",
        "diffusion.num_steps",
        "diffusion.schedule",
        "diffusion.beta_",
    )
    if model.config.heat.random_basis:
        deciding += ("seed",)  # The basis is drawn from it.
    return "; ".join(
        f"its {name} is {theirs[name]!r}, and the model's is {value!r}"
        for name, value in ours.items()
        if name.startswith(deciding) and theirs[name] != value
    )


def _is_same(first: HeatProcess, second: HeatProcess) -> bool:
    def tables(process: HeatProcess) -> list[Any]:
        # Without heat, the basis does not matter.
        return jax.tree.leaves(
            process if process.H.log_eigenvalues.any() else process.log_alpha_bars
        )

    ours, theirs = tables(first), tables(second)
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))
