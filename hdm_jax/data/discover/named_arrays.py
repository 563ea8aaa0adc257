"""Which of several named arrays are the images, labels and class names of a split."""

import collections
import dataclasses
from collections.abc import Collection, Mapping, Sequence

from hdm_jax.data.discover import splits
from hdm_jax.data.discover.labels import named_column, unread_arrays, usual_column
from hdm_jax.data.errors import some, unusable
from hdm_jax.data.options import NO_LABELS, DataOptions
from hdm_jax.data.source import Notes, ignored, misreading
from hdm_jax.errors import InputError, spell, suggestion

# What is left of a name without its split, in order of preference.
IMAGE_ROLES = ("images", "image", "arr_0", "x", "data", "imgs", "img", "set_x")
LABEL_ROLES = ("labels", "label", "arr_1", "y", "fine_labels", "set_y")
NAME_ROLES = ("class_names", "label_names", "classes", "list_classes")
OLD_LABEL_KEYS = ("labels", "label", "arr_1", "y", "Y", "y_train")


@dataclasses.dataclass(frozen=True)
class Roles:
    """The names of the arrays to read, with one in each list for each chosen split."""

    images: list[str]
    labels: list[str]
    class_names: str | None
    columns: Mapping[str, list[str]]  # by the names in `data.given` and `data.variables`
    notes: Notes


def find_roles(keys: Collection[str], origin: str, options: DataOptions) -> Roles:
    """Tells from their names which arrays hold what."""
    names_key = usual_column(NAME_ROLES, keys)
    groups = _by_split([key for key in keys if key != names_key or key == options.labels_from])
    chosen, notes = [splits.TRAIN], Notes()
    if list(groups) not in ([], [splits.TRAIN]):
        chosen, notes = splits.choose(groups, origin, options.split)
    columns = collections.defaultdict(list)
    for split in chosen:
        for role, key in list(groups[split].items()):
            if given := {role, key} & {*options.given_columns, *options.variables}:
                columns[given.pop()].append(groups[split].pop(role))
    for name in options.variables:
        if name not in columns:
            raise InputError(
                f"{spell('data.variables')} must be among {list(keys)[:20]} for {origin}; got "
                f"{name!r}.{suggestion(name, keys)}"
            )
    pairs = [_pick(groups[split], origin, options) for split in chosen]
    images, labels = [key for key, _ in pairs if key], [key for _, key in pairs if key]
    used = {*images, *labels, names_key}
    if others := [key for split in chosen for key in groups[split].values() if key not in used]:
        notes += ignored(
            f"{some(others, 'array')}. If one holds labels, name it with "
            f"{spell('data.labels_from', 'NAME')}."
        )
    likely = [
        groups[split][role] for split in chosen for role in IMAGE_ROLES if role in groups[split]
    ]
    if images and (rivals := [key for key in likely if key not in used]):
        notes += unread_arrays(images[0], rivals, origin, options)
    if images == ["x_train"] and set(labels) - set(OLD_LABEL_KEYS):
        notes += misreading(f"did not read {labels[0]}", "data.labels_from", NO_LABELS)
    return Roles(images, labels, names_key, dict(columns), notes)


def label_keys(keys: Collection[str], options: DataOptions) -> dict[str, str]:
    """Finds the array of labels of each split that has one."""
    is_named = options.labels_from not in (None, NO_LABELS)
    roles = ["_".join(splits.parse(str(options.labels_from))[1])] if is_named else LABEL_ROLES
    groups = _by_split(list(keys)).items()
    return {split: group[role] for split, group in groups if (role := usual_column(roles, group))}


def has_usual_names(keys: Sequence[str]) -> bool:
    roles = [role for group in _by_split(keys).values() for role in group]
    return "" in roles or usual_column([*IMAGE_ROLES, *LABEL_ROLES], roles) is not None


def _by_split(keys: Sequence[str]) -> dict[str, dict[str, str]]:
    """Groups keys by split, and then by role. Those that name no split are for training."""
    groups = collections.defaultdict[str, dict[str, str]](dict)
    for key in sorted(keys, key=lambda key: (splits.parse(key)[0] is not None, key.swapcase())):
        split, words = splits.parse(key)
        groups[split or splits.TRAIN].setdefault("_".join(words), key)
    return groups


def _pick(
    group: dict[str, str], origin: str, options: DataOptions
) -> tuple[str | None, str | None]:
    """Picks the keys of one split's images and labels."""

    def named(setting: str, name: str) -> str:
        return group.get(name) or named_column(setting, name, list(group.values()), origin)

    def usual(roles: Sequence[str]) -> str | None:
        role = usual_column(roles, group)
        return None if role is None else group[role]

    is_named = options.labels_from not in (None, NO_LABELS)
    labels = named("data.labels_from", str(options.labels_from)) if is_named else usual(LABEL_ROLES)
    if options.variables:
        return None, labels
    if options.images_from:
        chosen = named("data.images_from", options.images_from)
        return chosen, None if labels == chosen else labels
    others = [key for key in group.values() if key != labels]
    if images := usual(IMAGE_ROLES) or (others[0] if len(others) == 1 else None):
        return images, labels
    raise unusable(
        f"cannot tell which array of {origin} holds the images; it has "
        f"{list(group.values())[:20]}. Name one with {spell('data.images_from', 'NAME')}."
    )
