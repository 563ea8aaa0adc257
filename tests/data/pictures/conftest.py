import io
import struct
import zlib

import pytest
from PIL import Image, ImageCms


@pytest.fixture(scope="session")
def flat_image():
    """Encodes an image of one colour."""

    def encode(colour, mode="L", size=(4, 4), format="PNG", **options):
        buffer = io.BytesIO()
        Image.new(mode, size, colour).save(buffer, format, **options)
        return buffer.getvalue()

    return encode


@pytest.fixture(scope="session")
def raw_png():
    """Encodes PNGs that Pillow cannot write, from their header fields and packed rows."""

    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    def encode(width, height, depth, colour_type, rows, transparent=None):
        return (
            b"\x89PNG\r\n\x1a\n"
            + chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0))
            + (chunk(b"tRNS", transparent) if transparent else b"")
            + chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row for row in rows)))
            + chunk(b"IEND", b"")
        )

    return encode


@pytest.fixture(scope="session")
def profiles():
    """ICC profiles whose right conversions are known."""
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = srgb.replace(b"rXYZ", b"?XYZ").replace(b"bXYZ", b"rXYZ").replace(b"?XYZ", b"bXYZ")
    white = b"XYZ " + struct.pack(">4I", 0, 0xF6D6, 0x10000, 0xD32D)
    table = struct.pack(">I4sII4sII", 2, b"wtpt", 156, 20, b"kTRC", 176, 12)
    header = struct.pack(
        ">I4xI12s12x4s28x12s48x", 188, 0x02100000, b"mntrGRAYXYZ ", b"acsp", white[8:]
    )
    return {
        "sRGB": srgb,
        "broken": srgb[:140],
        "red for blue": swapped,
        "linear grey": header + table + white + b"curv" + bytes(8),
    }
