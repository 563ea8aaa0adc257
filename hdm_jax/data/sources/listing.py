"""Folders and zips, as named files that any thread can read."""

import contextlib
import dataclasses
import os
import posixpath
import re
import threading
import unicodedata
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, NamedTuple, Protocol

from hdm_jax.data.errors import blaming, unusable
from hdm_jax.data.fields import holds_fields
from hdm_jax.data.pictures import BadImageError, blaming_the_image

MAX_FILE_BYTES = 2**30
MAX_MEMBERS = 20_000_000
ENCRYPTED_FLAG = 0x1  # a bit of a zip member's header
CLUTTER = re.compile(r"/(\.(?!\.?/)|__MACOSX(/|$)|(?i:thumbs\.db)$)")


class File(Protocol):
    @property
    def size(self) -> int: ...

    def open(self) -> contextlib.AbstractContextManager[IO[bytes]]: ...


class OnDisk(NamedTuple):
    path: str
    size: int

    def open(self) -> IO[bytes]:
        return open(self.path, "rb")  # noqa: PTH123


class InZip(NamedTuple):
    archive: zipfile.ZipFile
    member: zipfile.ZipInfo
    lock: contextlib.AbstractContextManager[bool]

    @property
    def size(self) -> int:
        return self.member.file_size

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        # ZipFile counts its open members without a lock of its own.
        with self.lock, self.archive.open(self.member) as stream:
            yield stream


@dataclasses.dataclass(frozen=True)
class Listing:
    """The files of a folder or of archives.

    Attributes:
        origin: Names the folder or archive in messages.
        files: Each file by its relative name, with `/` between folders.
        splits: The source's splits, if these files are already those of the wanted one.
        is_declared: Whether a card chose these files, which outranks what their names suggest.
        class_names: The names that a card declares for the numbers in each column.
        has_records: Whether files with one stem make a sample, as in WebDataset.
    """

    origin: str
    files: Mapping[str, File]
    splits: tuple[str, ...] = ()
    is_declared: bool = False
    class_names: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    has_records: bool = False

    def path(self, name: str) -> Path:
        """Finds a file for a reader that needs it on a disk."""
        if not isinstance(file := self.files[name], OnDisk):
            raise unusable(
                f"{name} cannot be read inside the archive {self.origin}. Unpack that, and give "
                "the folder."
            )
        return Path(file.path)

    def read(self, name: str) -> bytes:
        """Reads an image, or raises `BadImageError`."""
        if (file := self.files[name]).size > MAX_FILE_BYTES:
            raise BadImageError(f"it is past the limit of {MAX_FILE_BYTES:,} bytes a file")
        with blaming_the_image(), file.open() as stream:
            return stream.read(file.size)

    def read_needed(self, name: str) -> bytes:
        """Reads a file that the source cannot do without."""
        try:
            return self.read(name)
        except BadImageError as error:
            raise unusable(f"{self.origin}/{name} is needed, but {error}.") from None


def list_folder(folder: Path) -> dict[str, File]:
    """Lists a folder, without clutter or the work folders of runs. A Zarr store is one file."""

    def walk(path: Path, prefix: str, above: frozenset[Path]) -> Iterator[tuple[str, File]]:
        if (target := path.resolve()) in above:  # a symlink that leads back up
            return
        for entry in list(os.scandir(path)):
            name = prefix + entry.name
            if is_clutter(entry.name):
                continue
            if entry.is_symlink() and not Path(entry).exists():
                yield name, OnDisk(entry.path, 0)  # Listed, so that it is reported as a bad image.
            elif entry.is_file() or (entry.is_dir() and holds_fields(Path(entry))):
                yield name, OnDisk(entry.path, entry.stat().st_size)
            elif entry.is_dir() and not is_work_folder(Path(entry)):
                yield from walk(Path(entry), f"{name}/", above | {target})

    return dict(walk(folder.absolute(), "", frozenset()))


def list_zip(path: Path) -> dict[str, File]:
    with blaming(path):
        try:
            archive, lock = zipfile.ZipFile(path, metadata_encoding="utf-8"), threading.RLock()
        except UnicodeError:
            raise unusable(f"the names in {path} are not UTF-8. Unzip it first.") from None
    check_members(len(members := archive.infolist()), path)
    if any(member.flag_bits & ENCRYPTED_FLAG for member in members):
        raise unusable(f"{path} is encrypted. Unzip it and give the folder.")
    files = {member.filename.replace("\\", "/"): InZip(archive, member, lock) for member in members}
    return {
        name: file for name, file in files.items() if not (name.endswith("/") or is_clutter(name))
    }


def check_members(count: int, archive: Path) -> None:
    if count > MAX_MEMBERS:
        raise unusable(f"{archive} is past the limit of {MAX_MEMBERS:,} members. Split it.")


def is_work_folder(folder: Path) -> bool:
    marks = (".lock", "ckpt", "metrics.jsonl")
    return (folder / "config.json").is_file() and any((folder / mark).exists() for mark in marks)


def is_clutter(name: str) -> bool:
    """Tells whether a file is hidden, or was left behind by a file manager."""
    return CLUTTER.search(f"/{name}") is not None


def portable(name: str) -> str:
    """Spells accents one way, so that macOS changes neither order nor fingerprint."""
    return unicodedata.normalize("NFC", name)


def inner_names(names: Sequence[str]) -> list[str]:
    """Strips the folders that wrap all the names."""
    names = list(map(portable, names))
    wrapper = posixpath.commonprefix(names).rfind("/") + 1
    return [name[wrapper:] for name in names]


def by_number(name: str) -> list[str]:
    """A key that sorts 9.tar before 10.tar."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def sample_key(name: str) -> str:
    """Returns the WebDataset sample of a file, which is its name up to the first dot."""
    folder, slash, base = name.rpartition("/")
    return folder + slash + base.partition(".")[0]


def extension(name: str) -> str:
    return name.rpartition(".")[2].lower()
