"""Every image of a file as it is stored, and the PNG or TIFF that holds all of it again."""

import dataclasses
import io
import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image, PngImagePlugin
from PIL.ExifTags import Base

from hdm_jax.data.pictures import tiff
from hdm_jax.data.pictures.errors import BadImageError
from hdm_jax.data.pictures.formats import Opened, as_raster, loaded, opened
from hdm_jax.data.pictures.raster import Raster, upright
from hdm_jax.data.pictures.reading import stored_images
from hdm_jax.data.pictures.shapes import CHANNELS_FIRST, CHANNELS_LAST, GREY, Wanted
from hdm_jax.data.pictures.tags import INCH, RESOLUTION, Tags, as_exif, tags_of

_DEFLATE, _INKS = 8, 5  # values of the tags Compression and PhotometricInterpretation
_PNG_HEADER = 33  # bytes of the signature and the first chunk
_PNG_COLOUR_CHUNKS = (b"cHRM", b"cICP", b"gAMA", b"sRGB")


@dataclasses.dataclass(frozen=True)
class Frame:
    """One image of a file: a still picture, a page, or a frame that lasts for some milliseconds."""

    raster: Raster
    tags: Tags
    is_cmyk: bool = False
    duration: float = 0


@dataclasses.dataclass(frozen=True)
class Container:
    """The format in which frames are saved, with what a PNG or a .npy says beyond tags."""

    suffix: str
    chunks: dict[bytes, bytes] = dataclasses.field(default_factory=dict)
    text: dict[str, Any] = dataclasses.field(default_factory=dict)
    loop: int = 1
    axes: str = CHANNELS_LAST


def read_frames(file: Path, wanted: Wanted) -> tuple[list[Frame], Container]:
    """Reads all that a file holds, and chooses a format that loses none of it."""
    frames = []
    for stored in stored_images(file):
        if isinstance(stored, tiff.Page) and len(stored.offsets) > 1:
            raise BadImageError("its pages are channels, which an edit cannot write; save a .npy")
        with opened(stored, wanted) as image:
            frames.append(_frame(image))
    with opened(file, wanted) as image:
        if isinstance(image, np.ndarray):
            shape = np.load(file, mmap_mode="r").shape
            axes = {image.shape[:2]: GREY, image.shape: CHANNELS_LAST}.get(shape, CHANNELS_FIRST)
            return frames, Container(".npy", axes=axes)
        if isinstance(image, tiff.TiffImage):
            return frames, Container(".tif")
        if _loses_bits(image, file) and frames[0].raster.values.dtype == np.uint8:
            raise BadImageError("an edit would keep only 8 of its bits; export it as a 16-bit TIFF")
        is_timed = image.format in ("GIF", "PNG") or any(frame.duration for frame in frames)
        is_png = frames[0].raster.values.dtype in (np.uint8, np.uint16) and not frames[0].is_cmyk
        if not is_png or (len(frames) > 1 and not is_timed):
            return frames, Container(".tif")
        chunks, text = _colour_chunks(image, file.read_bytes()), _text(image)
        # Reading a PNG's text has also found any tags that lie after its pixels.
        frames[0] = dataclasses.replace(frames[0], tags=tags_of(image) | frames[0].tags)
        return frames, Container(".png", chunks, text, image.info.get("loop", 1))


def write_frames(file: IO[bytes], frames: Sequence[Frame], container: Container) -> None:
    if container.suffix == ".npy":
        bands = frames[0].raster.bands
        bands = bands.transpose(2, 0, 1) if container.axes == CHANNELS_FIRST else bands
        np.save(file, bands[..., 0] if container.axes == GREY and bands.shape[2] == 1 else bands)
    elif container.suffix == ".tif":
        file.write(_tiff(frames))
    else:
        file.write(_png(frames, container))


def _frame(image: Opened) -> Frame:
    if isinstance(image, np.ndarray):
        return Frame(Raster(image), {})
    tags, decoded = tags_of(image), loaded(image)
    if isinstance(decoded, Raster):
        return Frame(decoded, tags)
    if decoded.mode == "LAB" or (isinstance(image, tiff.TiffImage) and image.is_deep):
        raise BadImageError("an edit cannot write Lab or 16-bit CMYK; convert it to RGB")
    if decoded.mode == "CMYK":
        inks = Raster(np.asarray(upright(decoded)), profile=decoded.info.get("icc_profile"))
        return Frame(inks, tags, is_cmyk=True)
    return Frame(as_raster(decoded), tags, duration=decoded.info.get("duration") or 0)


def _loses_bits(picture: Image.Image, file: Path) -> bool:
    """Tells whether a file has more than the 8 bits to which Pillow may have cut it."""
    if picture.format in ("AVIF", "JPEG2000"):
        import imagecodecs

        decode = imagecodecs.avif_decode if picture.format == "AVIF" else imagecodecs.jpeg2k_decode
        return bool(decode(file.read_bytes()).itemsize > 1)
    tiles: Any = getattr(picture, "tile", None)
    if picture.format == "PPM":
        return isinstance(tiles[0].args, tuple) and tiles[0].args[1] > 255
    if picture.format == "PNG":
        return bool(tiles[0].args.endswith(";16B"))
    return bool(picture.info.get("bit_depth", 8) > 8)


def _colour_chunks(picture: Image.Image, data: bytes) -> dict[bytes, bytes]:
    """Finds what a file says of its colours other than by a profile, in the terms of PNG."""
    if picture.format == "PNG":
        return {kind: chunk for kind, chunk in _chunks(data) if kind in _PNG_COLOUR_CHUNKS}
    is_coded = picture.format in ("AVIF", "HEIF") and not picture.info.get("icc_profile")
    codes = re.search(rb"colrnclx\0([\x04-\x16])\0(.)", data, re.DOTALL) if is_coded else None
    return {b"cICP": codes[1] + codes[2] + b"\0\1"} if codes else {}  # Lower primaries are sRGB's.


def _text(picture: Image.Image) -> dict[str, Any]:
    text = {"Comment": picture.info.get("comment"), **getattr(picture, "text", {})}
    in_tags = ("XML:com.adobe.xmp", "Raw profile type exif")
    return {key: value for key, value in text.items() if value and key not in in_tags}


def _png(frames: Sequence[Frame], container: Container) -> bytes:
    profile, tags, text = frames[0].raster.profile, dict(frames[0].tags), PngImagePlugin.PngInfo()
    for kind, data in container.chunks.items():
        text.add(kind, data)
    for key, value in container.text.items():
        text.add_text(key, value)
    if xmp := tags.pop(Base.XMLPacket, None):
        text.add_itxt("XML:com.adobe.xmp", xmp)
    options: dict[str, Any] = {"pnginfo": text, "icc_profile": profile}
    if tags.get(Base.ResolutionUnit) == INCH and all(0 < tags.get(t, 0) < 1e7 for t in RESOLUTION):
        options["dpi"] = [float(tags[tag]) for tag in RESOLUTION]
    if tags.keys() - {*RESOLUTION, Base.ResolutionUnit}:
        options["exif"] = as_exif(tags)
    bands, file = [frame.raster.bands for frame in frames], io.BytesIO()
    if bands[0].dtype != np.uint8:
        import imagecodecs

        # Pillow cannot write 16-bit colour, so it writes only the chunks that describe it.
        Image.new("L", (1, 1)).save(file, "PNG", **options)
        header = file.getvalue()
        end = _PNG_HEADER + sum(12 + len(data) for _, data in _chunks(header))
        png = imagecodecs.png_encode(np.ascontiguousarray(bands[0]))
        return bytes(png[:_PNG_HEADER] + header[_PNG_HEADER:end] + png[_PNG_HEADER:])
    first, *rest = (Image.fromarray(band if band.shape[2] > 1 else band[..., 0]) for band in bands)
    durations = [frame.duration for frame in frames]
    animation = {"save_all": True, "append_images": rest, "duration": durations}
    first.save(file, "PNG", loop=container.loop, **options, **(animation if rest else {}))
    return file.getvalue()


def _chunks(png: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yields the kind and the data of each chunk between a PNG's header and its pixels."""
    start = _PNG_HEADER
    while (head := struct.unpack_from(">I4s", png, start))[1] != b"IDAT":
        yield head[1], png[start + 8 : start + 8 + head[0]]
        start += 12 + head[0]


def _tiff(frames: Sequence[Frame]) -> bytearray:
    """Lays out the pages here, since tifffile writes no EXIF and Pillow no deep colour."""
    file, link = bytearray(b"II*\0\0\0\0\0"), 4
    for frame in frames:
        values, bands = frame.raster.values, frame.raster.bands
        colours = 4 if frame.is_cmyk else 3 if values.shape[2] == 3 else 1
        extra = [0] * (values.shape[2] - colours) + [tiff.ALPHA] * (frame.raster.alpha is not None)
        data = zlib.compress(bands.astype(bands.dtype.newbyteorder("<")).tobytes(), 1)
        layout: Tags = {
            Base.ImageLength: bands.shape[0],
            Base.ImageWidth: bands.shape[1],
            Base.SamplesPerPixel: bands.shape[2],
            Base.BitsPerSample: (8 * bands.itemsize,) * bands.shape[2],
            Base.SampleFormat: ("uif".index(bands.dtype.kind) + 1,) * bands.shape[2],
            Base.PhotometricInterpretation: {1: tiff.BLACK_IS_ZERO, 3: tiff.RGB, 4: _INKS}[colours],
            Base.ExtraSamples: tuple(extra),
            Base.InterColorProfile: frame.raster.profile,
            Base.Compression: _DEFLATE,
            Base.RowsPerStrip: bands.shape[0],
            Base.StripByteCounts: len(data),
        }
        # Pillow counts the strip's offset from the end of the directory.
        tags = frame.tags | {t: v for t, v in layout.items() if v} | {Base.StripOffsets: 0}
        struct.pack_into("<I", file, link, len(file))
        link = len(file) + 2 + 12 * len(tags)
        file += as_exif(tags).tobytes(len(file))[len(b"Exif\0\0") + 8 :] + data
        file += bytes(len(file) % 2)
    return file
