"""The pages of a TIFF file, and the kinds of page that Pillow cannot read. Both need tifffile."""

import contextlib
import dataclasses
import io
import itertools
import logging
import math
import re
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

import numpy as np
from PIL import TiffImagePlugin

from hdm_jax.data.decode.axes import ChannelsLast, past_limits
from hdm_jax.data.decode.ranges import UNIT, usual_range
from hdm_jax.data.errors import BadImageError, bad_image, may_be_temporary, unusable
from hdm_jax.data.options import GREY
from hdm_jax.errors import InputError, spell

SIGNATURE = re.compile(rb"II[*+]\0|MM\0[*+]")
BIG_ENDIAN_BIGTIFF = b"MM\0+"  # which Pillow takes for an ordinary TIFF
MAX_PAGES = 1_000_000
THUMBNAIL_OR_MASK = 0b101  # bits of a page's subfile type
UNSIGNED, PLANAR, PREMULTIPLIED = 1, 2, 1  # values of three different tags


class Premultiplied(np.ndarray):
    """Marks an image whose colours are already multiplied by its last band, which is alpha."""


@dataclasses.dataclass(frozen=True)
class Page:
    """The page of a file whose directory lies at `offset`."""

    open_file: Callable[[], contextlib.AbstractContextManager[IO[bytes]]]
    offset: int

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        """Opens the file as if it began with this page, which spares a walk along the chain."""
        with self.open_file() as file:
            header = file.read(16)
            order, width = _pointer_format(header)
            yield _Patched(file, header[:width] + self.offset.to_bytes(width, order))


def page_offsets(file: Any, size: int, name: str) -> list[int]:
    """Finds where each full page lies. A damaged page is listed too, to be found bad."""
    header = file.read(16)
    if len(header) < 16 or not SIGNATURE.match(header):
        return []
    offsets, seen = list[int](), set[int]()
    with _damage_suppressed(), _open(_Patched(file, b""), size) as opened:
        for index in itertools.count():
            page = None
            with _damage_suppressed():
                try:
                    page = opened.pages.get(index, cache=False)
                except IndexError:
                    break
            if page is not None and page.offset in seen:  # The chain leads back.
                return offsets
            if index == MAX_PAGES:
                raise unusable(f"{name} is past the limit of {MAX_PAGES:,} pages. Split it.")
            seen.add(size if page is None else page.offset)
            if page is None or not page.subfiletype & THUMBNAIL_OR_MASK:
                offsets.append(size if page is None else page.offset)
        # tifffile stops where the chain breaks, which would lose images in silence.
        order, width = _pointer_format(header)
        file.seek(opened.pages.next_page_offset)
        link = file.read(width)
        goes_on = len(link) == width and int.from_bytes(link, order) not in {0, *seen}
        if goes_on and offsets[-1:] != [size]:
            offsets.append(size)
    return offsets


def channel_groups(file: Any, size: int, name: str, offsets: list[int]) -> list[tuple[int, ...]]:
    """Joins the pages that OME, ImageJ or tifffile declare to be the channels of one image."""
    groups, fault = {offset: (offset,) for offset in offsets}, ""
    with _damage_suppressed(), _quiet(), _open(_Unlinked(file, b""), size, name) as opened:
        has_axes = opened.is_ome or opened.is_imagej or "axes" in opened.pages.first.description
        for series in opened.series if has_axes else ():
            axes, shape = series.axes, series.shape
            count = math.prod(shape) // series.keyframe.size
            if series.is_truncated:  # as ImageJ saves a stack of over 4 GB
                fault = f"lists only the first of its {count:,} planes. Save it as OME-TIFF"
                break
            depth = next(d for d in range(len(shape) + 1) if math.prod(shape[:d]) == count)
            # A page with several samples is a whole colour picture already.
            if "C" not in axes[:depth] or series.keyframe.samplesperpixel > 1:
                continue
            if len(series.pages) == count and series.kind == "ome":
                planes = [0 if page is None else page.offset for page in series.pages]
            else:
                planes = offsets[offsets.index(series.keyframe.offset) :][:count]
                planes += [0] * (count - len(planes))
            table = np.moveaxis(np.reshape(planes, shape[:depth]), axes.index("C"), -1)
            for group in filter(any, table.reshape(-1, table.shape[-1]).tolist()):
                if not all(group):
                    fault = "lacks channels that it declares. Save each image whole in one file"
                groups |= dict.fromkeys(group, tuple(group))
    if fault and offsets[-1] == size:
        fault = "is truncated. Copy it again"
    if fault:
        way_out = spell("data.axes", GREY)
        raise unusable(f"{name} {fault}, or set {way_out} to read the pages that it has.")
    return list(dict.fromkeys(groups[offset] for offset in offsets))


def read_channels(pages: Iterable[Page]) -> np.ndarray:
    """Reads pages as the channels of one image. A palette would only tint them for display."""
    planes = []
    try:
        for page in pages:
            with page.open() as file:
                planes.append(read_bands(file, as_stored=True))
        return np.concatenate(planes, axis=2).view(ChannelsLast)
    except Exception as error:  # Decoders raise many types for damaged files.
        raise bad_image("is truncated or damaged", error) from None


def has_page(file: Any) -> bool:
    """Tells whether it is a TIFF whose first directory lies inside it."""
    size, _ = file.seek(0, io.SEEK_END), file.seek(0)
    header = file.read(16)
    if len(header) < 16 or not SIGNATURE.match(header):
        return False
    order, width = _pointer_format(header)
    return 0 < int.from_bytes(header[width : 2 * width], order) < size


def suits_pillow(picture: Any, channels: int | None) -> bool:
    """Tells whether Pillow gives the true values of all the bands that are wanted."""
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


def read_bands(file: Any, as_stored: bool = False) -> np.ndarray:
    """Reads the first page as (height, width, bands), in the type that it is stored in."""
    with _open(file) as opened:
        page = opened.pages.first
        planes, depth, height, width, samples = page.shaped
        if excess := past_limits((depth * height, width, planes * samples)):
            raise BadImageError(f"it is {excess}")
        if not as_stored and page.photometric.name in (
            "MINISWHITE",
            "PALETTE",
            "SEPARATED",
            "CIELAB",
        ):
            raise BadImageError(f"it is {page.photometric.name}; save it as grey, RGB or bands")
        values = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    values = values.transpose(1, 2, 0, 3).reshape(height, width, -1)
    return values.view(Premultiplied) if page.extrasamples == (PREMULTIPLIED,) else values


def needs_white_added(image: Any, channels: int | None) -> bool:
    """Tells whether an image is premultiplied and not opaque, and is wanted without its alpha."""
    if not isinstance(image, Premultiplied) or channels not in (1, 3):
        return False
    return bool(image[..., -1].min() < (usual_range(image.dtype) or UNIT)[1])


def fill_value(file: Any) -> float | None:
    """Reads the value that GDAL's tag gives to missing cells, if the file is a TIFF with one."""
    if SIGNATURE.match(file.read(4)):
        with _damage_suppressed(), _open(file) as opened:
            return float(opened.pages.first.tags["GDAL_NODATA"].value)
    return None


def _open(file: Any, size: int | None = None, name: str = "image.tif") -> Any:
    import tifffile

    file.seek(0)
    # For these makes of file, tifffile would load or invent all the pages at once.
    plain = {"is_lsm": False, "is_ndpi": False, "is_scanimage": False}
    return tifffile.TiffFile(file, name=name, size=size, **plain)  # type: ignore[arg-type]


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Holds back tifffile's warning that it would fill planes in other files with zeros."""
    logger, is_shown = logging.getLogger("tifffile"), lambda _: False
    logger.addFilter(is_shown)
    try:
        yield
    finally:
        logger.removeFilter(is_shown)


@contextlib.contextmanager
def _damage_suppressed() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A damaged directory can raise nearly anything.
        if isinstance(error, InputError | ImportError) or may_be_temporary(error):
            raise


def _pointer_format(header: bytes) -> tuple[Any, int]:
    """Returns the byte order and the width of a pointer, which is also where the first one lies."""
    return "little" if header[:2] == b"II" else "big", 8 if b"+" in header[2:4] else 4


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


class _Unlinked(_Patched):
    """A file that seems not to be on disk, so that tifffile opens no other file that it names."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation
