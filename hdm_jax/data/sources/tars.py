"""Tar archives, whose members are read where they lie.

A compressed archive has no random access, so it is first decompressed to one file in our cache.
No name inside it is ever used as a path.
"""

import bz2
import collections
import gzip
import io
import lzma
import posixpath
import shutil
import tarfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from hdm_jax.data.errors import blaming, format_library, unusable
from hdm_jax.data.sources.listing import File, check_members, is_clutter, sample_key
from hdm_jax.data.table import digest
from hdm_jax.files import cache_folder, replacing

MAX_UNPACKED_BYTES = 2**40
MAX_HEADER_BYTES = CHUNK_BYTES = 2**20
DECOMPRESSORS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: format_library("pyarrow", "Zstandard").input_stream(
        path, "zstd"
    ),
}


class InTar(NamedTuple):
    """A member's place in a plain tar. It has no `path` if its contents are not there."""

    path: Path | None
    start: int
    size: int

    def open(self) -> IO[bytes]:
        if self.path is None:
            raise OSError("it is sparse, or a link that leads out of the archive")
        return _Window(self.path.open("rb", buffering=0), self.start, self.size)  # type: ignore[return-value]


def list_tar(path: Path) -> tuple[dict[str, File], list[str]]:
    """Lists an archive. The tars in it, as in ImageNet's, become folders, whose names follow."""
    files, folders = dict[str, File](), []
    with blaming(path):
        plain = _decompressed(path)
        for name, file in _members(InTar(plain, 0, plain.stat().st_size), path).items():
            if name.endswith(".tar"):
                folders.append(folder := name.removesuffix(".tar"))
                files |= {f"{folder}/{own}": inner for own, inner in _members(file, path).items()}
                check_members(len(files), path)
            else:
                files[name] = file
    return files, folders


def check_room(what: object, size: int, folder: str | Path, variable: str) -> None:
    """Refuses to unpack `size` bytes to `folder`, which that `variable` can move."""
    if size > (free := shutil.disk_usage(folder).free):
        raise unusable(
            f"{what} does not fit in {folder}, which has {free / 2**30:,.1f} GiB free. Set "
            f"{variable} to a larger disk."
        )


def _members(archive: InTar, origin: Path) -> dict[str, InTar]:
    members, has_folders = list[tuple[str, InTar]](), False
    links = {}
    for member in _headers(archive, origin):
        name, has_folders = (
            posixpath.normpath(member.name).lstrip("/"),
            has_folders or member.isdir(),
        )
        if member.islnk() or member.issym():
            beside = posixpath.dirname(name) if member.issym() else ""
            links[name] = posixpath.normpath(posixpath.join(beside, member.linkname))
        # Tar stores a file that it was given twice as a link to itself.
        if not (member.isdir() or is_clutter(name) or links.get(name) == name):
            path = archive.path if member.isfile() and not member.issparse() else None
            members.append((name, InTar(path, archive.start + member.offset_data, member.size)))
    # WebDataset writes no folders. In the archive of a folder, a later copy is an update.
    files = dict(members if has_folders else _distinct_samples(members))
    return files | {name: files[to] for name, to in links.items() if name in files and to in files}


def _headers(archive: InTar, origin: Path) -> Iterator[tarfile.TarInfo]:
    with archive.open() as file:
        file.largest_read = MAX_HEADER_BYTES  # type: ignore[attr-defined]
        with tarfile.open(fileobj=file, mode="r:") as tar:
            for count, member in enumerate(iter(tar.next, None), 1):
                tar.members.clear()  # type: ignore[attr-defined]  # It would keep every header.
                check_members(count, origin)
                if member.size < 0:
                    raise tarfile.ReadError(f"{member.name} has a negative size")
                yield member
            # tarfile takes a cut or a damaged header for the end, which would lose images.
            file.seek(tar.offset)
            if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("it breaks off before its end")


def _distinct_samples(members: list[tuple[str, InTar]]) -> Iterator[tuple[str, InTar]]:
    """Renames the members of a sample whose key comes again: 7.png, and later ~1~7.png."""
    copies = collections.Counter[str]()
    repeats, key = collections.Counter[str](), None
    sample = set[str]()
    for name, file in members:
        if sample_key(name) != key or name in sample:
            key, sample = sample_key(name), set()
            repeats[key] += copies[name] > 0
        sample.add(name)
        copies[name] += 1
        folder, base = posixpath.split(name)
        yield posixpath.join(folder, f"~{repeats[key]}~{base}") if repeats[key] else name, file


def _decompressed(archive: Path) -> Path:
    """Returns a plain tar: the archive itself, or a copy that is kept until the archive changes."""
    with archive.open("rb") as file:
        start = file.read(tarfile.BLOCKSIZE)
    openers = [opener for magic, opener in DECOMPRESSORS.items() if start.startswith(magic)]
    if not openers or start[257:262] == b"ustar":  # A member's name may start like a signature.
        return archive
    folder, place, state = (
        cache_folder("unpacked"),
        digest([str(archive.resolve())]),
        archive.stat(),
    )
    if (copy := folder / f"{place}-{state.st_size}-{state.st_mtime_ns}").is_file():
        return copy
    for outdated in set(folder.glob(f"{place}-*")) - {copy}:
        outdated.unlink(missing_ok=True)
    with openers[0](archive) as stream, replacing(copy) as plain:
        while chunk := stream.read(CHUNK_BYTES):
            check_room(archive, len(chunk), folder, "XDG_CACHE_HOME")
            if plain.tell() > MAX_UNPACKED_BYTES:
                raise unusable(
                    f"{archive} unpacks to more than the limit of "
                    f"{MAX_UNPACKED_BYTES / 2**30:,.0f} GiB. Split it into shards."
                )
            plain.write(chunk)
    return copy


class _Window(io.RawIOBase):
    """`size` bytes of a file from `start`. Each has its own handle, so threads never wait."""

    def __init__(self, file: IO[bytes], start: int, size: int) -> None:
        self._file, self._start, self._size, self._position = file, start, size, 0
        self.largest_read = size

    def read(self, size: int | None = -1) -> bytes:
        left = max(self._size - self._position, 0)
        size = left if size is None or size < 0 else min(size, left)
        if size > self.largest_read:
            raise tarfile.ReadError(f"it has a header of {size:,} bytes")
        self._file.seek(self._start + min(self._position, self._size))
        data = self._file.read(size)
        self._position += len(data)
        return data

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = 0) -> int:
        if (position := offset + (0, self._position, self._size)[whence]) < 0:
            raise ValueError("negative seek")
        self._position = position
        return position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        self._file.close()
        super().close()
