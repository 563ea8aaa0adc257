import io
import os
import socket
import struct
import zlib

import numpy as np
import pytest
from PIL import Image

os.environ["NO_GCE_CHECK"] = "true"


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    """Fails a test that tries the network, even if a library swallows the error."""
    attempts = []

    def refuse(*arguments, **_):
        attempts.append(arguments)
        raise OSError("tests have no network")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "default_tfds"))
    yield
    assert not attempts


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


@pytest.fixture
def make_folder(tmp_path):
    """Writes {relative name: contents} to a new folder."""

    def make(files, name="photos"):
        for relative, contents in files.items():
            path = tmp_path / name / relative
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(contents)
        return tmp_path / name

    return make


@pytest.fixture(scope="session")
def levels():
    """The 8-bit value of the first pixel of each image in a data set."""
    return lambda dataset: [round(float(image[0, 0, 0]) * 255) for image, _ in dataset]


@pytest.fixture
def numbered(tmp_path):
    """Writes an .npz in which image i has label i, and is i on the left and white on the right."""

    def make(count):
        images = np.full((count, 2, 2), 255, np.uint8)
        images[:, :, 0] = np.arange(count)[:, None] % 255
        np.savez(tmp_path / "numbered.npz", images=images, labels=np.arange(count))
        return tmp_path / "numbered.npz"

    return make
