"""TIFF files through tifffile, which knows the stacks, bands and depths that Pillow does not."""

import contextlib
import dataclasses
import math
import struct
from collections.abc import Callable
from typing import IO, Any

import numpy as np
from PIL import Image

from hdm_jax.data.pictures.errors import BadImageError, blaming_the_image
from hdm_jax.data.pictures.ranges import UNIT, opacity, unscaled
from hdm_jax.data.pictures.raster import Raster, as_picture, upright_values
from hdm_jax.data.pictures.shapes import GREY, Wanted, check_limits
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
    """Lists the images of a TIFF, less its thumbnails. Declared channels make one image."""
    with open_file() as stream, _opened(stream) as file:
        if len(file.pages) > MAX_PAGES:
            raise InputError(f"{name} is past the limit of {MAX_PAGES:,} pages. Split it.")
        try:
            with blaming_the_image():
                if file.pages and _is_cut(file):
                    raise BadImageError("it is truncated or damaged")
                numbers = {
                    page.offset: number
                    for number, page in enumerate(file.pages)
                    if not (number and (page.is_reduced or page.is_mask))
                }
                groups = {} if axes == GREY else _channel_groups(file, name)
        except BadImageError as error:  # Nothing says how many images are lost with it.
            raise InputError(f"Cannot read {name}: {error}. Copy it again.") from None
    images = dict.fromkeys(groups.get(offset, (offset,)) for offset in numbers)
    return [Page(open_file, numbers[offsets[0]], offsets) for offsets in images]


def _is_cut(file: Any) -> bool:
    """Finds what tifffile only logs: lost pages, or a lost tag that may have declared the axes."""
    first, handle = file.pages.first, file.filehandle
    handle.seek(first.offset)
    (tags,) = struct.unpack(file.tiff.tagnoformat, handle.read(file.tiff.tagnosize))
    lacks_axes = len(first.tags) < tags and len(file.pages) > 1 and not first.description
    handle.seek(file.pages.next_page_offset)
    return lacks_axes or any(handle.read(file.tiff.offsetsize))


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
    """The header of one image of an open TIFF, by default its first. `shape` omits alpha."""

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
        sides = header.imagelength, header.imagewidth
        bands = len(self.planes) * header.samplesperpixel - self.has_alpha
        bands = 3 if header.photometric > RGB and len(self.planes) == 1 else bands
        self.shape = (*(sides[::-1] if self.orientation in (5, 6, 7, 8) else sides), bands)
        check_limits(*self.shape)
        if header.imagedepth > 1:
            raise BadImageError("it is a volume in one page; save its slices as pages")

    def load(self, wanted: Wanted | None = None) -> Image.Image | Raster:
        """Decodes it upright: a picture of 8 bits for Pillow, and anything else as it is stored."""
        header, kind = self.header, self.header.photometric
        if len(self.planes) > 1:  # A palette would only tint these for display.
            return Raster(np.dstack([self._values(plane) for plane in self.planes]))
        if kind > PALETTE or header.bitspersample < 8 or (kind == PALETTE and self.has_alpha):
            if header.bitspersample > 8:
                raise BadImageError("it has more than 8 bits and is not grey or RGB; convert it")
            picture: Image.Image = Image.open(self.stream, formats=["TIFF"])
            picture.seek(self.number)
            return picture
        bands, profile = self._values(header), header.tags.valueof("InterColorProfile")
        if kind == PALETTE:  # Some programs write its 16-bit entries with 8 bits.
            shift = 8 if header.colormap.max() > 255 else 0
            bands = (header.colormap.T >> shift).astype(np.uint8)[bands[..., 0]]
        if kind == WHITE_IS_ZERO and bands.dtype.kind == "u":
            bands[..., 0] = ~bands[..., 0]
        if header.extrasamples[-1:] == (PREMULTIPLIED_ALPHA,):  # as Photoshop writes it
            alpha = opacity(bands[..., -1:], UNIT)
            bands[..., :-1] = unscaled(bands[..., :-1] / (alpha + (alpha == 0)), UNIT, bands.dtype)
        if kind == RGB and not self.has_alpha and wanted and wanted[2] in (1, 3):
            bands = bands[..., :3]  # Further bands are not colour.
        nodata = header.tags.valueof("GDAL_NODATA")
        if bands.dtype != np.uint8 or bands.shape[2] - self.has_alpha not in (1, 3) or nodata:
            return Raster(bands, self.has_alpha, profile, float(nodata) if nodata else None)
        picture = as_picture(bands)
        picture.info["icc_profile"] = profile
        return picture

    def _values(self, plane: Any) -> np.ndarray:
        ends = map(sum, zip(plane.dataoffsets, plane.databytecounts, strict=False))
        if max(ends) > plane.parent.filehandle.size:  # Some codecs would fill in the rest.
            raise BadImageError("it is truncated or damaged")
        values = plane.asarray(squeeze=False, maxworkers=1)[:, 0].transpose(1, 2, 0, 3)
        return upright_values(values.reshape(*values.shape[:2], -1), self.orientation)


def _opened(stream: IO[bytes]) -> Any:
    import tifffile

    stream.seek(0)
    # tifffile would otherwise open any other file that this one names.
    return tifffile.TiffFile(stream, name="image.tif", _multifile=False)
