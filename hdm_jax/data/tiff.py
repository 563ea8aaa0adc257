"""The pages of a TIFF file, and the kinds of page that Pillow cannot read.

A header points to the first of a chain of directories, one for each page. A directory is a count,
that many entries of (tag, type, count, value), and the place of the next. BigTIFF widens them all.
"""

import contextlib
import dataclasses
import io
import re
import struct
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
from PIL import Image, TiffImagePlugin

from hdm_jax.data.faults import BadImageError, format_library, missing_library, unusable
from hdm_jax.data.layouts import past_limits

SIGNATURE = re.compile(rb"II[*+]\0|MM\0[*+]")
BIG_ENDIAN_BIGTIFF = b"MM\0+"  # which Pillow takes for an ordinary TIFF
MAX_PAGES = 1_000_000
MAX_ENTRIES = 4096
SUBFILE_TYPE, THUMBNAIL_OR_MASK = 254, 0b101
SHORT, LONG = 3, 4
UNSIGNED, PLANAR, PREMULTIPLIED = 1, 2, 1  # values of three different tags


@dataclasses.dataclass(frozen=True)
class Page:
    """The page of a file whose directory lies at `offset`."""

    open_file: Callable[[], contextlib.AbstractContextManager[IO[bytes]]]
    offset: int

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        """The file as if it began with this page, which spares a walk along the chain."""
        with self.open_file() as file:
            header = file.read(16)
            order, _, pointer = _formats(header)
            start = struct.calcsize(order + pointer)
            yield _Patched(file, header[:start] + struct.pack(order + pointer, self.offset))


def page_offsets(file: IO[bytes], size: int, name: str) -> list[int]:
    """Where each full page lies. One past a break in the chain is listed, to be found bad."""
    header = file.read(16)
    if len(header) < 16 or not SIGNATURE.match(header):
        return []
    order, count, pointer = _formats(header)
    counter, link = struct.Struct(order + count), struct.Struct(order + pointer)
    entry = struct.Struct(f"{order}HH{pointer}{link.size}s")
    offsets: list[int] = []
    seen, (offset,) = set(), link.unpack_from(header, link.size)
    while offset and offset not in seen:
        seen.add(offset)
        if len(seen) > MAX_PAGES:
            raise unusable(f"{name} is past the limit of {MAX_PAGES:,} pages. Split it.")
        try:
            file.seek(min(offset, size))
            (entries,) = counter.unpack(file.read(counter.size))
            table = file.read(min(entries, MAX_ENTRIES) * entry.size)
            (following,) = link.unpack(file.read(link.size))
            tags = {tag: (kind, value) for tag, kind, _, value in entry.iter_unpack(table)}
        except struct.error:
            return [*offsets, offset]
        kind, value = tags.get(SUBFILE_TYPE, (LONG, bytes(4)))
        (flags,) = struct.unpack_from(order + ("H" if kind == SHORT else "I"), value)
        if not flags & THUMBNAIL_OR_MASK:
            offsets.append(offset)
        offset = following
    return offsets


def has_page(file: Any) -> bool:
    """Whether it is a TIFF whose first directory lies inside it."""
    size, _ = file.seek(0, io.SEEK_END), file.seek(0)
    header = file.read(16)
    if len(header) < 16 or not SIGNATURE.match(header):
        return False
    order, _, pointer = _formats(header)
    link = struct.Struct(order + pointer)
    return 0 < link.unpack_from(header, link.size)[0] < size


def suits_pillow(picture: Image.Image, channels: int | None) -> bool:
    """Whether Pillow gives the true values of all the bands that are wanted."""
    if not isinstance(picture, TiffImagePlugin.TiffImageFile):
        return True
    tags = picture.tag_v2
    bands = tags.get(TiffImagePlugin.SAMPLESPERPIXEL, 1)
    bits = max(tags.get(TiffImagePlugin.BITSPERSAMPLE, (1,)))
    kind = tags.get(TiffImagePlugin.SAMPLEFORMAT, (UNSIGNED,))[0]
    if bands > len(picture.getbands()) and not (picture.mode == "RGB" and channels in (1, 3)):
        return False
    if bands > 1 and bits > 8:
        is_planar = tags.get(TiffImagePlugin.PLANAR_CONFIGURATION) == PLANAR
        return not is_planar and PREMULTIPLIED not in tags.get(TiffImagePlugin.EXTRASAMPLES, ())
    if kind == UNSIGNED:
        return bits <= 16
    # Pillow swaps the bytes that libtiff has swapped already.
    return bits > 8 and (tags.prefix == b"II" or picture.info["compression"] == "raw")


def read_bands(file: Any) -> np.ndarray:
    """The first page as (height, width, bands), in the type that it is stored in."""
    tifffile = format_library("tifffile", "TIFF files with many bands or unusual numbers")
    file.seek(0)
    with tifffile.TiffFile(file, name="image.tif") as opened:
        page = opened.pages.first
        planes, depth, height, width, samples = page.shaped
        if excess := past_limits((depth * height, width, planes * samples)):
            raise BadImageError(f"it is {excess}")
        if page.photometric.name in ("MINISWHITE", "PALETTE", "SEPARATED", "CIELAB"):
            raise BadImageError(f"it is {page.photometric.name}; save it as grey, RGB or bands")
        try:
            values = page.asarray(squeeze=False, maxworkers=1)[:, 0]
        except (ValueError, ImportError) as error:
            if "imagecodecs" in str(error):
                raise missing_library("imagecodecs", "compressed TIFF bands") from error
            raise
    return values.transpose(1, 2, 0, 3).reshape(height, width, -1)


def _formats(header: bytes) -> tuple[str, str, str]:
    """The byte order, and the `struct` codes of a directory's count and of a pointer."""
    order = "<" if header[:2] == b"II" else ">"
    return (order, "Q", "Q") if b"+" in header[2:4] else (order, "H", "I")


class _Patched(io.RawIOBase):
    """A file whose first bytes are replaced by `header`."""

    def __init__(self, file: IO[bytes], header: bytes) -> None:
        self._file, self._header = file, header
        file.seek(0)

    def readinto(self, buffer: Any) -> int:
        start, target = self._file.tell(), memoryview(buffer).cast("B")
        data = self._file.read(len(target))
        patch = self._header[start : start + len(data)]
        target[: len(data)] = patch + data[len(patch) :]
        return len(data)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def fileno(self) -> int:
        # With this libtiff reads the one page that Pillow names, and without it the whole file.
        return self._file.fileno()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True
