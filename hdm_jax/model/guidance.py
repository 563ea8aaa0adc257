"""How a model is guided: by labels, a weaker model or its Wiener filter, how far, and where."""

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
from hdm_jax.errors import InputError, check_number, spell
from hdm_jax.model.labels import (
    can_go_unlabelled,
    listed,
)
from hdm_jax.model.options import Options
from hdm_jax.model.params import Params
from hdm_jax.model.settings import checked_interval
from hdm_jax.model.spec import ModelSpec

AUTOGUIDANCE_SCALE = 2.0


class Condition(NamedTuple):
    """What each image of a batch is conditioned on: a class index, a given image, or both."""

    labels: Any = None
    given: Any = None


class Guidance(NamedTuple):
    """A pytree, so that new values compile nothing. A scale of 1 is held as None."""

    scale: Any = None
    interval: Interval | None = None
    guide: Params | None = None
    emphasis: Any = None


def guided_denoiser(params: Params, condition: Condition, guidance: Guidance) -> Denoiser:
    """Returns the model's ê under a condition and its guidance."""
    denoiser = _guided_by_network(params, condition, guidance)
    if guidance.emphasis is None:
        return denoiser
    bare = functools.partial(params.spec.bare_filter, given=condition.given)
    return lambda u_n, n: extrapolate(bare(u_n, n), denoiser(u_n, n), guidance.emphasis)


def _denoise(params: Params, condition: Condition, u_n: jax.Array, n: jax.Array) -> jax.Array:
    """Calls a model with the parts of the condition that it takes."""
    labels = condition.labels if params.class_names else None
    return params.denoise(u_n, n, labels, condition.given if params.spec.given_shape else None)


def _guided_by_network(params: Params, condition: Condition, guidance: Guidance) -> Denoiser:
    (scale, interval, guide, _), labels = guidance, condition.labels
    plain = functools.partial(_denoise, params, condition)

    def by_model(u_n: jax.Array, n: jax.Array) -> jax.Array:
        assert guide is not None
        strong, weak = plain(u_n, n), functools.partial(_denoise, guide, condition, u_n, n)
        if interval is None:
            return extrapolate(weak(), strong, scale)
        wanted = within(params.process, interval, n)
        return extrapolate(jax.lax.cond(wanted, weak, lambda: strong), strong, scale)

    def by_class(u_n: jax.Array, n: jax.Array) -> jax.Array:
        unlabelled = condition._replace(labels=jnp.full_like(labels, len(params.class_names)))
        pair = jax.tree.map(lambda *both: jnp.stack(both), condition, unlabelled)
        if interval is None:
            strong, weak = _in_one_batch(params, u_n, n, pair)
        else:
            strong, weak = _in_sequence(params, u_n, n, pair, within(params.process, interval, n))
        return extrapolate(weak, strong, scale)

    if scale is None or (labels is None and guide is None):
        return plain
    return by_class if guide is None else by_model


def _in_one_batch(params: Params, u_n: jax.Array, n: jax.Array, pair: Condition) -> jax.Array:
    """Returns ê for each of a stacked `pair` of conditions, from one call on a doubled batch."""
    # Each image sits beside its twin, so that they never straddle two devices.
    twins = jax.tree.map(lambda rows: jax.lax.collapse(rows.swapaxes(0, 1), 0, 2), pair)
    both = _denoise(params, twins, u_n.repeat(2, axis=0), n)
    return both.reshape(-1, 2, *u_n.shape[1:]).swapaxes(0, 1)


def _in_sequence(
    params: Params, u_n: jax.Array, n: jax.Array, pair: Condition, wanted: jax.Array
) -> jax.Array:
    """Does the same in a loop, which compiles the network once and may skip the second call."""

    def call(latest: jax.Array, branch: tuple[jax.Array, Condition]) -> tuple[jax.Array, jax.Array]:
        needed, condition = branch
        latest = jax.lax.cond(needed, lambda: _denoise(params, condition, u_n, n), lambda: latest)
        return latest, latest

    return jax.lax.scan(call, u_n, (jnp.array([True, wanted]), pair))[1]


def chosen_guidance(spec: ModelSpec, options: Options, labelled: bool) -> Guidance:
    """Returns the guidance asked for, or else the model's own."""
    scale, interval = options.get("guidance"), options.get("guidance_interval")
    guide = options.get("guide")
    emphasis = _unless_one("emphasis", options.get("emphasis", spec.sampling.emphasis))
    if emphasis is not None and spec.spectrum is None:
        raise InputError(
            f"{spell('emphasis')} needs the spectrum of the training images, which this model "
            f"lacks. Give {spell('emphasis', 1)}, or add one with hdm_jax.with_spectrum."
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
    interval = checked_interval(spec.sampling.guidance_interval if interval is None else interval)
    return Guidance(chosen, interval) if labelled and chosen is not None else Guidance()


def guidance_scale(spec: ModelSpec, guidance: float | None) -> float | None:
    """Returns the classifier-free scale asked for, or else the model's own, or None for 1."""
    if guidance is None:
        can_guide = spec.class_names and can_go_unlabelled(spec)
        guidance = spec.sampling.guidance if can_guide else 1
    scale = _unless_one("guidance", guidance)
    if scale is not None:
        _check_can_guide(spec, "guidance", labelled=True)
    return scale


def _unless_one(name: str, scale: Any) -> float | None:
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
    if guide.given_shape not in (None, model.given_shape):
        return f"its given shape is {guide.given_shape}, and the model's is {model.given_shape}"
    if guide.units != model.units or (guide.given_shape and guide.given_units != model.given_units):
        return "it was standardised on other data"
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
    differences = (
        f"its {name} is {theirs[name]!r}, and the model's is {value!r}"
        for name, value in ours.items()
        if name.startswith(deciding) and theirs[name] != value
    )
    return "; ".join(differences) or "it has another operator"


def _is_same(first: HeatProcess, second: HeatProcess) -> bool:
    def tables(process: HeatProcess) -> list[Any]:
        # Without heat, the basis does not matter.
        return jax.tree.leaves(
            process if process.H.log_eigenvalues.any() else process.log_alpha_bars
        )

    ours, theirs = tables(first), tables(second)
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))
