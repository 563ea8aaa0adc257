"""What a picture file holds beside its pixels, and the PNG or TIFF that holds all of it again."""

import io
import re
import struct
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image, PngImagePlugin
from PIL.ExifTags import IFD, Base

from hdm_jax.data.pictures import tiff
from hdm_jax.data.pictures.errors import BadImageError
from hdm_jax.data.pictures.raster import Raster, as_picture, exif_of, orientation_of

GEOTIFF = {33550, 33922, 34264, 34735, 34736, 34737}
# The other tags lay out the stored pixels, or hold thumbnails and layers that an edit outdates.
_KEPT = {
    *(Base.DocumentName, Base.PageName, Base.PageNumber, Base.ImageDescription, Base.Rating),
    *(Base.Artist, Base.Copyright, Base.DateTime, Base.Make, Base.Model, Base.Software),
    *(Base.XPTitle, Base.XPComment, Base.XPAuthor, Base.XPKeywords, Base.XPSubject),
    *(Base.XMLPacket, Base.IPTCNAA, Base.ResolutionUnit, Base.XResolution, Base.YResolution),
    *(Base.HostComputer, *GEOTIFF, 42112, 42113),  # and GDAL's metadata and missing value
}
_DIRECTORIES = IFD.Exif, IFD.GPSInfo, IFD.Interop
_TURNED: dict[int, int] = {Base.XResolution: Base.YResolution, Base.YResolution: Base.XResolution}
_OLD_SIZE = Base.ExifImageWidth, Base.ExifImageHeight
_PHOTOSHOP_IPTC, _DEFLATE = 0x0404, 8
_UNSPECIFIED = 2  # among the primaries that a HEIC file may name; 1 is sRGB's
_PNG_HEADER = 33  # bytes of the signature and the first chunk
_PNG_COLOUR_CHUNKS = (b"cHRM", b"cICP", b"gAMA", b"sRGB")


def tags_of(image: Image.Image | tiff.TiffImage) -> dict[int, Any]:
    """Reads the EXIF, XMP and IPTC of an image, as they apply once it is upright."""
    if isinstance(image, tiff.TiffImage):
        exif, header, turn = Image.Exif(), image.header, image.orientation
        exif.endian, exif.bigtiff = header.parent.byteorder, header.parent.is_bigtiff
        exif.load_from_fp(image.stream, header.offset)
        if header.is_shaped:  # This description only gives the shape of the stored array.
            del exif[Base.ImageDescription]
    else:
        exif, turn = exif_of(image), orientation_of(image)
        iptc = image.info.get("photoshop", {}).get(_PHOTOSHOP_IPTC)
        beside = {Base.XMLPacket: image.info.get("xmp"), Base.IPTCNAA: iptc}
        exif.update({tag: value for tag, value in beside.items() if value})

    def copied(tag: int, value: Any) -> Any:
        if tag in _DIRECTORIES:
            return {t: copied(t, v) for t, v in exif.get_ifd(tag).items() if t not in _OLD_SIZE}
        if tag == Base.XMLPacket and isinstance(value, bytes):
            return re.sub(rb"""(tiff:Orientation(?:=["']|>))\d""", rb"\g<1>1", value)
        # Pillow reads text as Latin-1, and would write a question mark for a sign such as ©.
        return value.encode("latin-1") if isinstance(value, str) and not value.isascii() else value

    try:
        tags = {tag: copied(tag, exif[tag]) for tag in (*_KEPT, *_DIRECTORIES[:2]) if tag in exif}
        _exif(tags).tobytes()
    except (TypeError, ValueError, AttributeError, OverflowError, struct.error):
        raise BadImageError("its EXIF is damaged; export it anew from a photo editor") from None
    return {_TURNED.get(tag, tag): value for tag, value in tags.items()} if turn >= 5 else tags


def is_calibrated(tags: dict[int, Any]) -> bool:
    """Tells whether a map or a microscope's file states where its pixels are, or how large."""
    description = repr(tags.get(Base.ImageDescription))
    return bool(GEOTIFF & tags.keys() or re.search(r"ImageJ=.*\\nunit=|<OME\b", description))


def png_options(picture: Any, data: bytes) -> dict[str, Any]:
    """Gathers all that a picture says of itself, as Pillow's options for saving a PNG."""
    # This comes first, since it also finds the tags that lie after a PNG's pixels.
    text = {"Comment": picture.info.get("comment"), **getattr(picture, "text", {})}
    tags, info = tags_of(picture), PngImagePlugin.PngInfo()
    text["XML:com.adobe.xmp"] = PngImagePlugin.iTXt(tags.pop(Base.XMLPacket, b"").decode(), "", "")
    for key, value in text.items():
        if value and key != "Raw profile type exif":
            info.add_text(key, value)
    chunks = PngImagePlugin.ChunkStream(io.BytesIO(data[8:]))
    while picture.format == "PNG" and (chunk := chunks.read())[0] != b"IDAT":
        body = chunks.fp.read(chunk[2] + 4)[:-4]  # type: ignore[union-attr]
        if chunk[0] in _PNG_COLOUR_CHUNKS:
            info.add(chunk[0], body)
    if (codes := picture.info.get("nclx_profile")) and codes["color_primaries"] > _UNSPECIFIED:
        info.add(
            b"cICP", bytes([codes["color_primaries"], codes["transfer_characteristics"], 0, 1])
        )
    dpi, loop = picture.info.get("dpi"), picture.info.get("loop", 1)
    dpi = dpi[::-1] if dpi and orientation_of(picture) >= 5 else dpi
    return {"pnginfo": info, "exif": _exif(tags) if tags else None, "dpi": dpi, "loop": loop}


def as_png(frames: Sequence[Raster], **options: Any) -> bytes:
    file, options = io.BytesIO(), options | {"icc_profile": frames[0].profile}
    if frames[0].bands.dtype == np.uint8:
        first, *rest = (as_picture(frame.bands) for frame in frames)
        first.save(file, "PNG", save_all=bool(rest), append_images=rest, **options)
        return file.getvalue()
    import imagecodecs

    # Pillow cannot write 16-bit colour, so it writes only the chunks that describe it.
    Image.new("L", (1, 1)).save(file, "PNG", **options)
    chunks = file.getvalue()[_PNG_HEADER : file.getvalue().rindex(b"IDAT") - 4]
    png = imagecodecs.png_encode(np.ascontiguousarray(frames[0].bands))
    return bytes(png[:_PNG_HEADER] + chunks + png[_PNG_HEADER:])


def as_tiff(frames: Sequence[Raster], tags: Sequence[dict[int, Any]]) -> bytes:
    """Lays out the pages here, since tifffile writes no EXIF and Pillow no deep colour."""
    file, link = bytearray(b"II*\0\0\0\0\0"), 4
    for frame, kept in zip(frames, tags, strict=True):
        bands, own = frame.bands, frame.values.shape[2]
        data = zlib.compress(bands.astype(bands.dtype.newbyteorder("<")).tobytes(), 1)
        layout = {
            Base.ImageLength: bands.shape[0],
            Base.ImageWidth: bands.shape[1],
            Base.SamplesPerPixel: bands.shape[2],
            Base.BitsPerSample: (8 * bands.itemsize,) * bands.shape[2],
            Base.SampleFormat: ("uif".index(bands.dtype.kind) + 1,) * bands.shape[2],
            Base.PhotometricInterpretation: tiff.RGB if own == 3 else tiff.BLACK_IS_ZERO,
            Base.ExtraSamples: (0,) * (0 if own == 3 else own - 1)
            + (tiff.ALPHA,) * frame.has_alpha,
            Base.InterColorProfile: frame.profile,
            Base.Compression: _DEFLATE,
            Base.RowsPerStrip: bands.shape[0],
            Base.StripByteCounts: len(data),
        }
        # Pillow counts the strip's offset from the end of the directory.
        page = (
            kept | {tag: value for tag, value in layout.items() if value} | {Base.StripOffsets: 0}
        )
        struct.pack_into("<I", file, link, len(file))
        link = len(file) + 2 + 12 * len(page)
        file += _exif(page).tobytes(len(file))[len(b"Exif\0\0") + 8 :] + data
        file += bytes(len(file) % 2)
    return bytes(file)


def _exif(tags: dict[int, Any]) -> Image.Exif:
    exif = Image.Exif()
    exif.endian = "<"
    exif.update(tags)
    return exif
