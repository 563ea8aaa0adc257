"""The classes that the folders of image files stand for."""

import collections
import itertools
import posixpath
import re
from collections.abc import Mapping, Sequence

import numpy as np

from hdm_jax.data import splits
from hdm_jax.data.options import ALL_SPLITS, FOLDERS, DataOptions
from hdm_jax.data.sources.listing import Listing, by_number, inner_names

SHARD = re.compile(r"(shard|part|chunk|batch)[-_ ]?\d+", re.IGNORECASE)
WORDNET_ID = re.compile(r"n\d{8}")
# The tables that come with ImageNet's various downloads. A line is an id and then its names.
WORDNET_TABLES = ("LOC_synset_mapping.txt", "synset_words.txt", "words.txt", "map_clsloc.txt")
NO_CLASS = ("unknown", "unlabeled", "unlabelled", *splits.FILLERS)


def class_folders(
    listing: Listing, names: Sequence[str], split_of: Mapping[str, str], options: DataOptions
) -> np.ndarray:
    """Gives each file its first folder below those that wrap its split, or "" if it has none.

    Folders that only cut a long run of files up are passed over, unless folders were asked for.
    """
    is_literal = options.labels_from == FOLDERS
    split_of = {} if is_literal and options.split == ALL_SPLITS else split_of
    groups = collections.defaultdict[str, dict[str, str]](dict)
    for name, inner in zip(names, inner_names(names), strict=True):
        groups[split_of.get(name, "")][name] = inner
    found: dict[str, str] = {}
    for group in groups.values():
        paths = inner_names(list(group.values()))
        paths = paths if is_literal else _without_shards(paths)
        found.update(zip(group, (path[: max(path.find("/"), 0)] for path in paths), strict=True))
    for split, group in groups.items() if any(found.values()) else ():
        if not any(found[name] for name in group):  # The folder of its one class wraps it all.
            found |= {name: _lone_class(path, split) for name, path in group.items()}
    words = _wordnet_names(listing, set(found.values()) - {""})
    return np.array([words.get(found[name], found[name]) for name in names], object)


def _lone_class(path: str, split: str) -> str:
    named = [f for f in path.split("/")[:-1] if f != split and not splits.parse(f)[0]]
    classes = [f for f in named if f.casefold() not in NO_CLASS and not SHARD.fullmatch(f)]
    return classes[-1] if classes else ""


def _without_shards(names: list[str]) -> list[str]:
    if not all("/" in name for name in names):
        return names
    shards = collections.defaultdict(list)
    for name in names:
        folder, _, rest = name.partition("/")
        shards[folder].append(rest)
    if not (all(map(SHARD.fullmatch, shards)) or _are_one_run(shards)):
        return names
    # Each shard may wrap its files in a folder of its own, which is a shard again.
    return _without_shards(inner_names([name.partition("/")[2] for name in names]))


def _are_one_run(shards: Mapping[str, list[str]]) -> bool:
    """Tells whether the numbers run on, as from 00000/img0999.png to 00001/img1000.png."""
    padded = rf"\d{{{max(len(first := min(shards)), 4)}}}"
    if not (first.startswith("0") and all(re.fullmatch(padded, folder) for folder in shards)):
        return False
    runs = [sorted(shards[folder], key=by_number) for folder in sorted(shards)]
    if any(len(re.findall(r"\d+", run[0].rpartition(".")[0])) > 1 for run in runs):
        return False
    return all(by_number(a[-1]) < by_number(b[0]) for a, b in itertools.pairwise(runs))


def _wordnet_names(listing: Listing, classes: set[str]) -> dict[str, str]:
    """Adds the words to ids, as in "n01443537, goldfish", if the source has a table of them."""
    tables = (name for name in listing.files if posixpath.basename(name) in WORDNET_TABLES)
    for table in sorted(tables) if classes and all(map(WORDNET_ID.fullmatch, classes)) else ():
        text = listing.read_needed(table).decode("utf-8-sig", "surrogateescape")
        if (words := dict(re.findall(r"^(n\d{8})\s+(?:\d+ )?(.+)", text, re.M))).keys() >= classes:
            return {name: f"{name}, {words[name].strip()}" for name in classes}
    return {}
