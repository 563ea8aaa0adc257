"""TIFF files through tifffile, which knows the stacks, bands and depths that Pillow does not."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
from PIL import Image

from hdm_jax.data.pictures.errors import BadImageError, blaming_the_image
from hdm_jax.data.pictures.ranges import UNIT, usual_range
from hdm_jax.data.pictures.raster import Raster, upright_values
from hdm_jax.data.pictures.shapes import GREY, Shape, Wanted, check_limits
from hdm_jax.errors import InputError, spell

OpenFile = Callable[[], contextlib.AbstractContextManager[IO[bytes]]]

SIGNATURES = (b"II*\0", b"II+\0", b"MM\0*", b"MM\0+")
MAX_PAGES = 1_000_000
# Values of the tags PhotometricInterpretation and ExtraSamples.
WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE = range(4)
PREMULTIPLIED_ALPHA, ALPHA = 1, 2


@dataclasses.dataclass(frozen=True)
class Page:
    """One image of a stack: its `number` among the pages, and where the planes of it lie."""

    open_file: OpenFile
    number: int
    offsets: tuple[int, ...]


def pages(open_file: OpenFile, name: str, axes: str | None = None) -> list[Page]:
    """Lists the images of a TIFF. Planes that it declares to be channels make one image."""
    with open_file() as stream, _opened(stream) as file:
        if not file.pages:
            return []
        try:
            with blaming_the_image():
                numbers = _page_numbers(file, name)
                groups = {} if axes == GREY else _channel_groups(file, name)
        except BadImageError as error:  # Nothing says how many images are lost with it.
            raise InputError(f"Cannot read {name}: {error}. Copy it again.") from None
    images = dict.fromkeys(groups.get(offset, (offset,)) for offset in numbers)
    return [Page(open_file, numbers[offsets[0]], offsets) for offsets in images]


def _page_numbers(file: Any, name: str) -> dict[int, int]:
    """Maps the offset of each page to its number, leaving out thumbnails and masks."""
    numbers = {}
    for number, page in enumerate(file.pages):
        if number == MAX_PAGES:
            raise InputError(f"{name} is past the limit of {MAX_PAGES:,} pages. Split it.")
        if not (number and (page.is_reduced or page.is_mask)):
            numbers[page.offset] = number

    def field(offset: int, size: int) -> int:
        file.filehandle.seek(offset)
        order: Any = "little" if file.byteorder == "<" else "big"
        return int.from_bytes(file.filehandle.read(size), order)

    # Where a file is cut, tifffile passes over the later pages, or the tag that declares the axes.
    first = file.pages.first
    lacks_tags = len(first.tags) < field(first.offset, file.tiff.tagnosize)
    goes_on = field(file.pages.next_page_offset, file.tiff.offsetsize)
    if goes_on or (lacks_tags and number and not first.description):
        raise BadImageError("it is truncated or damaged")
    return numbers


def _channel_groups(file: Any, name: str) -> dict[int, tuple[int, ...]]:
    """Maps the offset of each plane that is a channel to those of its whole image."""
    groups: dict[int, tuple[int, ...]] = {}
    for series in file.series:
        is_part = file.is_ome and series.kind != "ome"
        if is_part or series.is_truncated or any(plane is None for plane in series):
            raise InputError(
                f"{name} does not list all the planes that it declares. Save it whole as one "
                f"OME-TIFF, or set {spell('data.axes', GREY)} to read each page that it has."
            )
        shape = series.shape
        depth = next(d for d in range(len(shape) + 1) if math.prod(shape[:d]) == len(series))
        # A page with several samples is a whole colour picture already.
        if "C" in series.axes[:depth] and series.keyframe.samplesperpixel == 1:
            offsets = np.reshape([plane.offset for plane in series], shape[:depth])
            offsets = np.moveaxis(offsets, series.axes.index("C"), -1)
            for group in offsets.reshape(-1, offsets.shape[-1]).tolist():
                groups |= dict.fromkeys(group, tuple(group))
    return groups


class TiffImage:
    """The header of one image of an open TIFF, by default its first."""

    def __init__(self, stream: IO[bytes], page: Page | None = None) -> None:
        import tifffile

        file = _opened(stream)
        self.stream, self.number = stream, page.number if page else 0
        self.planes = [] if page else [file.pages.first]
        for offset in page.offsets if page else ():  # This spares a walk along the chain of pages.
            file.filehandle.seek(offset)
            self.planes.append(tifffile.TiffPage(file, self.number))
        self.header = header = self.planes[0]
        self.orientation = header.tags.valueof("Orientation", 1)
        self.has_alpha = header.extrasamples[-1:] in ((PREMULTIPLIED_ALPHA,), (ALPHA,))
        self.is_deep = header.bitspersample not in range(9) and header.photometric > PALETTE
        check_limits(header.imagedepth * header.imagelength, header.imagewidth, self.shape[2])
        if any(sum(part) > file.filehandle.size for part in self._segments()):
            raise BadImageError("it is truncated or damaged")

    @property
    def shape(self) -> Shape:
        """The shape as displayed, without alpha."""
        height, width = self.header.imagelength, self.header.imagewidth
        bands = len(self.planes) * self.header.samplesperpixel - self.has_alpha
        is_colour = self.header.photometric > RGB and len(self.planes) == 1
        sides = (width, height) if self.orientation in (5, 6, 7, 8) else (height, width)
        return *sides, 3 if is_colour else bands

    def load(self, wanted: Wanted | None = None) -> Image.Image | Raster:
        """Decodes it upright: a picture of 8 bits for Pillow, and anything else as it is stored."""
        header, kind = self.header, self.header.photometric
        if len(self.planes) > 1:  # A palette would only tint these for display.
            return Raster(np.dstack([self._values(plane) for plane in self.planes]))
        if header.imagedepth > 1:
            raise BadImageError("it is a volume in one page; save its slices as pages")
        if kind > PALETTE or header.bitspersample < 8 or (kind == PALETTE and self.has_alpha):
            picture: Image.Image = Image.open(self.stream, formats=["TIFF"])
            picture.seek(self.number)
            return picture
        values = self._values(header)
        if kind == PALETTE:  # Some programs write its 16-bit entries with 8 bits.
            shift = 8 if header.colormap.max() > 255 else 0
            values = (header.colormap.T >> shift).astype(np.uint8)[values[..., 0]]
        values, alpha = (values[..., :-1], values[..., -1:]) if self.has_alpha else (values, None)
        if kind == WHITE_IS_ZERO and values.dtype.kind == "u":
            values = ~values
        if kind == RGB and wanted and wanted[2] in (1, 3):  # Further bands are not colour.
            values = values[..., :3]
        if alpha is not None and header.extrasamples[-1] == PREMULTIPLIED_ALPHA:
            values = _unmultiplied(values, alpha)
        raster = Raster(values, alpha, header.tags.valueof("InterColorProfile"))
        if "GDAL_NODATA" in header.tags:
            return dataclasses.replace(raster, nodata=float(header.tags["GDAL_NODATA"].value))
        if values.shape[2] not in (1, 3):
            return raster
        if values.dtype != np.uint8:
            return Raster.of_picture(raster.bands, raster.profile)
        picture = Image.fromarray(raster.bands if raster.bands.shape[2] > 1 else values[..., 0])
        picture.info["icc_profile"] = raster.profile
        return picture

    def _values(self, plane: Any) -> np.ndarray:
        values = plane.asarray(squeeze=False, maxworkers=1)[:, 0].transpose(1, 2, 0, 3)
        return upright_values(values.reshape(*values.shape[:2], -1), self.orientation)

    def _segments(self) -> Iterator[tuple[int, int]]:
        for plane in self.planes:
            yield from zip(plane.dataoffsets, plane.databytecounts, strict=False)


def _unmultiplied(values: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    opaque = (usual_range(alpha.dtype) or UNIT)[1]
    colours = values * (opaque / np.where(alpha > 0, alpha, opaque))
    is_whole = values.dtype.kind != "f"
    return (colours.round().clip(0, opaque) if is_whole else colours).astype(values.dtype)


def _opened(stream: IO[bytes]) -> Any:
    import tifffile

    with blaming_the_image():
        stream.seek(0)
        # tifffile would otherwise open any other file that this one names.
        return tifffile.TiffFile(stream, name="image.tif", _multifile=False)
