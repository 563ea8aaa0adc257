"""How a model is guided: by its labels or by a weaker model, how far, and at which noise levels."""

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
    """A pytree, so that a new scale, interval or guide compiles nothing."""

    scale: Any
    interval: Interval | None = None
    guide: Params | None = None


def guided_denoiser(params: Params, labels: jax.Array | None, guidance: Any) -> Denoiser:
    """The model's ê under a `Guidance`, a bare scale, or None."""

    def plain(u_n: jax.Array, n: jax.Array) -> jax.Array:
        return params.denoise(u_n, n, labels)

    scale, interval, guide = guidance if isinstance(guidance, Guidance) else Guidance(guidance)
    if scale is None or (labels is None and guide is None):
        return plain

    def guided(u_n: jax.Array, n: jax.Array) -> jax.Array:
        if guide is None:
            return extrapolate(*_without_and_with(params, u_n, n, labels), scale)
        weak = guide.denoise(u_n, n, labels if guide.class_names else None)
        return extrapolate(weak, plain(u_n, n), scale)

    return guided if interval is None else within(params.process, interval, guided, plain)


def _without_and_with(
    params: Params, u_n: jax.Array, n: jax.Array, labels: Any
) -> tuple[jax.Array, jax.Array]:
    """ê for no class and for `labels`, from one call on a doubled batch."""
    # Each image sits beside its twin, so that a pair never straddles two devices.
    paired = jnp.stack([labels, jnp.full_like(labels, len(params.class_names))], axis=1).ravel()
    both = params.denoise(u_n.repeat(2, axis=0), n, paired).reshape(-1, 2, *u_n.shape[1:])
    return both[:, 1], both[:, 0]


def chosen_guidance(
    spec: ModelSpec,
    scale: float | None,
    interval: Interval | None,
    guide: Params | None,
    labelled: bool = True,
) -> Guidance | None:
    """The guidance asked for, or else the model's own. None if no second call is needed."""
    if guide is not None:
        _check_guide(spec, guide, labelled)
        scale = _unless_one(AUTOGUIDANCE_SCALE if scale is None else scale)
        interval = checked_interval(interval)
        return None if scale is None else Guidance(scale, interval, guide)
    chosen = guidance_scale(spec, scale)
    if scale is not None and chosen is not None:
        _check_can_guide(spec, "guidance", labelled)
    if interval is not None:
        _check_can_guide(spec, "guidance_interval", labelled)
    interval = checked_interval(
        spec.config.sample.guidance_interval if interval is None else interval
    )
    return Guidance(chosen, interval) if labelled and chosen is not None else None


def guidance_scale(spec: ModelSpec, guidance: float | None) -> float | None:
    """The classifier-free scale asked for, or else the model's own. None if it is 1."""
    if guidance is None:
        can_guide = spec.class_names and can_go_unlabelled(spec)
        guidance = spec.config.sample.guidance if can_guide else 1
    scale = _unless_one(guidance)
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
) -> tuple[Any, Guidance | None]:
    """A label for each of `count` given images, and their guidance."""
    indices = label_each(spec, labels, count)
    return indices, chosen_guidance(spec, guidance, interval, guide, indices is not None)


def _unless_one(scale: float) -> float | None:
    if is_traced(scale):
        return scale
    check_number("guidance", scale, 0)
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
    # A random basis is drawn from the seed.
    deciding = ("heat.", "diffusion.", *(["seed"] if model.config.heat.random_basis else []))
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
