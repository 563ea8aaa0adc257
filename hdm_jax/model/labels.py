"""Labels, as callers give them: by index or by class name."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hdm_jax.diffusion.arrays import is_traced
from hdm_jax.errors import InputError, spell, suggestion
from hdm_jax.model.spec import ModelSpec

Labels = int | str | Sequence[int | str] | np.ndarray | jax.Array

LISTED_NAMES = 20


def label_indices(spec: ModelSpec, labels: Labels | None) -> Any:
    """Turns labels, given by index or by class name, into a checked vector of indices."""
    if labels is None:
        return None
    if not spec.class_names:
        raise InputError(
            f"This model is unconditional, so it takes no labels. Leave out {spell('labels')}, or "
            f"train a model on labelled data with {spell('model.conditional', True)}."
        )
    given = jnp.asarray(labels) if is_traced(labels) else np.asarray(labels, dtype=object)
    if given.ndim > 1 or given.size == 0:
        raise InputError(
            f"Expected one label, or a list of one per image; got shape {given.shape}."
        )
    if is_traced(given):
        return given.reshape(-1)
    return np.array([_index(spec.class_names, label) for label in given.ravel()], np.int32)


def label_each(spec: ModelSpec, labels: Labels | None, count: int) -> Any:
    """Returns an index for each of `count` images, or None for no class."""
    indices = label_indices(spec, labels)
    if indices is None:
        if not can_go_unlabelled(spec):
            raise InputError(
                f"Give {spell('labels')}: this model was trained with train.label_dropout=0."
            )
        return None
    if len(indices) not in (1, count):
        raise InputError(
            f"Expected one label, or one for each of {count} images; got {len(indices)}."
        )
    return indices.repeat(count // len(indices))


def can_go_unlabelled(spec: ModelSpec) -> bool:
    return not spec.class_names or spec.conditioning.label_dropout > 0


def image_count(num: int | None, rows: Any, kind: str) -> int:
    """Returns the number of `rows`, each a `kind` of input, which any `num` must agree with."""
    if num is not None and num != len(rows):
        raise InputError(
            f"There is one image for each {kind}, which makes {len(rows)}, and not {num}. Repeat "
            f"them to draw more, or leave out {spell('num')}."
        )
    return len(rows)


def random_labels(spec: ModelSpec, keys: jax.Array) -> jax.Array:
    """Draws a class for each image's key, all equally likely."""
    unused_draw = spec.process.num_steps + 1
    return jax.vmap(
        lambda key: jax.random.randint(
            jax.random.fold_in(key, unused_draw), (), 0, len(spec.class_names)
        )
    )(keys)


def listed(names: Sequence[str]) -> str:
    """Lists class names for a message."""
    separator = "; " if any("," in name for name in names) else ", "
    return separator.join([*names[:LISTED_NAMES], *["…"] * (len(names) > LISTED_NAMES)]) or "none"


def _index(names: tuple[str, ...], label: Any) -> int:
    label = label.item() if hasattr(label, "item") else label
    if isinstance(label, str):
        # A class that is named with digits comes before the index with those digits.
        alike = _classes_called(names, label)
        if len(alike) == 1:
            return alike[0]
        if alike:
            raise InputError(
                f"The label {label!r} fits several classes. Give one's index or whole name: "
                f"{listed([f'{index} is {names[index]!r}' for index in alike])}."
            )
        label = int(label) if label.strip().isdecimal() else label
    if type(label) is int and 0 <= label < len(names):
        return label
    parts = [part for name in names for part in name.split(", ")]
    hint = suggestion(label, parts) if isinstance(label, str) else ""
    raise InputError(
        f"Unknown label {label!r}.{hint} Expected an index from 0 to {len(names) - 1}, or a class "
        f"name: {listed(names)}."
    )


def _classes_called(names: tuple[str, ...], label: str) -> list[int]:
    """Finds classes by exact name, else in any case, else as a synonym in "n01443537, goldfish"."""
    if label in names:
        return [names.index(label)]
    text = label.strip().casefold()
    if whole := [index for index, name in enumerate(names) if name.casefold() == text]:
        return whole
    text = text.replace("_", " ")
    synonyms = (name.casefold().replace("_", " ").split(", ") for name in names)
    return [index for index, parts in enumerate(synonyms) if text in parts]
