"""Image files in a folder or an archive, with their splits, labels and pages."""

import collections
import contextlib
import functools
from collections.abc import Sequence

import numpy as np

from hdm_jax.data import classes, labels, splits, tiff
from hdm_jax.data.contents import IMAGE_EXTENSIONS, PICTURE, extension, sort_files
from hdm_jax.data.faults import BadImageError, blaming_the_image, unusable
from hdm_jax.data.formats import FORMATS, Record
from hdm_jax.data.label_lists import Listed, read_listed, sample_key
from hdm_jax.data.records import Records
from hdm_jax.data.request import ALL_SPLITS, FOLDERS, NO_LABELS, PICTURES, Request, some
from hdm_jax.data.source import digest
from hdm_jax.data.stores import Folder, Listing, Store, Zip, portable, read_file
from hdm_jax.spelling import spell


class ImageFiles(Records):
    """The images of a store, in the order of their names. Only names stay in memory.

    `files` is the store's listing and `images` are the names to read, if they are known already.
    """

    def __init__(
        self,
        store: Store,
        request: Request | None = None,
        files: Listing | None = None,
        images: Sequence[str] | None = None,
    ) -> None:
        self._store, self._origin = store, str(store.path)
        self._request = request = request or Request()
        files = dict(store.files()) if files is None else files
        images = sort_files(store, files)[PICTURE] if images is None else images
        if not images:
            raise unusable(
                f"{store.path} holds no images ({', '.join(FORMATS)}). "
                f"Point {spell('data.source', 'PATH')} at a folder or archive that does."
            )
        is_tar = not isinstance(store, Folder | Zip)
        images = self._one_of_each_sample(sorted(images, key=lambda n: (portable(n), n)), is_tar)
        listed = read_listed(store, files, images, request, has_records=is_tar)
        self.lists = listed.files
        split_of = self._find_splits(images, listed)
        self._names = splits.select(images, split_of, self._origin, request)
        training = [name for name, split in split_of.items() if split == splits.TRAIN]
        file_labels = self._label(listed, [] if request.split == ALL_SPLITS else training)
        self._sizes = np.array([files[name] for name in self._names])
        self._files, self._pages = self._find_pages()
        self.labels = file_labels[self._files]
        self._identify(file_labels)

    def __len__(self) -> int:
        return len(self._files)

    def record(self, index: int) -> tuple[Record, int]:
        assert self.labels is not None
        file, label = self._files[index], int(self.labels[index])
        if page := int(self._pages[index]):
            return tiff.Page(functools.partial(self._store.open, self._names[file]), page), label
        return read_file(self._store, self._names[file], int(self._sizes[file])), label

    def name(self, index: int) -> str:
        file = self._files[index]
        page = f"[{index - np.searchsorted(self._files, file)}]" if self._pages[index] else ""
        return f"{self._origin}/{self._names[file]}{page}"

    def _one_of_each_sample(self, images: list[str], is_tar: bool) -> list[str]:
        """A WebDataset sample may have several pictures, such as 7.jpg and 7.depth.png."""
        wanted = self._request.images_from
        if wanted == PICTURES or not (is_tar or wanted):
            return images
        endings = [name[len(sample_key(name)) + 1 :] for name in images]
        kinds = collections.Counter(endings)
        if wanted:
            wanted = labels.named_column("data.images_from", wanted, list(kinds)[:20], self._origin)
            return [name for name, ending in zip(images, endings, strict=True) if ending == wanted]
        samples = len(set(map(sample_key, images)))
        if len(kinds) <= samples and len(images) > 1.5 * samples:
            raise unusable(
                f"each sample of {self._origin} has several pictures: {', '.join(kinds)}. Choose "
                f"one with {spell('data.images_from', 'NAME')}, where {PICTURES!r} takes them all."
            )
        return images

    def _find_splits(self, images: list[str], listed: Listed) -> dict[str, str]:
        split_of = splits.of_folders(images)
        if listed.splits:  # An image that is in no row might be a test image.
            split_of = {n: listed.splits.get(n) or split_of.get(n, "unlisted") for n in images}
        if set(split_of.values()) - {splits.TRAIN} and self._request.split != ALL_SPLITS:
            self._request.findings.misread("read all the splits as one", "data.split", ALL_SPLITS)
        return split_of

    def _label(self, listed: Listed, training: list[str]) -> np.ndarray:
        """Each file's label. Sets the class names, and drops the files that a list leaves out."""
        request = self._request
        if request.labels_from == NO_LABELS:
            return np.zeros(len(self._names), np.int32)
        origin = f"{self._origin}/{listed.files[0]}" if len(listed.files) == 1 else self._origin
        found, names = labels.from_cells(
            [listed.labels.get(name) for name in self._names if listed.labels],
            origin,
            (listed.labels.get(name) for name in training),
        )
        if not labels.are_secret(found):
            kept = labels.labelled_rows(found, self._names.__getitem__, origin, request)
            self._names, self.class_names = [self._names[index] for index in kept], names
            return found[kept]
        if len(found) and self._request.split == splits.TRAIN:
            request.findings.warnings.append(f"{origin} gives no label for any image.")
        if training and self._names[0] not in training:
            _, self.class_names = classes.from_folders(self._class_folders(training))
            if (found_among := classes.among(self._names, self.class_names)) is not None:
                return found_among
        folders = self._class_folders(self._names)
        if "" in folders and any(folders):
            request.findings.warnings.append(
                f"{self._origin} has images both loose and in subfolders, so it is read without "
                "labels. Move the loose ones into class folders to have labels."
            )
        found, self.class_names = classes.from_folders(folders)
        return found

    def _class_folders(self, names: list[str]) -> list[str]:
        inner = classes.inner_names(names)
        is_literal = self._request.labels_from == FOLDERS
        return classes.first_folders(inner if is_literal else classes.without_shards(inner))

    def _find_pages(self) -> tuple[np.ndarray, np.ndarray]:
        """The file of each image, and where its page starts, which is 0 for a whole file."""
        stacks: dict[int, list[int]] = {}
        for file, name in enumerate(self._names):
            if extension(name) not in IMAGE_EXTENSIONS - {"tif", "tiff"} | {"npy"}:
                with (
                    contextlib.suppress(BadImageError),
                    blaming_the_image("cannot be read"),
                    self._store.open(name) as stream,
                ):
                    offsets = tiff.page_offsets(stream, int(self._sizes[file]), name)
                    stacks |= {file: offsets} if len(offsets) > 1 else {}
        counts = np.ones(len(self._names), int)
        counts[list(stacks)] = [len(offsets) for offsets in stacks.values()]
        files = np.arange(len(counts), dtype=np.int32).repeat(counts)
        pages = np.zeros(len(files), np.uint64)
        pages[np.isin(files, list(stacks))] = [page for file in stacks for page in stacks[file]]
        if stacks:
            names = some([self._names[file] for file in stacks], "TIFF file")
            self._request.findings.misread(f"read only the first page of {names}")
        return files, pages

    def _identify(self, file_labels: np.ndarray) -> None:
        """Names imply the labels of plain class folders, so only other labels are hashed."""
        inner = classes.inner_names(self._names)
        listing = (f"{inner[file]}:{self._sizes[file]}" for file in self._files.tolist())
        self._settle(self._origin, self._request, listing, int(self._sizes.sum()))
        implied, folders = classes.from_folders(classes.first_folders(inner))
        if len(folders) != len(self.class_names) or (implied != file_labels).any():
            numbers = file_labels.astype("<i4").tobytes()
            self.fingerprint = digest([self.fingerprint, numbers], self.class_names)
            self._request.findings.misread(
                "took labels from folders alone", "data.labels_from", FOLDERS
            )
