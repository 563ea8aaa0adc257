"""Which of several named arrays are the images, labels and class names of a split."""

import collections
import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hdm_jax.data import splits
from hdm_jax.data.arrays import ImageArray, Joined
from hdm_jax.data.faults import unusable
from hdm_jax.data.labels import named_column, usual_column
from hdm_jax.data.request import NO_LABELS, Request, some
from hdm_jax.errors import InputError
from hdm_jax.spelling import spell

# What is left of a name without its split, in order of preference.
IMAGE_ROLES = ("images", "image", "arr_0", "x", "data", "imgs", "img", "set_x")
LABEL_ROLES = ("labels", "label", "arr_1", "y", "fine_labels", "set_y")
NAME_ROLES = ("class_names", "label_names", "classes", "list_classes")
OLD_LABEL_KEYS = ("labels", "label", "arr_1", "y", "Y", "y_train")

# For each name, a loader from each file that has it.
Arrays = Mapping[str, Sequence[Callable[[], Any]]]


def open_named(arrays: Arrays, origin: str, request: Request) -> ImageArray:
    """Only the arrays that are needed are loaded."""
    names_key = usual_column(NAME_ROLES, arrays)
    groups = _by_split([key for key in arrays if key != names_key or key == request.labels_from])
    has_splits = list(groups) not in ([], [splits.TRAIN])
    chosen = splits.choose(groups, origin, request) if has_splits else [splits.TRAIN]
    keys = [_pick(groups[split], origin, request) for split in chosen]
    image_keys, label_keys = [key for key, _ in keys], [key for _, key in keys if key]
    used = {*image_keys, *label_keys, names_key}
    if others := [key for split in chosen for key in groups[split].values() if key not in used]:
        request.findings.ignored.append(
            f"{some(others, 'array')}. If one holds labels, name it with "
            f"{spell('data.labels_from', 'NAME')}."
        )
    if image_keys == ["x_train"] and set(label_keys) - set(OLD_LABEL_KEYS):
        request.findings.misread(f"did not read {label_keys[0]}", "data.labels_from", NO_LABELS)

    def joined(keys: list[str]) -> Any:
        parts = [load() for key in keys for load in arrays[key]]
        return parts[0] if len(parts) == 1 else Joined(parts, origin)

    images = joined(image_keys)
    labels: Any = None
    try:  # Labels that are not wanted still vouch for the layout.
        labels = np.asarray(joined(label_keys)[:]) if label_keys else None
    except InputError:
        if request.labels_from != NO_LABELS:
            raise
    if image_keys == ["data"] and len(images.shape) == 2 and _start_at_one(labels, arrays):
        labels = labels - 1
    source = ImageArray(origin, images, labels, request=request)
    if names_key and labels is not None and labels.dtype.kind in "buif":
        with contextlib.suppress(InputError):  # Names may be pickled, and we can do without.
            source.class_names = _names(arrays[names_key][0](), source.class_names)
    return source


def has_usual_names(keys: Sequence[str]) -> bool:
    roles = [role for group in _by_split(keys).values() for role in group]
    return "" in roles or usual_column([*IMAGE_ROLES, *LABEL_ROLES], roles) is not None


def _by_split(keys: Sequence[str]) -> dict[str, dict[str, str]]:
    """For each split, its keys by their role. Those that name no split are for training."""
    groups = collections.defaultdict[str, dict[str, str]](dict)
    for key in sorted(keys, key=lambda key: (splits.parse(key)[0] is not None, key.swapcase())):
        split, words = splits.parse(key)
        groups[split or splits.TRAIN].setdefault("_".join(words), key)
    return groups


def _pick(group: dict[str, str], origin: str, request: Request) -> tuple[str, str | None]:
    """The keys of one split's images and labels."""

    def named(setting: str, name: str) -> str:
        return group.get(name) or named_column(setting, name, list(group.values()), origin)

    def usual(roles: Sequence[str]) -> str | None:
        role = usual_column(roles, group)
        return None if role is None else group[role]

    is_named = request.labels_from not in (None, NO_LABELS)
    labels = named("data.labels_from", str(request.labels_from)) if is_named else usual(LABEL_ROLES)
    if request.images_from:
        return named("data.images_from", request.images_from), labels
    others = [key for key in group.values() if key != labels]
    if images := usual(IMAGE_ROLES) or (others[0] if len(others) == 1 else None):
        return images, labels
    raise unusable(
        f"cannot tell which array of {origin} holds the images; it has "
        f"{list(group.values())[:20]}. Name one with {spell('data.images_from', 'NAME')}."
    )


def _start_at_one(labels: np.ndarray | None, arrays: Arrays) -> bool:
    """As downsampled ImageNet's do, whose training batches also have a mean."""
    if labels is None or labels.dtype.kind not in "iu" or not labels.size:
        return False
    return labels.min() == 1 or (labels.min() > 1 and "mean" in arrays)


def _names(stored: Any, numbers: tuple[str, ...]) -> tuple[str, ...]:
    names = np.ravel(stored[:] if stored.shape else stored[()]).tolist()[: len(numbers)]
    if len(names) < len(numbers) or not all(isinstance(name, str | bytes) for name in names):
        return numbers
    return tuple(n.decode(errors="replace") if isinstance(n, bytes) else n for n in names)
