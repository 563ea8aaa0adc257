"""Chooses the reader for a file, and for a folder or archive that holds files of several kinds."""

import collections
import copy
import dataclasses
import posixpath
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from hdm_jax.data import contents, splits, tiff
from hdm_jax.data.classes import with_wordnet_names
from hdm_jax.data.containers import cifar, hdf5, idx, lsun, numpy_files, parquet, tar
from hdm_jax.data.containers.files import ImageFiles
from hdm_jax.data.faults import unusable
from hdm_jax.data.named_arrays import has_usual_names
from hdm_jax.data.request import PICTURES, Request, some
from hdm_jax.data.source import Source
from hdm_jax.data.stores import Folder, Listing, Store, Zip
from hdm_jax.errors import InputError
from hdm_jax.spelling import spell

CONTAINERS = {
    "Parquet": re.compile(r"\.(parquet|pq)$", re.IGNORECASE),
    "tar": tar.SUFFIX,
    "zip": re.compile(r"\.zip$", re.IGNORECASE),
    "npz": re.compile(r"\.npz$", re.IGNORECASE),
    "npy": re.compile(r"\.npy$", re.IGNORECASE),
    "HDF5": re.compile(r"\.(h5|hdf5?|he5)$", re.IGNORECASE),
    "LMDB": re.compile(rf"(^|/){re.escape(lsun.DATA_FILE)}$"),
    "IDX": re.compile(rf"(^|/){idx.IMAGE_FILE_NAME.pattern}$"),
}
MAX_PREVIEWS = (
    16  # No more pictures than this may only illustrate a data set that lies beside them.
)
SMALLEST_DATA_SET = 2**16  # bytes


def open_file(path: Path, request: Request) -> Source | None:
    """None if it is of no known kind."""
    if path.name.endswith("_lmdb.zip"):
        raise unusable(
            f"an LMDB cannot be read inside a zip. Unzip {path} and pass "
            f"{spell('data.source', f'PATH/{path.stem}')}."
        )
    if not path.is_file():
        return None
    if kind := _container(path.name) or ("IDX" if idx.is_idx(path) else None):
        return _open_paths(kind, [path], path, request)
    with path.open("rb") as file:
        size = path.stat().st_size
        if len(tiff.page_offsets(file, size, str(path))) > 1:
            return ImageFiles(Folder(path.parent), request, {path.name: size}, [path.name])
    return None


def open_folder(path: Path, request: Request) -> Source:
    if idx.find_splits(path):
        return idx.open_idx_folder(path, request)
    if (path / lsun.DATA_FILE).is_file():
        return lsun.LmdbImages(path, request)
    return _open_store(Folder(path), request)


def _open_paths(kind: str, paths: Sequence[Path], origin: Path, request: Request) -> Source:
    """Files of one kind, and of one split."""
    readers: dict[str, Callable[[Sequence[Path], str, Request], Source]] = {
        "Parquet": parquet.ParquetImages,
        "npz": numpy_files.open_npz,
        "npy": numpy_files.open_npy,
        "HDF5": hdf5.open_hdf5,
    }
    if kind in readers:
        return readers[kind](paths, str(origin), request)
    if kind == "tar":
        source = _open_store(tar.Tars(paths, origin), request)
        request.findings.misreadings.clear()  # Version 0.1 refused these outright.
        return source
    if len(paths) > 1 and kind != "IDX":
        names = [str(path.relative_to(origin)) for path in paths]
        raise unusable(f"{origin} holds {some(names, f'{kind} file')}. Give just one of them.")
    if kind == "IDX":
        return idx.open_idx(paths[0], request)
    if kind == "zip":
        return _open_store(Zip(paths[0]), request)
    return lsun.LmdbImages(paths[0].parent, request)


def _open_store(store: Store, request: Request) -> Source:
    files = dict(store.files())
    kinds = contents.sort_files(store, files)
    pictures, containers = kinds[contents.PICTURE], collections.defaultdict(list)
    for name in kinds[contents.OTHER]:
        if kind := "CIFAR" if cifar.is_batch(name, files) else _container(name):
            containers[kind].append(name)
    source, used = None, pictures
    if containers and request.images_from != PICTURES:
        kind = max(containers, key=lambda kind: _bytes(files, containers[kind]))
        source = _container_over_pictures(store, files, kind, containers[kind], pictures, request)
        used = pictures if source is None else containers[kind]
    if source is None:
        _check_bulk(store, files, kinds, request)
        source = ImageFiles(store, request, files, pictures)
        if new := [n for n in pictures if contents.extension(n) in contents.NEW_EXTENSIONS]:
            request.findings.misread(f"left out {some(new, 'AVIF or HEIC file')}")
    if isinstance(source, ImageFiles):
        used = [*used, *source.lists]
        source.class_names = with_wordnet_names(source.class_names, store, files)
    _report_ignored(store, kinds, set(used), request)
    return source


def _container_over_pictures(
    store: Store, files: Listing, kind: str, names: list[str], pictures: list[str], request: Request
) -> Source | None:
    """The container, opened, if it is the data set. None if the loose pictures are."""
    if not pictures:
        return _open_container(store, files, kind, names, request)
    # An archive that the pictures were unpacked from is about as large as they are.
    is_larger = _bytes(files, names) > 2 * _bytes(files, pictures)
    found = f"{store.path} holds {some(names, f'{kind} file')} and {some(pictures, 'picture')}"
    choice = f"Give the one or the other, or set {spell('data.images_from', PICTURES)}."
    source, trial = None, dataclasses.replace(request, findings=copy.deepcopy(request.findings))
    if len(pictures) <= MAX_PREVIEWS:
        try:
            source = _open_container(store, files, kind, names, trial)
        except InputError as error:
            if kind in ("Parquet", "CIFAR") or (
                is_larger and _bytes(files, names) > SMALLEST_DATA_SET
            ):
                raise InputError(f"{error} ({found}. {choice})") from None
    elif is_larger:
        raise unusable(f"{found}, and either could be the data set. {choice}")
    if source is None or len(source) <= len(pictures):
        request.findings.warnings.append(f"{found}. Only the pictures are read.")
        return None
    vars(request.findings).update(vars(trial.findings))
    request.findings.warnings.append(f"{found}. The pictures are ignored.")
    request.findings.misread("read only the loose pictures", "data.images_from", PICTURES)
    return source


def _open_container(
    store: Store, files: Listing, kind: str, names: list[str], request: Request
) -> Source:
    if kind == "npy" and _are_single_images(store, names):
        return ImageFiles(store, request, files, names)
    if kind != "CIFAR" and not isinstance(store, Folder):
        raise unusable(
            f"{store.path} holds {some(names, f'{kind} file')}, which cannot be read inside an "
            "archive. Unpack it, and give the folder."
        )
    if kind == "IDX":
        names = [posixpath.dirname(name) + "/" for name in names]
    chosen = splits.select_shards(
        set(names), str(store.path), request, may_be_classes=kind == "tar"
    )
    if kind == "CIFAR":
        return cifar.open_cifar(store, files, chosen, request)
    if kind == "IDX":
        return idx.open_idx_folder(store.path / chosen[0], request)
    return _open_paths(kind, [store.path / name for name in chosen], store.path, request)


def _are_single_images(store: Store, names: list[str]) -> bool:
    """Whether .npy files are an image each, as the sample command writes them."""
    stems = [posixpath.basename(name)[:-4] for name in names]
    if has_usual_names(stems) or (len(names) == 1 and not stems[0][:4].isdigit()):
        return False
    with store.open(min(names)) as file:
        return not numpy_files.holds_a_batch(file, store.path / min(names))


def _check_bulk(
    store: Store, files: Listing, kinds: dict[str, list[str]], request: Request
) -> None:
    """Stops where a few pictures lie beside far more that cannot be read."""
    pictures, unread = kinds[contents.PICTURE], kinds[contents.OTHER] + kinds[contents.UNSUPPORTED]
    is_most = _bytes(files, unread) > max(2 * _bytes(files, pictures), SMALLEST_DATA_SET)
    if not is_most or request.images_from == PICTURES:
        return
    found = f"most of the bytes in {store.path} are in {some(unread, 'file')} that cannot be read"
    if len(pictures) > MAX_PREVIEWS:
        request.findings.warnings.append(f"{found[0].upper()}{found[1:]} as images.")
    elif pictures:
        raise unusable(
            f"{found} as images. To read only its {some(pictures, 'picture')}, set "
            f"{spell('data.images_from', PICTURES)}."
        )
    else:
        raise unusable(
            f"{found}, and it holds no images. Convert them, or load them in Python and give the "
            "images in memory."
        )


def _report_ignored(
    store: Store, kinds: dict[str, list[str]], used: set[str], request: Request
) -> None:
    findings = request.findings
    if unsupported := kinds[contents.UNSUPPORTED]:
        findings.warnings.append(
            f"Ignoring {len(unsupported)} file(s) in {store.path} of an unsupported format, such "
            f"as {min(unsupported)}. Convert them to JPEG or PNG to use them."
        )
    if previews := kinds[contents.PREVIEW]:
        findings.ignored.append(f"{some(previews, 'grid')} of the other images.")
        findings.misread(f"counted {previews[0]} among the images")
    if rest := [name for name in kinds[contents.TEXT] + kinds[contents.OTHER] if name not in used]:
        findings.ignored.append(f"{some(rest, 'other file')}.")


def _container(name: str) -> str | None:
    return next((kind for kind, pattern in CONTAINERS.items() if pattern.search(name)), None)


def _bytes(files: Listing, names: Sequence[str]) -> int:
    return sum(files[name] for name in names)
