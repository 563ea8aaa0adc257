"""Which folders, shards and rows are splits, going by their names, and which of them to read."""

import collections
import functools
import posixpath
import re
import unicodedata
from collections.abc import Collection, Iterable

from hdm_jax.data.errors import unusable
from hdm_jax.data.options import ALL_SPLITS
from hdm_jax.errors import InputError, spell

TRAIN = "train"
SPELLINGS = {
    TRAIN: ("train", "training"),
    "test": ("test", "testing"),
    "validation": ("val", "valid", "validate", "validation"),
    "dev": ("dev",),
    "eval": ("eval", "evaluation"),
    "holdout": ("holdout", "heldout"),
}
SPLIT_OF = {
    word + ending: split
    for split, words in SPELLINGS.items()
    for word in words
    for ending in ("", "set", "data")
}
FILLERS = ("set", "data", "dataset", "images", "imgs", "img", "split", "files", "batch", "of")
# The two ways in which Hugging Face's paths state a split of any name.
SHARDED = re.compile(r"(.*/)?(?P<split>\w+(\.\w+)*)-\d{5}-of-\d{5}[^/]*")
CONVERTED = re.compile(r"(.*/)?(partial-)?(?P<split>\w+(\.\w+)*)(-part\d+)?/\d{4}\.parquet")
WORD = re.compile(r"[A-Z]+(?![a-z])|[^\W\d_][^\W\d_A-Z]*|\d+")


def parse(name: str) -> tuple[str | None, list[str]]:
    """Returns the one split that a name mentions, if any, and its other words.

    >>> parse("seg_Training2"), parse("valX"), parse("contest")
    (('train', ['seg', '2']), ('validation', ['x']), (None, ['contest']))
    """
    words = [word.casefold() for word in WORD.findall(name)]
    splits = {SPLIT_OF[word] for word in words if word in SPLIT_OF}
    if len(splits) != 1:
        return None, words
    return splits.pop(), [word for word in words if word not in SPLIT_OF]


def canonical(name: str) -> str:
    letters = unicodedata.normalize("NFKC", name).strip(" .")
    return SPLIT_OF.get(letters.casefold(), letters)


def mentioned(path: str) -> str | None:
    """Finds the split in a path. If its parts disagree, it is safer not to train on it."""
    splits = {split for part in path.split("/") if (split := parse(part)[0])}
    return min(splits - {TRAIN} or splits, default=None)


def matching(splits: Collection[str], wanted: str) -> list[str]:
    """Finds the splits that `wanted` means: itself, another spelling, or one like mnist_train."""
    if wanted == ALL_SPLITS or wanted in splits:
        return [split for split in splits if wanted in (split, ALL_SPLITS)]
    longer = [split for split in splits if parse(split)[0] == canonical(wanted)]
    same = [split for split in splits if canonical(split) == canonical(wanted)]
    return same or longer * (len(longer) == 1)


def choose(splits: Iterable[str], origin: str, wanted: str) -> tuple[list[str], tuple[str, ...]]:
    """Returns those of the `splits` that are wanted, and then all of them."""
    known = tuple(sorted(set(splits), key=lambda split: (split != TRAIN, split)))
    if chosen := matching(known, wanted):
        return chosen, known
    # Whoever names val2017.zip has asked for the one folder in it.
    if wanted == TRAIN and [*map(canonical, known)] == [parse(posixpath.basename(origin))[0]]:
        return list(known), known
    raise InputError(
        f"{spell('data.split')} must be one of {', '.join(known)} for {origin}; got {wanted!r}. "
        f"Choose with {spell('data.split', 'NAME')}, where {ALL_SPLITS!r} reads everything."
    )


def of_cells(cells: Iterable[object]) -> list[str]:
    """Gives the split of each cell of a column, or nothing if the column names no split."""
    found = [canonical(str(cell or "")) for cell in cells]
    return [split or TRAIN for split in found] if SPELLINGS.keys() & set(found) else []


def of_folders(names: Collection[str], origin: str, must_be_clear: bool) -> dict[str, str]:
    """Gives each file the split of a folder above it, or nothing if no folder is a split.

    A folder that might as well be a class is refused if it `must_be_clear`, and else is a class.
    """
    children = collections.defaultdict[str, set[str]](set)
    for folder in {name.rpartition("/")[0] for name in names}:
        while folder:
            folder, _, child = folder.rpartition("/")
            children[folder].add(child)

    @functools.cache
    def splits_in(parent: str) -> dict[str, str]:
        found = _among(children[parent])
        others = children[parent] - found.keys()
        training = [folder for folder in found if found[folder] == TRAIN]
        # Beside train/cat or train2017, other folders are splits. Beside train/1.png, who knows?
        is_evident = any(parse(f)[1] or children[posixpath.join(parent, f)] for f in training)
        if training and (is_evident or not others):
            return found | {folder: folder for folder in others} | {"": "loose"}
        if found and others and must_be_clear:
            doubtful = posixpath.join(origin, parent, min(found.keys() - training))
            raise unusable(
                f"{doubtful} may be a split, or a class like {min(others)} beside it. Set "
                f"{spell('data.split', ALL_SPLITS)} to read it as a class, or move it away."
            )
        return {} if others else found

    @functools.cache
    def split_of(folder: str) -> str | None:
        parts = [*filter(None, folder.split("/")), ""]
        found = (splits_in("/".join(parts[:depth])).get(part) for depth, part in enumerate(parts))
        return next(filter(None, found), None)

    splits = {name: split_of(name.rpartition("/")[0]) for name in names}
    return {name: split or TRAIN for name, split in splits.items()} if any(splits.values()) else {}


def of_shards(names: Collection[str], origin: str, must_be_clear: bool) -> dict[str, str]:
    """Gives each shard the split that its path states or mentions, or nothing if none does."""
    for pattern in (SHARDED, CONVERTED):
        stated = {name: found["split"] for name in names if (found := pattern.fullmatch(name))}
        kinds = set(stated.values())
        if len(stated) == len(names) and (len(kinds) > 1 or SPLIT_OF.keys() & kinds):
            return stated
    stems = {name: re.sub(r"\d+|\.[^/]*$", "", name) for name in names}
    named = {stem: mentioned(stem) for stem in stems.values()}
    # Archives of classes may include bullet_train and test_tube.
    if 2 * sum(map(bool, named.values())) < len(named):
        folders = of_folders([f"{stem}/" for stem in named], origin, must_be_clear)
        return {name: folders[f"{stem}/"] for name, stem in stems.items() if folders}
    unnamed = "other" if TRAIN in named.values() else TRAIN
    return {name: named[stem] or unnamed for name, stem in stems.items()}


def _among(folders: Collection[str]) -> dict[str, str]:
    """Finds those of some sibling folders whose names say that they are splits."""
    by_other_words = collections.defaultdict[tuple[str, ...], dict[str, str]](dict)
    for folder in folders:
        split, words = parse(folder)
        if split:
            others = tuple(word for word in words if word not in FILLERS and not word.isdigit())
            by_other_words[others][folder] = split
    splits: dict[str, str] = {}
    for others, group in by_other_words.items():
        # seg_train and seg_test are splits, but bullet_train and test_tube are not.
        if not others or len(set(group.values())) > 1:
            splits |= group
    kinds = set(splits.values())
    # Alone, train may be a vehicle, and valid the opposite of invalid.
    is_class = not kinds & {"test", "validation", "holdout"} or "invalid" in map(
        str.casefold, folders
    )
    return {} if len(kinds) < 2 and is_class else splits
