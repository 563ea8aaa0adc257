"""Which of a folder's containers make the wanted split, and several archives as one listing."""

import dataclasses
import posixpath
import re
from collections.abc import Sequence

from hdm_jax.data import splits
from hdm_jax.data.errors import some, unusable
from hdm_jax.data.options import ALL_SPLITS, FOLDERS, DataOptions
from hdm_jax.data.sources.class_folders import SHARD, WORDNET_ID
from hdm_jax.data.sources.label_lists import is_description
from hdm_jax.data.sources.listing import File, Listing, by_number, list_zip
from hdm_jax.data.sources.tars import list_tar
from hdm_jax.errors import spell
from hdm_jax.progress import progress_bar

TAR = re.compile(r"\.(tar(\.(gz|bz2|xz|zstd?))?|tgz|tbz2?|txz|tzst)$", re.IGNORECASE)
NUMBERED = re.compile(r"(.*?)(\d+)(-of-(\d+).*|\.\D+5?)")


def wanted_shards(
    listing: Listing, names: list[str], split: str
) -> tuple[list[str], tuple[str, ...]]:
    """Lists a split's shards in the order of their numbers, and then all the splits."""
    names, known = sorted(names, key=by_number), listing.splits
    if listing.is_declared:
        return names, known
    if split_of := splits.of_shards(names, listing.origin, split != ALL_SPLITS):
        chosen, known = splits.choose(split_of.values(), listing.origin, split)
        names = [name for name in names if split_of[name] in chosen]
    folders = {posixpath.dirname(name) for name in names}
    # A split may span numbered folders, such as train-part0 and train-part1.
    places = {posixpath.dirname(f) if _is_of_a_split(f) else f for f in folders}
    if len(places) > 1 and not TAR.search(names[0]):
        raise unusable(
            f"{listing.origin} holds several data sets, in {some(folders, 'folder')}. Give one of "
            f"them, as in {listing.origin}/{max(places)}."
        )
    return names, known


def check_complete(names: Sequence[str], origin: str) -> None:
    """Refuses shards whose names show that they are only a part of their set."""
    if cut := [name for name in names if re.search(r"(^|/)partial-[^/]+/\d+\.parquet$", name)]:
        raise unusable(
            f"{origin} is only a part of its data set, since the Hub cuts its Parquet copies at "
            f"5 GB. Give the original images, or name the part: "
            f"{origin}/{posixpath.dirname(cut[0])}."
        )
    found = list(filter(None, map(NUMBERED.fullmatch, names)))
    for stem in {match[1] for match in found}:
        numbers = {int(match[2]) for match in found if match[1] == stem}
        stated = max(int(match[4] or 0) for match in found if match[1] == stem)
        span = max(numbers) - min(numbers) + 1
        # Numbers with wide gaps, or far from 0, are years or steps, and do not count shards.
        count = stated or (span if min(numbers) <= 1 and 2 * span <= 3 * len(numbers) else 0)
        if len(numbers) < count:
            raise unusable(
                f"{origin} has only {len(numbers)} of the {count} shards {stem}*. Fetch the "
                "missing ones, or number these afresh to read only them."
            )


def unpacked(listing: Listing, names: list[str], options: DataOptions) -> Listing:
    """Lists archives as one. Several appear as folders: shards by number, and others by name."""
    is_tar, folders = TAR.search(names[0]) is not None, _folders(names)
    if len(names) > 1 and not is_tar:
        raise unusable(f"{listing.origin} holds {some(names, 'zip')}. Give one, or unzip them.")
    files, archives = dict[str, File](), [folder.rstrip("/") for folder in folders if folder]
    pairs = list(zip(names, folders, strict=True))
    for name, folder in progress_bar(iterable=pairs, desc="Listing", delay=2, leave=False):
        path = listing.path(name)
        members, inner = list_tar(path) if is_tar else (list_zip(path), [])
        files |= {folder + own: file for own, file in members.items()}
        archives += inner
    beside = posixpath.dirname(names[0])
    for name in filter(is_description, listing.files):
        if posixpath.dirname(name) in (beside, ""):
            files.setdefault(posixpath.basename(name), listing.files[name])
    bases = map(posixpath.basename, archives)
    odd = [b for b in bases if not (SHARD.fullmatch(b) or WORDNET_ID.fullmatch(b) or b.isdigit())]
    labels = (name for name in files if is_description(name) or name.endswith(".cls"))
    if odd and not (options.labels_from or any(labels)):
        raise unusable(
            f"{listing.origin} has {some(odd, 'archive')}, which may be classes or the parts of a "
            "download. Give just the one that you mean, or make each a class with "
            f"{spell('data.labels_from', FOLDERS)}."
        )
    is_named = len(names) > 1 or listing.origin.endswith(names[0])
    origin = listing.origin if is_named else f"{listing.origin}/{names[0]}"
    return dataclasses.replace(listing, origin=origin, files=files, has_records=is_tar)


def _folders(names: list[str]) -> list[str]:
    if len(names) == 1:
        return [""]
    stems = [TAR.sub("", name) for name in names]
    are_numbered = len({re.sub(r"\d+", "", stem) for stem in stems}) == 1
    # The archives 0.tar to 9.tar are more likely classes, as are WordNet's.
    are_classes = all(re.fullmatch(rf"(.*/)?(\d\d?|{WORDNET_ID.pattern})", s) for s in stems)
    if are_numbered and not are_classes:
        return [f"shard-{number:06d}/" for number in range(len(names))]
    return [f"{stem}/" for stem in stems]


def _is_of_a_split(folder: str) -> bool:
    return bool(splits.mentioned(posixpath.basename(folder)) or re.search(r"-part\d+$", folder))
