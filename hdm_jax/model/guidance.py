"""Labels, and classifier-free guidance (Ho and Salimans, 2022)."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.diffusion.arrays import is_traced
from hdm_jax.diffusion.generation import Denoiser
from hdm_jax.errors import InputError, check_number, suggestion
from hdm_jax.model.params import ModelSpec, Params

Labels = int | str | Sequence[int | str] | np.ndarray | jax.Array

_UNCONDITIONAL = (
    "This model is unconditional, so it takes no {}. To get one that does, train on labelled data "
    "with --config.model.conditional=True."
)


def guided_denoiser(params: Params, labels: jax.Array | None, guidance: Any) -> Denoiser:
    """ê = ê(no class) + guidance · (ê(class) − ê(no class)), from one call on a doubled batch."""
    if labels is None or guidance is None:
        return lambda u_n, n: params.denoise(u_n, n, labels)
    # Each image sits beside its twin, so that a pair never straddles two devices.
    paired = jnp.stack([labels, jnp.full_like(labels, len(params.class_names))], axis=1).ravel()

    def denoiser(u_n: jax.Array, n: jax.Array) -> jax.Array:
        both = params.denoise(u_n.repeat(2, axis=0), n, paired).reshape(-1, 2, *u_n.shape[1:])
        return both[:, 1] + guidance * (both[:, 0] - both[:, 1])

    return denoiser


def guidance_scale(spec: ModelSpec, guidance: float | None) -> float | None:
    """The scale asked for, or else the model's own. None if the second branch is not needed."""
    can_guide = bool(spec.class_names) and spec.config.train.label_dropout > 0
    if guidance is None:
        guidance = spec.config.sample.guidance if can_guide else 1
    if not is_traced(guidance):
        check_number("guidance", guidance, 0)
        if guidance == 1:
            return None
    if not spec.class_names:
        raise InputError(_UNCONDITIONAL.format("guidance"))
    if not can_guide:
        raise InputError("guidance must be 1: this model was trained with train.label_dropout=0.")
    return guidance


def label_indices(spec: ModelSpec, labels: Labels | None) -> Any:
    """Labels, given by index or by class name, as a checked vector of indices."""
    if labels is None:
        return None
    if not spec.class_names:
        raise InputError(_UNCONDITIONAL.format("labels"))
    given = jnp.asarray(labels) if is_traced(labels) else np.asarray(labels, dtype=object)
    if given.ndim > 1 or given.size == 0:
        raise InputError(
            f"Expected one label, or a list of one per image; got shape {given.shape}."
        )
    if is_traced(given):
        return given.reshape(-1)
    return np.array([_index(spec.class_names, label) for label in given.ravel()], np.int32)


def conditions(
    spec: ModelSpec, labels: Labels | None, guidance: float | None, count: int
) -> tuple[Any, float | None]:
    """A label for each of `count` images, and the scale of guidance."""
    indices, scale = label_indices(spec, labels), guidance_scale(spec, guidance)
    if indices is None:
        if spec.class_names and not spec.config.train.label_dropout:
            raise InputError("Give labels: this model was trained with train.label_dropout=0.")
        if guidance is not None and scale is not None:
            raise InputError("guidance needs labels to guide towards. Give both, or neither.")
        return None, None
    if len(indices) not in (1, count):
        raise InputError(
            f"Expected one label, or one for each of {count} images; got {len(indices)}."
        )
    return indices.repeat(count // len(indices)), scale


def random_labels(spec: ModelSpec, keys: jax.Array) -> jax.Array:
    """A class for each image's key, all equally likely."""
    unused_draw = spec.process.num_steps + 1
    return jax.vmap(
        lambda key: jax.random.randint(
            jax.random.fold_in(key, unused_draw), (), 0, len(spec.class_names)
        )
    )(keys)


def _index(names: tuple[str, ...], label: Any) -> int:
    label = label.item() if hasattr(label, "item") else label
    if isinstance(label, str):
        # A class that is named with digits comes before the index with those digits.
        if label in names:
            return names.index(label)
        text = label.strip().casefold()
        alike = [index for index, name in enumerate(names) if name.casefold() == text]
        if len(alike) == 1:
            return alike[0]
        label = int(text) if text.isdecimal() else label
    if type(label) is int and 0 <= label < len(names):
        return label
    listed = ", ".join(names[:20]) + (", …" if len(names) > 20 else "")
    hint = suggestion(label, names) if isinstance(label, str) else ""
    raise InputError(
        f"Unknown label {label!r}.{hint} Expected an index from 0 to {len(names) - 1}, or a class "
        f"name: {listed}."
    )
