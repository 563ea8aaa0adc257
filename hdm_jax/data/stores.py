"""Folders and zips, as named files that any thread can read."""

import contextlib
import os
import threading
import unicodedata
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Protocol

from hdm_jax.data.faults import BadImageError, blaming_the_image, unusable

MAX_FILE_BYTES = 2**30
MAX_MEMBERS = 20_000_000
ENCRYPTED_FLAG, UTF8_FLAG = 0x1, 0x800  # bits of a zip member's header

Listing = dict[str, int]  # the size of each file, by its name


class Store(Protocol):
    """Files under relative names, with `/` between folders."""

    path: Path

    def files(self) -> Iterator[tuple[str, int]]:
        """Yields each file's name and size, without clutter."""

    def open(self, name: str) -> contextlib.AbstractContextManager[IO[bytes]]: ...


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
                if is_clutter(entry.name):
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
        self._lock = threading.RLock()  # Decoding a page of deep colour opens it twice.
        try:
            self._archive = zipfile.ZipFile(path)
        except (zipfile.BadZipFile, NotImplementedError, UnicodeError) as error:
            raise unusable(
                f"{path} is a truncated or damaged zip ({error}). Fetch it again."
            ) from None
        check_members(len(self._archive.infolist()), path)
        self._members = {_member_name(member): member for member in self._archive.infolist()}
        if any(member.flag_bits & ENCRYPTED_FLAG for member in self._members.values()):
            raise unusable(f"{path} is encrypted. Unzip it and give the folder.")

    def files(self) -> Iterator[tuple[str, int]]:
        """Yields each file's name and size."""
        for name, member in self._members.items():
            if not name.endswith("/") and not any(map(is_clutter, name.split("/"))):
                yield name, member.file_size

    @contextlib.contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        # ZipFile counts its open members without a lock of its own.
        with self._lock, self._archive.open(self._members[name]) as member:
            yield member


def read_file(store: Store, name: str, size: int) -> bytes:
    """The first `size` bytes of a file. Raises `BadImageError`."""
    if size > MAX_FILE_BYTES:
        raise BadImageError(f"it is past the limit of {MAX_FILE_BYTES:,} bytes a file")
    with blaming_the_image("cannot be read"), store.open(name) as file:
        return file.read(size)


def read_needed_file(store: Store, name: str, size: int) -> bytes:
    """A file that the source cannot do without."""
    try:
        return read_file(store, name, size)
    except BadImageError as error:
        raise unusable(f"{store.path}/{name} is needed, but {error}.") from None


def check_members(count: int, archive: Path) -> None:
    if count > MAX_MEMBERS:
        raise unusable(f"{archive} is past the limit of {MAX_MEMBERS:,} members. Split it.")


def _member_name(member: zipfile.ZipInfo) -> str:
    """Undoes two habits of zip tools: UTF-8 names not marked as such, and backslashes."""
    name = member.filename
    if not member.flag_bits & UTF8_FLAG:
        with contextlib.suppress(UnicodeError):
            name = name.encode("cp437").decode()
    return name.replace("\\", "/")


def is_clutter(name: str) -> bool:
    """Hidden files and what file managers leave behind."""
    hidden = name.startswith(".") and name not in (".", "..")
    return hidden or name == "__MACOSX" or name.lower() == "thumbs.db"


def portable(name: str) -> str:
    """macOS spells accents differently, which must change neither order nor fingerprint."""
    return unicodedata.normalize("NFC", name)
