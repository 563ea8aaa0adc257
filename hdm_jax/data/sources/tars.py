"""Tar archives, whose members are read where they lie.

A compressed archive has no random access, so it is first decompressed to one file in our cache.
No name inside it is ever used as a path.
"""

import bz2
import contextlib
import gzip
import io
import lzma
import posixpath
import shutil
import tarfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hdm_jax.data.errors import blaming, format_library, unusable
from hdm_jax.data.sources.listing import File, check_members, is_clutter
from hdm_jax.data.table import digest
from hdm_jax.files import cache_folder, replacing

MAX_UNPACKED_BYTES = 2**40
CHUNK_BYTES = 2**20
DECOMPRESSORS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: format_library("pyarrow", "Zstandard").input_stream(
        path, "zstd"
    ),
}


class InTar(NamedTuple):
    """A member's place in a plain tar."""

    path: Path
    start: int
    size: int

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        with self.path.open("rb") as file:  # a handle of its own, so threads never wait
            if self.size <= CHUNK_BYTES:
                file.seek(self.start)
                yield io.BytesIO(file.read(self.size))
            else:  # A tar or a TIFF stack is read a part at a time.
                member = tarfile.TarInfo()
                member.offset_data, member.size = self.start, self.size
                yield tarfile.TarFile(fileobj=file).extractfile(member)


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
    files = dict[str, InTar]()
    with archive.open() as file, tarfile.open(fileobj=file, mode="r:") as tar:
        for count, member in enumerate(iter(tar.next, None), 1):
            tar.members.clear()  # type: ignore[attr-defined]  # It would keep every header.
            check_members(count, origin)
            if member.size < 0:
                raise tarfile.ReadError(f"{member.name} has a negative size")
            name = posixpath.normpath(member.name).lstrip("/")
            if member.isdir() or is_clutter(name):
                continue
            if name in files or member.issparse() or not member.isfile():
                raise unusable(
                    f"{origin} holds {name} twice, or not as a plain file. Give each sample a key "
                    "of its own, or unpack the archive and give the folder."
                )
            files[name] = InTar(archive.path, archive.start + member.offset_data, member.size)
        # tarfile takes a cut or a damaged header for the end, which would lose images.
        file.seek(tar.offset)
        if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise tarfile.ReadError("it breaks off before its end")
    return files


def _decompressed(archive: Path) -> Path:
    """Returns a plain tar: the archive itself, or a copy that is kept until the archive changes."""
    with archive.open("rb") as file:
        start = file.read(tarfile.BLOCKSIZE)
    openers = [opener for magic, opener in DECOMPRESSORS.items() if start.startswith(magic)]
    if not openers or start[257:262] == b"ustar":  # A member's name may start like a signature.
        return archive
    folder, state = cache_folder("unpacked"), archive.stat()
    place = digest([str(archive.resolve())])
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
