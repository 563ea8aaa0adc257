import hashlib
import http.server
import io
import json
import os
import socket
import struct
import tarfile
import threading
import urllib.parse
import zlib

import huggingface_hub.constants
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

from hdm_jax.data import open_dataset

os.environ["NO_GCE_CHECK"] = "true"


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    """Fails a test that tries the network, even if a library swallows the error."""
    attempts = []

    def loopback_only(function, host_of):
        def guarded(*arguments, **options):
            if host_of(*arguments) == "127.0.0.1":
                return function(*arguments, **options)
            attempts.append(arguments)
            raise OSError("tests have no network")

        return guarded

    find = loopback_only(socket.getaddrinfo, lambda host, *_: host)
    connect = loopback_only(socket.socket.connect, lambda _, address: address[0])
    monkeypatch.setattr(socket, "getaddrinfo", find)
    monkeypatch.setattr(socket.socket, "connect", connect)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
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


@pytest.fixture(scope="session")
def read(levels):
    """Opens a source, and gives each image's level with the name of its class, if it has one."""

    def opened(source, **fields):
        dataset = open_dataset(source, (4, 4, 1), **fields)
        if not dataset.class_names:
            return levels(dataset)
        names = (dataset.class_names[label] for _, label in dataset)
        return list(zip(levels(dataset), names, strict=True))

    return opened


@pytest.fixture(scope="session")
def tar_of():
    """Encodes {name: contents} as a tar. A `TarInfo` in place of contents is added as it is."""

    def encode(files, compression=""):
        buffer = io.BytesIO()
        with tarfile.open(fileobj=buffer, mode=f"w:{compression}") as archive:
            for name, contents in files.items():
                if isinstance(contents, tarfile.TarInfo):
                    archive.addfile(contents.replace(name=name))
                    continue
                member = tarfile.TarInfo(name)
                member.size = len(contents)
                archive.addfile(member, io.BytesIO(contents))
        return buffer.getvalue()

    return encode


@pytest.fixture(scope="session")
def parquet_of(flat_image):
    """Encodes flat images as Hugging Face does. `classes` are class names, by column."""

    def encode(greys, classes=None, **columns):
        images = [{"bytes": flat_image(grey), "path": None} for grey in greys]
        features = {
            name: {"names": names, "_type": "ClassLabel"} for name, names in (classes or {}).items()
        }
        description = {"info": {"features": {"image": {"_type": "Image"}, **features}}}
        table = pa.table(
            {"image": images, **columns}, metadata={"huggingface": json.dumps(description)}
        )
        pq.write_table(table, buffer := io.BytesIO(), row_group_size=2)
        return buffer.getvalue()

    return encode


@pytest.fixture
def numbered(tmp_path):
    """Writes an .npz in which image i has label i, and is i on the left and white on the right."""

    def make(count):
        images = np.full((count, 2, 2), 255, np.uint8)
        images[:, :, 0] = np.arange(count)[:, None] % 255
        np.savez(tmp_path / "numbered.npz", images=images, labels=np.arange(count))
        return tmp_path / "numbered.npz"

    return make


@pytest.fixture
def hub_server(tmp_path, monkeypatch):
    """A loopback server with the Hub's routes. It serves `revisions[name, revision]`."""
    revisions = {}
    fetched = []

    def commit(key):
        return hashlib.sha1(repr(key).encode()).hexdigest()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            parts = list(map(urllib.parse.unquote, self.path.partition("?")[0].split("/")))
            is_listing = parts[1] == "api"
            owner, name, *rest = parts[2 + is_listing :]
            key = f"{owner}/{name}", rest[1] if rest else "main"
            key = next((k for k in revisions if commit(k) == key[1]), key)
            if key not in revisions:
                fault = "RevisionNotFound" if (key[0], "main") in revisions else "RepoNotFound"
                return self.answer(404, b"{}", {"X-Error-Code": fault})
            if is_listing and rest[:1] == ["tree"]:
                tree = [
                    {"type": "file", "path": n, "size": len(b), "oid": hashlib.sha1(b).hexdigest()}
                    for n, b in revisions[key].items()
                ]
                return self.answer(200, json.dumps(tree).encode(), {})
            if is_listing:
                files = [{"rfilename": name} for name in revisions[key]]
                info = {"id": key[0], "sha": commit(key), "siblings": files}
                return self.answer(200, json.dumps(info).encode(), {})
            body = revisions[key]["/".join(rest[2:])]
            fetched.extend(rest[-1:] * (self.command == "GET"))
            tags = {
                "X-Repo-Commit": commit(key),
                "ETag": hashlib.sha256(body).hexdigest(),
            }
            return self.answer(200, body, tags)

        do_HEAD = do_GET

        def answer(self, status, body, headers):
            self.send_response(status)
            for name, value in {"Content-Length": len(body), **headers}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body * (self.command == "GET"))

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        endpoint = f"http://127.0.0.1:{server.server_port}"
        for name, value in {
            "ENDPOINT": endpoint,
            "HUGGINGFACE_CO_URL_TEMPLATE": endpoint + "/{repo_id}/resolve/{revision}/{filename}",
            "HF_HUB_CACHE": str(tmp_path / "hub"),
            "HF_HUB_OFFLINE": False,
            "HF_HUB_DISABLE_IMPLICIT_TOKEN": True,
            "HF_HUB_DISABLE_TELEMETRY": True,
        }.items():
            monkeypatch.setattr(huggingface_hub.constants, name, value)
        server.fetched, server.revisions = fetched, revisions
        yield server
        server.shutdown()
