import struct

import pytest
from PIL import ImageCms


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
