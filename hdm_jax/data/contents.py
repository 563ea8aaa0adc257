"""What the files of a folder or archive are, and which of them are the data set."""

import collections
import contextlib
import os
import posixpath
import re
from pathlib import Path

from hdm_jax.data.faults import BadImageError
from hdm_jax.data.formats import SIGNATURE, SIGNATURE_BYTES
from hdm_jax.data.stores import Folder, Listing, Store, portable, read_file

PICTURE, PREVIEW, TEXT, UNSUPPORTED, OTHER = "picture", "preview", "text", "unsupported", "other"

NEW_EXTENSIONS = {"avif", "heic", "heif", "hif"}  # Version 0.1 could not read these.
IMAGE_EXTENSIONS = {"jpg", "jpeg", "png", "webp", "bmp", "tif", "tiff", "gif"} | NEW_EXTENSIONS
TEXT_EXTENSIONS = {"txt", "json", "jsonl", "csv", "tsv", "xml", "md", "yaml", "yml", "cls"}
UNSUPPORTED_EXTENSIONS = {"jxl", "jp2", "ppm", "pgm", "dng", "cr2", "nef"}
# The pictures that our commands put beside their results, and the names of those results.
PREVIEWS = {
    "grid.png": re.compile(r"\d{6,}\.(png|npy)"),
    "before_and_after.png": re.compile(r"\d{4,}_.*\.(png|npy)", re.DOTALL),
}


def image_files(folder: str | os.PathLike[str]) -> list[Path]:
    """Lists the images in a folder and its subfolders, in the order of their names.

    Args:
        folder: Any folder. Hidden files and the grids that our own commands write are left out.

    Returns:
        The paths of its pictures, or of its .npy files if it has none.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for name in ("000000.png", "grid.png", "notes.txt"):
        ...         Path(folder, name).touch()
        ...     [path.name for path in image_files(folder)]
        ['000000.png']
    """
    store = Folder(Path(folder))
    kinds = sort_files(store, dict(store.files()))
    names = kinds[PICTURE] or [name for name in kinds[OTHER] if extension(name) == "npy"]
    return [store.path / name for name in sorted(names, key=portable)]


def sort_files(store: Store, files: Listing) -> collections.defaultdict[str, list[str]]:
    """The names of each kind of file. A picture is known by its suffix, or else by its start."""
    kinds = collections.defaultdict[str, list[str]](list)
    for name in files:
        kinds[_kind(store, name)].append(name)
    candidates = [*kinds[PICTURE], *(name for name in kinds[OTHER] if extension(name) == "npy")]
    if previews := _own_previews(candidates):
        kinds[PREVIEW] = sorted(previews)
        kinds[PICTURE] = [name for name in kinds[PICTURE] if name not in previews]
    return kinds


def extension(name: str) -> str:
    return name.rpartition(".")[2].lower()


def _kind(store: Store, name: str) -> str:
    suffix = extension(name)
    if suffix in IMAGE_EXTENSIONS:
        return PICTURE
    if suffix in TEXT_EXTENSIONS:
        return TEXT
    if suffix in UNSUPPORTED_EXTENSIONS:
        return UNSUPPORTED
    with contextlib.suppress(BadImageError):
        if suffix != "npy" and SIGNATURE.match(read_file(store, name, SIGNATURE_BYTES)):
            return PICTURE
    return OTHER


def _own_previews(images: list[str]) -> set[str]:
    """Those with the name of a preview, in a folder whose other images are all its results."""
    previews = {posixpath.dirname(n): n for n in images if n.rpartition("/")[2] in PREVIEWS}
    verdicts = collections.defaultdict(set)
    for name in images if previews else ():
        folder, base = posixpath.split(name)
        if previews.get(folder, name) != name:
            results = PREVIEWS[posixpath.basename(previews[folder])]
            verdicts[folder].add(results.fullmatch(base) is not None)
    return {previews[folder] for folder, verdict in verdicts.items() if verdict == {True}}
