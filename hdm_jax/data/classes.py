"""Classes from the folders that images lie in."""

import collections
import contextlib
import itertools
import posixpath
import re
from collections.abc import Mapping, Sequence

import numpy as np

from hdm_jax.data.faults import BadImageError
from hdm_jax.data.labels import ClassNames
from hdm_jax.data.stores import Listing, Store, portable, read_file

SHARD = re.compile(r"(shard|part|chunk|batch)[-_ ]?\d+", re.IGNORECASE)
WORDNET_ID = re.compile(r"n\d{8}")
# The tables that come with ImageNet's various downloads. A line is an id and then its names.
WORDNET_TABLES = ("LOC_synset_mapping.txt", "synset_words.txt", "words.txt", "map_clsloc.txt")


def inner_names(names: Sequence[str]) -> list[str]:
    """Without the folders that wrap them all."""
    names = list(map(portable, names))
    wrapper = posixpath.commonprefix(names).rpartition("/")[0]
    return [name[len(wrapper) + 1 :] for name in names] if wrapper else names


def first_folders(names: Sequence[str]) -> list[str]:
    """Of each inner name. It is empty for a loose file."""
    return [name.partition("/")[0] if "/" in name else "" for name in names]


def from_folders(folders: Sequence[str]) -> tuple[np.ndarray, ClassNames]:
    """Any loose file leaves all unlabelled."""
    classes = () if "" in folders else tuple(sorted(set(folders)))
    numbers = {name: number for number, name in enumerate(classes)}
    return np.array([numbers.get(folder, 0) for folder in folders], np.int32), classes


def among(names: Sequence[str], classes: ClassNames) -> np.ndarray | None:
    """Labels by known `classes`, if each file lies in a folder of one. The deepest counts."""
    numbers = {name: number for number, name in enumerate(classes)}
    labels = [
        next((numbers[f] for f in portable(name).split("/")[-2::-1] if f in numbers), -1)
        for name in names
    ]
    return None if -1 in labels else np.array(labels, np.int32)


def without_shards(names: Sequence[str]) -> Sequence[str]:
    """Inner names without their first folders, if those only cut one long run of files up."""
    if not all("/" in name for name in names):
        return names
    shards = collections.defaultdict(list)
    for name in names:
        folder, _, rest = name.partition("/")
        shards[folder].append(rest)
    if not (all(map(SHARD.fullmatch, shards)) or _are_one_run(shards)):
        return names
    # Each shard may wrap its files in a folder of its own, which is a shard again.
    return without_shards(inner_names([name.partition("/")[2] for name in names]))


def with_wordnet_names(classes: ClassNames, store: Store, files: Listing) -> ClassNames:
    """ "n01443537" becomes "n01443537, goldfish, Carassius auratus", if a table says so."""
    if not (classes and all(map(WORDNET_ID.fullmatch, classes))):
        return classes
    texts = []
    with contextlib.suppress(BadImageError):
        tables = [name for name in files if posixpath.basename(name) in WORDNET_TABLES]
        texts += [read_file(store, name, files[name]) for name in sorted(tables)]
    # The classes lie up to four folders below the table.
    folders = itertools.islice(store.path.absolute().parents, 4) if store.path.is_dir() else ()
    for folder, table in itertools.product(folders, WORDNET_TABLES):
        with contextlib.suppress(OSError):
            texts.append((folder / table).read_bytes())
    for text in texts:
        lines = re.findall(r"^(n\d{8})\s+(?:\d+ )?(.+)", text.decode("utf-8-sig", "replace"), re.M)
        if (words := dict(lines)).keys() >= set(classes):
            return tuple(f"{name}, {words[name].strip()}" for name in classes)
    return classes


def _are_one_run(shards: Mapping[str, list[str]]) -> bool:
    """Like 00000/img00000999.png, 00001/img00001000.png. Classes number their files afresh."""
    width = len(first := min(shards))
    if not (
        first.startswith("0") and all(re.fullmatch(rf"\d{{{max(width, 4)}}}", s) for s in shards)
    ):
        return False
    runs = [shards[folder] for folder in sorted(shards)]
    if any(len(re.findall(r"\d+", run[0].rpartition(".")[0])) > 1 for run in runs):
        return False
    runs = [sorted(run, key=lambda name: (len(name), name)) for run in runs]
    return all((len(a[-1]), a[-1]) < (len(b[0]), b[0]) for a, b in itertools.pairwise(runs))
