"""Which folders, files and arrays are splits, going by their names, and which of them to read."""

import collections
import posixpath
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping

from hdm_jax.data.faults import unusable
from hdm_jax.data.request import ALL_SPLITS, Request, some
from hdm_jax.errors import InputError
from hdm_jax.spelling import spell

TRAIN = "train"
SPELLINGS = {
    TRAIN: ("train", "training"),
    "test": ("test", "testing"),
    "validation": ("val", "valid", "validate", "validation"),
    "dev": ("dev",),
    "eval": ("eval", "evaluation"),
    "holdout": ("holdout", "heldout"),
}
FILLERS = ("set", "data", "dataset", "images", "imgs", "img", "split", "files", "batch", "of")
SPLIT_OF = {
    word + ending: split
    for split, words in SPELLINGS.items()
    for word in words
    for ending in ("", "set", "data")
}
COLUMNS = ("split", "subset", "set", "partition")
MAX_OTHER_SPLITS = 3  # More folders than this, beside one that is named train, are classes.
WORD = re.compile(r"[A-Z]+(?![a-z])|[^\W\d_][^\W\d_A-Z]*|\d+")


def parse(name: str) -> tuple[str | None, list[str]]:
    """The one split that a name mentions, if any, and its other words.

    >>> parse("seg_Training2"), parse("valX"), parse("contest")
    (('train', ['seg', '2']), ('validation', ['x']), (None, ['contest']))
    """
    words = [word.casefold() for word in WORD.findall(name)]
    splits = {SPLIT_OF[word] for word in words if word in SPLIT_OF}
    if len(splits) != 1:
        return None, words
    return splits.pop(), [word for word in words if word not in SPLIT_OF]


def canonical(name: str) -> str:
    letters = unicodedata.normalize("NFKC", name).casefold().strip(" .")
    return SPLIT_OF.get(letters, unicodedata.normalize("NFC", name).strip())


def of_cells(cells: Iterable[object]) -> list[str]:
    """The split of each row of a table's column. Empty if the column names no split."""
    found = [canonical(str(cell or "")) for cell in cells]
    return [split or TRAIN for split in found] if SPELLINGS.keys() & set(found) else []


def of_folders(names: Collection[str]) -> dict[str, str]:
    """The split of each file that a folder above it decides. Empty if no folder is a split."""
    children = collections.defaultdict(set)
    for folder in {name.rpartition("/")[0] for name in names}:
        while folder:
            folder, _, child = folder.rpartition("/")
            children[folder].add(child)
    verdicts = {parent: _among(siblings) for parent, siblings in children.items()}
    if not any(verdicts.values()):
        return {}

    def split_of(name: str) -> str:
        parts = name.split("/")
        for depth, part in enumerate(parts):
            verdict = verdicts.get("/".join(parts[:depth]), {})
            # The empty name stands for loose files.
            if split := verdict.get(part if depth < len(parts) - 1 else ""):
                return split
        return TRAIN

    return {name: split_of(name) for name in names}


def of_shards(names: Collection[str]) -> dict[str, str]:
    """The split of each of a data set's files. Empty if their paths mention none."""
    stems = {name: re.sub(r"\d+", "", name) for name in names}
    mentioned = {stem: _mentioned(stem) for stem in stems.values()}
    # Archives of classes may include bullet_train and test_tube.
    if 2 * sum(map(bool, mentioned.values())) < len(mentioned):
        folders = of_folders([_as_folder(name) for name in names])
        return {name: folders[_as_folder(name)] for name in names if folders}
    has_train = TRAIN in mentioned.values()
    return {
        name: mentioned[stem] or (_first_word(name) if has_train else TRAIN)
        for name, stem in stems.items()
    }


def select(
    names: Iterable[str], splits: Mapping[str, str], origin: str, request: Request
) -> list[str]:
    """Those of `names` that are in the requested split. All of them if there are no `splits`."""
    if not splits:
        return list(names)
    chosen = choose(splits.values(), origin, request)
    if left := [name for name, split in splits.items() if split not in chosen]:
        request.findings.ignored.append(f"{some(left, 'file')} of other splits.")
    return [name for name in names if splits[name] in chosen]


def select_shards(
    names: Collection[str], origin: str, request: Request, may_be_classes: bool = False
) -> list[str]:
    """The requested split's files, with their numbers in order. They must be of one data set."""

    def order(name: str) -> list[str]:
        return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]

    chosen = select(sorted(names, key=order), of_shards(names), origin, request)
    folders = {posixpath.dirname(name) for name in chosen}
    # A split may span numbered folders, such as train-part0 and train-part1.
    places = {re.sub(r"[^/]*$", "", f) if _mentioned(posixpath.basename(f)) else f for f in folders}
    if len(places) > 1 and not may_be_classes:
        raise unusable(
            f"{origin} holds several data sets, in {some(folders, 'folder')}. Give one of them, as "
            f"in {origin}/{max(places)}."
        )
    counts = {int(found[1]) for name in chosen if (found := re.search(r"\d-of-(\d+)", name))}
    if len(counts) == 1 and len(chosen) < (count := counts.pop()):
        request.findings.warnings.append(f"{origin} has only {len(chosen)} of its {count} shards.")
    return chosen


def choose(splits: Iterable[str], origin: str, request: Request) -> list[str]:
    """The requested split, which must be among `splits`, or else all of them if so requested."""
    known = sorted(set(splits), key=lambda split: (split != TRAIN, split))
    request.findings.splits = tuple(dict.fromkeys([*request.findings.splits, *known]))
    # Whoever names val2017.zip has asked for the one folder in it.
    is_named = request.split == TRAIN and known == [parse(posixpath.basename(origin))[0]]
    if request.split == ALL_SPLITS or is_named:
        return known
    if canonical(request.split) not in known:
        raise InputError(
            f"{spell('data.split')} must be one of {', '.join(known)} for {origin}; got "
            f"{request.split!r}. Choose with {spell('data.split', 'NAME')}, where "
            f"{ALL_SPLITS!r} reads everything."
        )
    return [canonical(request.split)]


def _among(folders: Collection[str]) -> dict[str, str]:
    """The split of each of some sibling folders. Those left out are not splits."""
    splits: dict[str, str] = {}
    by_rest = collections.defaultdict[tuple[str, ...], dict[str, str]](dict)
    for folder in folders:
        split, words = parse(folder)
        if split:
            by_rest[tuple(w for w in words if w not in FILLERS and not w.isdigit())][folder] = split
    for rest, group in by_rest.items():
        # seg_train and seg_test are splits, but bullet_train and test_tube are not.
        if not rest or len(set(group.values())) > 1:
            splits |= group
    kinds, others = set(splits.values()), [folder for folder in folders if folder not in splits]
    has_opposite = any(folder.casefold() == "invalid" for folder in others)
    if len(kinds) < 2 and (has_opposite or not kinds & {"test", "validation", "holdout"}):
        return {}
    if TRAIN in kinds and len(others) <= MAX_OTHER_SPLITS:
        return splits | {folder: folder for folder in others} | {"": "loose"}
    return {folder: split for folder, split in splits.items() if split != TRAIN}


def _mentioned(path: str) -> str | None:
    """If the parts of a path disagree, it is safer not to train on it."""
    splits = {split for part in path.split("/") if (split := parse(part)[0])}
    return min(splits - {TRAIN} or splits, default=None)


def _first_word(name: str) -> str:
    """Of a file's name, as in extra-00000-of-00002.parquet, or else of its folder's."""
    stems = reversed(_as_folder(name).split("/"))
    return next((word[0] for stem in stems if (word := re.match(r"[^\W\d]+", stem))), "other")


def _as_folder(name: str) -> str:
    return re.sub(r"\.[^/]*$", "", name) + "/"
