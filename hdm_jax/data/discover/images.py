"""Which files of a folder or archive are its images, with their split and their labels."""

import collections
import contextlib
import dataclasses
import os
import posixpath
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax.data.decode.formats import FORMATS, SIGNATURE, SIGNATURE_BYTES
from hdm_jax.data.discover import class_names, labels, splits
from hdm_jax.data.discover.label_lists import NOTHING_LISTED, Listed, read_listed
from hdm_jax.data.discover.stores import (
    Folder,
    Listing,
    Store,
    extension,
    is_list,
    portable,
    read_file,
    sample_key,
)
from hdm_jax.data.discover.tars import Tars
from hdm_jax.data.errors import BadImageError, unusable
from hdm_jax.data.options import ALL_SPLITS, FOLDERS, NO_LABELS, PICTURES, DataOptions
from hdm_jax.data.source import Notes, misreading, warning
from hdm_jax.errors import spell

PICTURE, PREVIEW, TEXT, UNSUPPORTED, OTHER = "picture", "preview", "text", "unsupported", "other"

NEW_EXTENSIONS = {"avif", "heic", "heif", "hif"}  # Version 0.1 could not read these.
IMAGE_EXTENSIONS = {"jpg", "jpeg", "png", "webp", "bmp", "tif", "tiff", "gif"} | NEW_EXTENSIONS
TEXT_EXTENSIONS = {"txt", "json", "jsonl", "csv", "tsv", "xml", "md", "yaml", "yml", "cls"}
UNSUPPORTED_EXTENSIONS = {"jxl", "jp2", "ppm", "pgm", "dng", "cr2", "nef"}
# The pictures that our commands put beside their results, and the names of those results.
PREVIEWS = {
    "grid.png": re.compile(r"\d{6,}\.(png|npy)"),
    "before_and_after.png": re.compile(r"\d{4,}_.*\.(png|npy)", re.DOTALL),
}


@dataclasses.dataclass(frozen=True)
class ImageList:
    """The image files of one split, in the order of their names.

    Attributes:
        names: Each file's name in its store.
        sizes: Each file's size in bytes.
        labels: Each file's label.
        class_names: The name of each label; empty if there are none.
        label_identity: The labels and classes for the fingerprint, unless the names imply them.
        lists: The files that gave the labels and splits.
        columns: For each name in `data.given`, each image's number, or the name of its given file.
        given_sizes: The size of each file that `columns` names.
        notes: What came to light.
    """

    names: tuple[str, ...]
    sizes: np.ndarray
    labels: np.ndarray
    class_names: tuple[str, ...]
    label_identity: tuple[bytes | str, ...]
    lists: tuple[str, ...]
    columns: Mapping[str, Sequence[Any]]
    given_sizes: Listing
    notes: Notes

    def as_in_training(self, known: Callable[[], tuple[str, ...]]) -> "ImageList":
        """Numbers the classes as those that are `known` from the training split."""
        new, classes, notes = labels.as_in_training(self.labels, self.class_names, known)
        identity: tuple[bytes | str, ...] = (new.astype("<i4").tobytes(), *classes)
        return dataclasses.replace(
            self,
            labels=new,
            class_names=classes,
            label_identity=identity if notes.misreadings else self.label_identity,
            notes=self.notes + notes,
        )


def image_files(folder: str | os.PathLike[str]) -> list[Path]:
    """Lists the images in a folder and its subfolders, in the order of their names.

    Args:
        folder: Any folder. Hidden files and the grids that our own commands write are left out.

    Returns:
        The paths of its pictures, or of its .npy files if it has none.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for name in ("000000.png", "grid.png", "notes.txt"):
        ...         Path(folder, name).touch()
        ...     [path.name for path in image_files(folder)]
        ['000000.png']
    """
    store = Folder(Path(folder))
    kinds = sort_files(store, dict(store.files()))
    names = kinds[PICTURE] or [name for name in kinds[OTHER] if extension(name) == "npy"]
    return [store.path / name for name in sorted(names, key=portable)]


def sort_files(store: Store, files: Listing) -> collections.defaultdict[str, list[str]]:
    """Groups the files by kind. A picture is known by its suffix, or else by its first bytes."""
    kinds = collections.defaultdict[str, list[str]](list)
    for name in files:
        kinds[_kind(store, name)].append(name)
    candidates = [*kinds[PICTURE], *(name for name in kinds[OTHER] if extension(name) == "npy")]
    if previews := _own_previews(candidates):
        kinds[PREVIEW] = sorted(previews)
        kinds[PICTURE] = [name for name in kinds[PICTURE] if name not in previews]
    return kinds


def list_images(
    store: Store,
    files: Listing,
    images: Sequence[str],
    options: DataOptions,
    declared: Mapping[str, str] | None = None,
) -> ImageList:
    """Chooses the wanted split among the `images` of a store, and labels it.

    `declared` has each image's split, or is empty if the whole store is known to be of the split.
    """
    origin, is_tar = str(store.path), isinstance(store, Tars)
    if not images:
        raise unusable(
            f"{origin} holds no images ({', '.join(FORMATS)}). "
            f"Point {spell('data.source', 'PATH')} at a folder or archive that does."
        )
    images = sorted(images, key=lambda name: (portable(name), name))
    has_lists = options.labels_from or any(
        is_list(n) or n.endswith((".cls", ".json")) for n in files
    )
    own, members = _one_of_each_sample(images, is_tar, origin, options)
    listed = read_listed(store, files, own, options, is_tar) if has_lists else NOTHING_LISTED
    cells = {
        name: members.get(name, {}) | listed.cells.get(name, {})
        for name in own
        if members or listed.cells
    }
    given_files = {c for row in cells.values() for c in row.values() if isinstance(c, str)}
    own = [name for name in own if name not in given_files and name not in listed.companions]

    stated = {name: declared[name] for name in own} if declared else {}
    split_of, doubtful = (stated, set()) if stated else splits.of_folders(own)
    if listed.splits:  # An image that is in no row might be a test image.
        split_of = {name: listed.splits.get(name) or split_of.get(name, "unlisted") for name in own}
    if declared is not None and not splits.matching(set(split_of.values()), options.split):
        split_of = stated
    names, notes = splits.select(own, split_of, origin, options.split)
    if doubtful and options.split == splits.TRAIN and not listed.splits:
        notes += splits.taken_for_splits(doubtful, "folder", origin)
    if set(split_of.values()) - {splits.TRAIN} and options.split != ALL_SPLITS:
        notes += misreading("read all the splits as one", "data.split", ALL_SPLITS)

    is_split = options.split != ALL_SPLITS
    training = [name for name, split in split_of.items() if is_split and split == splits.TRAIN]
    names, numbers, classes, label_notes = _label(names, training, listed, origin, options)
    if isinstance(store, Tars) and classes and not (listed.labels or options.labels_from):
        label_notes += class_names.check_archives(store.archive_folders, names, origin)
    implied, implied_classes = class_names.from_folders(
        class_names.first_folders(class_names.inner_names(names))
    )
    label_identity: tuple[bytes | str, ...] = ()
    if len(implied_classes) != len(classes) or (implied != numbers).any():
        label_identity = numbers.astype("<i4").tobytes(), *classes
        label_notes += misreading("took labels from folders alone", "data.labels_from", FOLDERS)

    keys = {key for row in cells.values() for key in row}
    return ImageList(
        names=tuple(names),
        sizes=np.array([files[name] for name in names]),
        labels=numbers,
        class_names=class_names.with_wordnet_names(classes, store, files),
        label_identity=label_identity,
        lists=listed.files,
        columns={key: [cells[name].get(key) for name in names] for key in keys},
        given_sizes={name: files[name] for name in given_files if name in files},
        notes=listed.notes + notes + label_notes,
    )


def _one_of_each_sample(
    images: list[str], is_tar: bool, origin: str, options: DataOptions
) -> tuple[list[str], dict[str, dict[str, Any]]]:
    """Picks the image of WebDataset samples that have several, such as 7.jpg and 7.depth.png.

    It also returns each image's fellow members that `data.given` names by their ending.
    """
    wanted = options.images_from
    if wanted == PICTURES or not (is_tar or wanted or options.given_columns):
        return images, {}
    ending = {name: name[len(sample_key(name)) + 1 :] for name in images}
    given = collections.defaultdict[str, dict[str, Any]](dict)
    for name in images:
        if ending[name] in options.given_columns:
            given[sample_key(name)][ending.pop(name)] = name
    images, kinds = list(ending), list(dict.fromkeys(ending.values()))
    samples = len(set(map(sample_key, images)))
    if wanted:
        wanted = labels.named_column("data.images_from", wanted, kinds[:20], origin)
        images = [name for name in images if ending[name] == wanted]
    elif is_tar and len(kinds) <= samples and len(images) > 1.5 * samples:
        raise unusable(
            f"each sample of {origin} has several pictures: {', '.join(kinds)}. Choose "
            f"one with {spell('data.images_from', 'NAME')}, where {PICTURES!r} takes them all."
        )
    return images, {name: given[sample_key(name)] for name in images} if given else {}


def _label(
    names: list[str], training: list[str], listed: Listed, origin: str, options: DataOptions
) -> tuple[list[str], np.ndarray, labels.ClassNames, Notes]:
    """Labels files by a list, or else by their folders. Those that a list omits are dropped."""
    if options.labels_from == NO_LABELS:
        return names, np.zeros(len(names), np.int32), (), Notes()
    notes = Notes()
    if listed.labels:
        where = f"{origin}/{listed.files[0]}" if len(listed.files) == 1 else origin
        cells = [listed.labels.get(name) for name in names]
        numbers, classes = labels.from_cells(cells, where, map(listed.labels.get, training))
        if not labels.are_withheld(numbers):
            kept, notes = labels.labelled_rows(numbers, names.__getitem__, where)
            return [names[index] for index in kept], numbers[kept], classes, notes
        if options.split == splits.TRAIN:
            notes = warning(f"{where} gives no label for any image.")

    def class_folders(names: list[str]) -> list[str]:
        inner, is_literal = class_names.inner_names(names), options.labels_from == FOLDERS
        return class_names.first_folders(inner if is_literal else class_names.without_shards(inner))

    known: labels.ClassNames = ()
    if training and names[0] not in training:
        _, known = class_names.from_folders(class_folders(training))
        if (found := class_names.from_known_classes(names, known)) is not None:
            return names, found, known, notes
    own = class_folders(names)
    if "" in own and any(own):
        notes += warning(
            f"{origin} has images both loose and in subfolders, so it is read without "
            "labels. Move the loose ones into class folders to have labels."
        )
    numbers, classes = class_names.from_folders(own)
    if known:
        numbers, classes, shared = labels.as_in_training(numbers, classes, lambda: known)
        notes += shared
    return names, numbers, classes, notes


def _kind(store: Store, name: str) -> str:
    suffix = extension(name)
    if suffix in IMAGE_EXTENSIONS:
        return PICTURE
    if suffix in TEXT_EXTENSIONS:
        return TEXT
    if suffix in UNSUPPORTED_EXTENSIONS:
        return UNSUPPORTED
    with contextlib.suppress(BadImageError):
        if suffix != "npy" and SIGNATURE.match(read_file(store, name, SIGNATURE_BYTES)):
            return PICTURE
    return OTHER


def _own_previews(images: list[str]) -> set[str]:
    """Finds our own grids, by their name and by the names of all the images beside them."""
    previews = {posixpath.dirname(n): n for n in images if n.rpartition("/")[2] in PREVIEWS}
    verdicts = collections.defaultdict(set)
    for name in images if previews else ():
        folder, base = posixpath.split(name)
        if previews.get(folder, name) != name:
            results = PREVIEWS[posixpath.basename(previews[folder])]
            verdicts[folder].add(results.fullmatch(base) is not None)
    return {previews[folder] for folder, verdict in verdicts.items() if verdict == {True}}
