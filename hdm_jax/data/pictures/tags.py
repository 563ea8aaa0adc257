"""What a picture file says about its pixels, as the tags that TIFF and EXIF share."""

import contextlib
import re
import struct
from collections.abc import Mapping
from typing import Any

from PIL import Image
from PIL.ExifTags import IFD, Base

from hdm_jax.data.pictures.raster import exif_of, orientation_of
from hdm_jax.data.pictures.tiff import TiffImage

Tags = dict[int, Any]  # The directories of the camera and of GPS are nested.

RESOLUTION = Base.XResolution, Base.YResolution
INCH = 2
GEOTIFF = {33550, 33922, 34264, 34735, 34736, 34737}
# The other tags lay out the stored pixels, or hold thumbnails and layers that an edit outdates.
_KEPT = {
    *(Base.DocumentName, Base.PageName, Base.PageNumber, Base.ImageDescription, Base.Rating),
    *(Base.Artist, Base.Copyright, Base.DateTime, Base.Make, Base.Model, Base.Software),
    *(Base.XPTitle, Base.XPComment, Base.XPAuthor, Base.XPKeywords, Base.XPSubject),
    *(Base.HostComputer, Base.XMLPacket, Base.IPTCNAA, Base.ResolutionUnit, *RESOLUTION),
    *(*GEOTIFF, 42112, 42113),  # and GDAL's metadata and missing value
}
_PHOTOSHOP_IPTC = 0x0404


def tags_of(image: Image.Image | TiffImage) -> Tags:
    """Reads the EXIF, XMP, IPTC and resolution of an image, as they apply once it is upright."""
    if isinstance(image, TiffImage):
        header, exif = image.header, Image.Exif()
        exif.endian, exif.bigtiff = header.parent.byteorder, header.parent.is_bigtiff
        exif.load_from_fp(image.stream, header.offset)
        tags, orientation = _described(exif), image.orientation
        if header.is_shaped:  # This description only gives the shape of the stored array.
            del tags[Base.ImageDescription]
    else:
        tags, orientation = _described(exif_of(image)), orientation_of(image)
        tags |= _beside_exif(image.info)
    if orientation >= 5 and all(tag in tags for tag in RESOLUTION):
        tags |= dict(zip(RESOLUTION, [tags[tag] for tag in RESOLUTION[::-1]], strict=True))
    if isinstance(xmp := tags.get(Base.XMLPacket), bytes):
        tags[Base.XMLPacket] = re.sub(rb"""(tiff:Orientation(?:=["']|>))\d""", rb"\g<1>1", xmp)
    return tags


def resized(tags: Tags, height: int, width: int) -> Tags:
    """Updates the size that a camera recorded."""
    camera = tags.get(IFD.Exif, {})
    if Base.ExifImageWidth not in camera:
        return tags
    return tags | {IFD.Exif: camera | {Base.ExifImageWidth: width, Base.ExifImageHeight: height}}


def is_calibrated(tags: Tags) -> bool:
    """Tells whether a map or a microscope's file states where its pixels are, or how large."""
    description = tags.get(Base.ImageDescription, "")
    text = description if isinstance(description, bytes) else str(description).encode()
    return bool(GEOTIFF & tags.keys() or re.search(rb"(?s)^ImageJ=.*\nunit=|<OME\b", text))


def as_exif(tags: Mapping[int, Any]) -> Image.Exif:
    exif = Image.Exif()
    exif.endian = "<"
    exif.update(tags)
    return exif


def _described(exif: Image.Exif) -> Tags:
    tags = _writable({tag: exif[tag] for tag in _KEPT if tag in exif})
    for directory in (IFD.Exif, IFD.GPSInfo):
        if directory in exif:
            inner = exif.get_ifd(directory).copy()
            if IFD.Interop in inner:  # where a camera says that it used Adobe RGB
                inner[IFD.Interop] = exif.get_ifd(IFD.Interop)
            tags[directory] = _writable(inner, directory)
    return tags


def _beside_exif(info: Mapping[Any, Any]) -> Tags:
    tags: Tags = {
        Base.XMLPacket: info.get("xmp"),
        Base.IPTCNAA: info.get("photoshop", {}).get(_PHOTOSHOP_IPTC),
    }
    if all(dpi := info.get("dpi", (0, 0))):
        tags |= {**dict(zip(RESOLUTION, map(float, dpi), strict=True)), Base.ResolutionUnit: INCH}
    return _writable({tag: value for tag, value in tags.items() if value})


def _writable(tags: Tags, directory: int | None = None) -> Tags:
    """Leaves out any tag that is too damaged to be written again."""
    kept: Tags = {}
    for tag, value in tags.items():
        # Pillow reads text as Latin-1, and would write a question mark for a sign such as ©.
        is_text = isinstance(value, str) and not value.isascii()
        entry = {tag: value.encode("latin-1") if is_text else value}
        with contextlib.suppress(
            TypeError, ValueError, AttributeError, OverflowError, struct.error
        ):
            as_exif({directory: entry} if directory else entry).tobytes()
            kept |= entry
    return kept
