"""Folders and zips of image files, with class subfolders as labels."""

import contextlib
import logging
import os
import threading
import unicodedata
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from hdm_jax.data import images
from hdm_jax.data.images import BadImageError
from hdm_jax.data.records import Records
from hdm_jax.data.request import Request
from hdm_jax.errors import InputError

logger = logging.getLogger(__name__)

MAX_FILE_BYTES = 2**30
ENCRYPTED_FLAG, UTF8_FLAG = 0x1, 0x800  # bits of a zip member's header
IMAGE_EXTENSIONS = {"jpg", "jpeg", "png", "webp", "bmp", "tif", "tiff", "gif"}
TEXT_EXTENSIONS = {"txt", "json", "csv", "xml", "md"}
UNSUPPORTED_EXTENSIONS = {"heic", "heif", "avif", "jxl", "jp2", "ppm", "pgm", "dng", "cr2", "nef"}


class Folder:
    """The files under a folder, by relative name."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def files(self) -> Iterator[tuple[str, int]]:
        """Yields each file's name and size."""
        return self._walk(self.path, "", frozenset())

    def open(self, name: str) -> IO[bytes]:
        return (self.path / name).open("rb")

    def _walk(
        self, folder: Path, prefix: str, ancestors: frozenset[Path]
    ) -> Iterator[tuple[str, int]]:
        target = folder.resolve()
        if target in ancestors:  # a symlink that leads back up
            return
        with os.scandir(folder) as entries:
            for entry in entries:
                name = prefix + entry.name
                if _is_clutter(entry.name):
                    continue
                if entry.is_symlink() and not os.path.exists(entry):  # noqa: PTH110
                    yield name, 0  # Listed, so that it is reported as a bad image.
                elif entry.is_dir():
                    yield from self._walk(Path(entry), name + "/", ancestors | {target})
                elif entry.is_file():
                    yield name, entry.stat().st_size


class Zip:
    """The files in a zip, by relative name."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()
        try:
            self._archive = zipfile.ZipFile(path)
        except zipfile.BadZipFile as error:
            raise InputError(
                f"data.source: {path} is a truncated or damaged zip ({error}). Fetch it again."
            ) from None
        self._members = {_member_name(member): member for member in self._archive.infolist()}
        if any(member.flag_bits & ENCRYPTED_FLAG for member in self._members.values()):
            raise InputError(f"data.source: {path} is encrypted. Unzip it and give the folder.")

    def files(self) -> Iterator[tuple[str, int]]:
        """Yields each file's name and size."""
        for name, member in self._members.items():
            if not name.endswith("/") and not any(map(_is_clutter, name.split("/"))):
                yield name, member.file_size

    @contextlib.contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        # ZipFile counts its open members without a lock of its own.
        with self._lock, self._archive.open(self._members[name]) as member:
            yield member


class ImageFiles(Records):
    """The images of a folder or zip, in the order of their names. Only names stay in memory."""

    def __init__(self, store: Folder | Zip, request: Request | None = None) -> None:
        self._store = store
        found = sorted(self._find_images(), key=lambda file: (_portable(file[0]), file[0]))
        if not found:
            raise InputError(
                f"data.source: {store.path} holds no images ({', '.join(images.FORMATS)}). "
                "Point --config.data.source=PATH at a folder or zip that does."
            )
        self._names = [name for name, _ in found]
        self._sizes = np.array([size for _, size in found])
        self._wrapper = _shared_folders(_portable(self._names[0]), _portable(self._names[-1]))
        self.class_names = self._find_classes()
        self._labels = {name: label for label, name in enumerate(self.class_names)}
        listing = (f"{self._inner_name(name)}:{size}" for name, size in found)
        self._settle(str(store.path), request or Request(), listing, int(self._sizes.sum()))

    def __len__(self) -> int:
        return len(self._names)

    def record(self, index: int) -> tuple[bytes, int]:
        return self._contents(index), self._labels.get(self._class_folder(self._names[index]), 0)

    def name(self, index: int) -> str:
        return f"{self._store.path}/{self._names[index]}"

    def _find_images(self) -> Iterator[tuple[str, int]]:
        unsupported = []
        for name, size in self._store.files():
            extension = name.rpartition(".")[2].lower()
            if extension in IMAGE_EXTENSIONS:
                yield name, size
            elif extension in UNSUPPORTED_EXTENSIONS:
                unsupported.append(name)
            elif extension not in TEXT_EXTENSIONS and self._starts_like_an_image(name):
                yield name, size
        if unsupported:
            logger.warning(
                f"Ignoring {len(unsupported)} file(s) in {self._store.path} of an unsupported "
                f"format, such as {min(unsupported)}. Convert them to JPEG or PNG to use them."
            )

    def _starts_like_an_image(self, name: str) -> bool:
        try:
            return bool(images.SIGNATURE.match(self._read_bytes(name, images.SIGNATURE_BYTES)))
        except BadImageError:
            return False

    def _find_classes(self) -> tuple[str, ...]:
        folders = set(map(self._class_folder, self._names))
        if "" in folders:
            if len(folders) > 1:
                logger.warning(
                    f"{self._store.path} has images both loose and in subfolders, so it is read "
                    "without labels. Move the loose ones into class folders to have labels."
                )
            return ()
        if "train" in folders and folders <= {"train", "test", "val", "valid", "validation"}:
            logger.warning(
                f"The folders {sorted(folders)} of {self._store.path} are read as classes. If they "
                "are splits, point --config.data.source=PATH at the train folder."
            )
        return tuple(sorted(folders))

    def _inner_name(self, name: str) -> str:
        return _portable(name).removeprefix(self._wrapper)

    def _class_folder(self, name: str) -> str:
        folder, slash, _ = self._inner_name(name).partition("/")
        return folder if slash else ""

    def _contents(self, index: int) -> bytes:
        size = int(self._sizes[index])
        if size > MAX_FILE_BYTES:
            raise BadImageError(f"it is past the limit of {MAX_FILE_BYTES:,} bytes a file")
        return self._read_bytes(self._names[index], size)

    def _read_bytes(self, name: str, count: int) -> bytes:
        try:
            with self._store.open(name) as file:
                return file.read(count)
        except Exception as error:  # Each of zip's compression methods has its own exception.
            if images.may_be_temporary(error):
                raise
            raise BadImageError(f"it cannot be read ({error})") from None


def _shared_folders(first: str, last: str) -> str:
    """The folders that wrap every name sorted from `first` to `last`, with a final slash."""
    shared = ""
    for folder in first.split("/")[:-1]:
        if not last.startswith(f"{shared}{folder}/"):
            break
        shared += f"{folder}/"
    return shared


def _member_name(member: zipfile.ZipInfo) -> str:
    """Undoes two habits of zip tools: UTF-8 names not marked as such, and backslashes."""
    name = member.filename
    if not member.flag_bits & UTF8_FLAG:
        with contextlib.suppress(UnicodeError):
            name = name.encode("cp437").decode()
    return name.replace("\\", "/")


def _is_clutter(name: str) -> bool:
    """Hidden files and what file managers leave behind."""
    hidden = name.startswith(".") and name not in (".", "..")
    return hidden or name == "__MACOSX" or name.lower() == "thumbs.db"


def _portable(name: str) -> str:
    """macOS spells accents differently, which must change neither order nor fingerprint."""
    return unicodedata.normalize("NFC", name)
