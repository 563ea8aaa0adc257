"""Decides what kind of source `data.source` names, and which of its files are the data set."""

import collections
import contextlib
import dataclasses
import gzip
import os
import posixpath
import re
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax.config.images import UNKNOWN
from hdm_jax.config.parts import IN_MEMORY
from hdm_jax.data.decode import tiff
from hdm_jax.data.decode.formats import read_npy_header
from hdm_jax.data.discover import cards, hub, images, labels, splits, tables, tars
from hdm_jax.data.discover.class_names import PART, parts_or_classes, with_wordnet_names
from hdm_jax.data.discover.images import ImageList, list_images
from hdm_jax.data.discover.named_arrays import has_usual_names
from hdm_jax.data.discover.stores import (
    Folder,
    Listing,
    Mounted,
    Store,
    Zip,
    extension,
    is_clutter,
    is_list,
)
from hdm_jax.data.discover.tfds_names import is_tfds_name
from hdm_jax.data.errors import may_be_temporary, some, unusable
from hdm_jax.data.options import ALL_SPLITS, FOLDERS, PICTURES, DataOptions, as_path
from hdm_jax.data.source import Notes, ignored, misreading, warning
from hdm_jax.errors import InputError, spell
from hdm_jax.files import local_path

KINDS = (
    "a folder, zip or tar of images, a Parquet, Arrow, NumPy, HDF5, NetCDF, Zarr, IDX or "
    "multi-page TIFF file or a folder of them, an LSUN LMDB folder, a Hugging Face or TFDS name, "
    "or 'digits'"
)
IN_MEMORY_ORIGIN = "the given data"
LMDB_FILE = "data.mdb"
IDX_NAME = re.compile(r"(?!\.)(?P<split>.+)[-_.]images[-_.]idx\d[-_.]\w+(\.gz)?")
IDX_HEADER = re.compile(rb"\0\0[\x08\x09\x0b-\x0e][\x01-\x04]")
CIFAR_10 = re.compile(r"(data_batch_\d+|test_batch)(\.bin)?")
# CIFAR-100's files have such common names that only their neighbours give them away.
CIFAR_100 = {
    **dict.fromkeys(["train", "test"], "meta"),
    **dict.fromkeys(["train.bin", "test.bin"], "fine_label_names.txt"),
}
# How the files of each kind of container are named. `opening.READERS` has the reader of each.
CONTAINERS = {
    "Parquet": re.compile(r"\.(parquet|pq)$", re.IGNORECASE),
    "Arrow": re.compile(r"\.arrow$", re.IGNORECASE),
    "tar": tars.SUFFIX,
    "zip": re.compile(r"\.zip$", re.IGNORECASE),
    "npz": re.compile(r"\.npz$", re.IGNORECASE),
    "npy": re.compile(r"\.npy$", re.IGNORECASE),
    "HDF5": re.compile(r"\.(h5|hdf5?|he5)$", re.IGNORECASE),
    "LMDB": re.compile(rf"(^|/){re.escape(LMDB_FILE)}$"),
    "IDX": re.compile(rf"(^|/){IDX_NAME.pattern}$"),
}
# Fields never displace pictures or another container, so they are looked for last.
NETCDF = re.compile(r"\.(nc[34]?|cdf|netcdf)$", re.IGNORECASE)
ZARR_FILES = ("zarr.json", ".zgroup", ".zmetadata")
LOCAL_KINDS = ("IDX", "LMDB", "CIFAR")  # These are not read from the Hub.
MAX_PREVIEWS = 16  # So few pictures may only illustrate a data set that lies beside them.
SMALLEST_DATA_SET = 2**16  # bytes

# Each file's declared split. It is empty for an archive that is known to be of the wanted split.
Declared = Mapping[str, str] | None


@dataclasses.dataclass(frozen=True)
class Found:
    """What discovery hands to a reader.

    Attributes:
        kind: Which reader takes it.
        origin: Names the source in messages.
        paths: The container's files, of one split and in order.
        other_splits: The files of the other splits, where they are at hand, for their labels.
        class_names: The names that the source declares for its class numbers.
        store: The folder or archive, for a reader of the files in one.
        files: The listing of `store`, for a reader of `names`.
        names: The container's files in `store`.
        images: The image files in `store`.
        data: Images that are in memory already.
        notes: What came to light.
    """

    kind: str
    origin: str
    paths: tuple[Path, ...] = ()
    other_splits: Mapping[str, Sequence[Path]] = dataclasses.field(default_factory=dict)
    class_names: tuple[str, ...] = ()
    store: Store | None = None
    files: Listing = dataclasses.field(default_factory=dict)
    names: tuple[str, ...] = ()
    images: ImageList | None = None
    data: Any = None
    notes: Notes = Notes()  # noqa: RUF009


@dataclasses.dataclass(frozen=True)
class Mixed:
    """A few pictures beside a container. Only reading it can tell which of them is the data set.

    With `needs_container`, a container that cannot be read is an error, and not a stray file.
    """

    container: Callable[[], "Found | Mixed"]
    pictures: Callable[[], Found]
    picture_count: int
    needs_container: bool
    description: str
    advice: str


def discover(source: Any, options: DataOptions) -> Found | Mixed:
    """Finds what a name, a path or an object in memory holds."""
    if type(source).__module__.startswith("xarray.") and (options.standardise or options.variables):
        return Found("NetCDF", IN_MEMORY_ORIGIN, data=source)
    if is_indexable(source):
        return Found("memory", IN_MEMORY_ORIGIN, data=source)
    if hasattr(source, "__iter__") and not isinstance(source, str | bytes):
        raise not_indexable(source)
    path, setting = as_path("data.source", source), spell("data.source")
    if source == "digits":
        return Found("digits", source)
    if source in (IN_MEMORY, UNKNOWN):
        why = (
            "was given its images in memory" if source == IN_MEMORY else "does not name its images"
        )
        raise InputError(f"The model {why}. Give them as {setting}.")
    if path.is_file() and options.configuration:
        raise InputError(f"{path} has no configurations. Leave out {spell('data.configuration')}.")
    if path.exists():
        return _in_folder(path, options) if path.is_dir() else _in_file(path, options)
    if path.name.endswith("_lmdb"):
        raise missing_lsun(path)
    if isinstance(source, str) and is_tfds_name(source, options.tfds_dir):
        return Found("TFDS", source)
    if isinstance(source, str) and hub.is_hub_name(source):
        return _in_repository(hub.open_repository(source, _is_hub_data), options, True)
    if ":/" in str(source):
        local_path(source)  # It refuses a URL or a bucket, and says what to do.
    raise FileNotFoundError(
        f"{setting}: the folder or file {path.absolute()} does not exist. "
        f"Set {spell('data.source', 'PATH')} to {KINDS}."
    )


def is_indexable(data: Any) -> bool:
    has_methods = hasattr(data, "__len__") and hasattr(data, "__getitem__")
    return has_methods and not isinstance(data, str | bytes)


def holds_fields(source: Any) -> bool:
    """Tells at a glance whether a path names NetCDF or Zarr, or a folder of nothing else."""
    if not isinstance(source, str | os.PathLike):
        return False
    path = as_path("data.source", source)
    if any((path / name).is_file() for name in ZARR_FILES) or not path.is_dir():
        return path.is_dir() or NETCDF.search(path.name) is not None
    names = (name for name, _ in Folder(path).files() if _may_hold_images(Path(name)))
    verdicts = (bool(NETCDF.search(name)) or ".zarr/" in name for name in names)
    return next(verdicts, False) and all(verdicts)


def not_indexable(data: Any) -> InputError:
    return unusable(
        f"a {type(data).__name__} cannot be read in any order. Give something with `__len__` and "
        "`__getitem__`, such as a loader's `dataset`, or a list."
    )


def missing_lsun(path: Path) -> FileNotFoundError:
    return FileNotFoundError(
        f"{spell('data.source')}: the LSUN folder {path} does not exist. Download {path.name}.zip "
        "as https://github.com/fyu/lsun describes, unzip it, and pass "
        f"{spell('data.source', f'PATH/{path.name}')}."
    )


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def is_idx(path: Path) -> bool:
    try:
        with gzip.open(path) if is_gzipped(path) else path.open("rb") as stream:
            return IDX_HEADER.fullmatch(stream.read(4)) is not None
    except (EOFError, gzip.BadGzipFile, zlib.error):
        return False


def find_idx_splits(folder: Path) -> dict[str, Path]:
    """Finds the IDX image file of each split. Unpacked files win over gzipped copies."""
    return {
        match["split"].replace("t10k", "test"): path
        for path in sorted(folder.glob("*images?idx*"), reverse=True)
        if path.is_file() and (match := IDX_NAME.fullmatch(path.name))
    }


def in_idx_folder(folder: Path, split: str) -> Found:
    paths, wanted = find_idx_splits(folder), split.replace("t10k", "test")
    # A prefix, as in emnist-digits-train, may be left out while only one file fits.
    matches = [name for name in paths if name == wanted or name.endswith("-" + wanted)]
    if wanted not in paths and len(matches) != 1:
        raise InputError(
            f"{spell('data.split')} must be one of {', '.join(sorted(paths))} for {folder}; got "
            f"{split!r}. Choose with {spell('data.split', 'NAME')}."
        )
    path = paths.get(wanted) or paths[matches[0]]
    return Found("IDX", str(folder), (path,), notes=Notes(splits=tuple(sorted(paths))))


def _in_file(path: Path, options: DataOptions) -> Found | Mixed:
    if path.name.endswith("_lmdb.zip"):
        raise unusable(
            f"an LMDB cannot be read inside a zip. Unzip {path} and pass "
            f"{spell('data.source', f'PATH/{path.stem}')}."
        )
    if path.is_file():
        if NETCDF.search(path.name):
            return Found("NetCDF", str(path), (path,))
        if kind := _kind(path.name) or ("IDX" if is_idx(path) else None):
            if kind == "tar":
                return _in_store(tars.Tars({path.name: path}, path), options)
            return (
                _in_store(Zip(path), options) if kind == "zip" else Found(kind, str(path), (path,))
            )
        with path.open("rb") as file:
            files = {path.name: path.stat().st_size}
            if len(tiff.page_offsets(file, files[path.name], str(path))) > 1:
                return _image_files(Folder(path.parent), files, [path.name], options)
    raise unusable(f"{path} is not a data set. Set {spell('data.source', 'PATH')} to {KINDS}.")


def _in_folder(path: Path, options: DataOptions) -> Found | Mixed:
    if find_idx_splits(path):
        return in_idx_folder(path, options.split)
    if (path / LMDB_FILE).is_file():
        return Found("LMDB", str(path), (path / LMDB_FILE,))
    if any((path / name).is_file() for name in ZARR_FILES):
        return Found("NetCDF", str(path), (path,))
    stores = [store.name for store in path.glob("[!.]*.zarr")]
    if stores and all(
        entry.name in stores or not _may_hold_images(entry) for entry in path.iterdir()
    ):
        return _in_container(Folder(path), {}, "NetCDF", stores, options, None)
    return _in_repository(Folder(path), options)


def _may_hold_images(entry: Path) -> bool:
    return not (is_clutter(entry.name) or extension(entry.name) in images.TEXT_EXTENSIONS)


def _is_hub_data(name: str) -> bool:
    is_container = _kind(name) not in (None, *LOCAL_KINDS) or NETCDF.search(name) is not None
    return is_container or extension(name) in images.IMAGE_EXTENSIONS


def _in_repository(folder: Folder, options: DataOptions, is_hub: bool = False) -> Found | Mixed:
    """Keeps to the files and splits that a folder declares, if it is one of Hugging Face's."""
    files, card, data = dict(folder.files()), None, []
    if options.configuration or not files.keys().isdisjoint(cards.FILES):
        data = [n for n in files if not (is_list(n) or extension(n) in images.TEXT_EXTENSIONS)]
        card = cards.declared(folder, data, files, options)
    if card is None:
        return _in_store(folder, options, files, None, is_hub)
    folders = {posixpath.dirname(name) + "/" for name in card.splits}
    above = {name[: found.start()] for name in folders for found in re.finditer("^|/", name)}
    outside = set(data) - card.splits.keys()
    outside |= {name for name in files if is_list(name) and posixpath.dirname(name) not in above}
    notes, declared = card.notes, card.splits if all(card.splits.values()) else None
    if outside:
        notes += ignored(f"{some(outside, 'file')} that the data set's own description leaves out.")
    if outside or declared:
        notes += misreading("went by the names of files, and never by a card", version="0.2")
    files = {name: size for name, size in files.items() if name not in outside}
    return _noting(
        notes, _in_store(folder, options, files, declared, True), class_names=card.class_names
    )


def _containers(
    store: Store, files: Listing, names: list[str], has_pictures: bool, options: DataOptions
) -> dict[str, list[str]]:
    """Groups containers by their kind. Parquet files that only describe images are left out."""
    is_remote, containers = isinstance(store, hub.Repository), collections.defaultdict(list)
    for name in names:
        kind = "CIFAR" if _is_cifar(name, files) else _kind(name)
        if kind and not (is_remote and (kind in LOCAL_KINDS or is_list(name))):
            containers[kind].append(name)
    if parquet := containers.pop("Parquet", []):
        shards = {tars.SUFFIX.sub("", name) for name in containers.get("tar", ())}
        data = [name for name in parquet if name.rpartition(".")[0] not in shards]
        has_rivals = has_pictures or bool(containers)
        if is_remote and data and has_rivals:  # One file speaks for all that are not here yet.
            probe = min(data, key=lambda name: (options.split not in name, files[name]))
            _fetch(store, [probe])
            data = data if tables.holds_images(store, probe) else []
        elif not is_remote:
            data = [name for name in data if tables.holds_images(store, name)]
        if data or not has_rivals:  # Where there is nothing else, the reader says what is amiss.
            containers["Parquet"] = data or parquet
    return containers


def _in_store(
    store: Store,
    options: DataOptions,
    listing: Listing | None = None,
    declared: Declared = None,
    is_repository: bool = False,
) -> Found | Mixed:
    """Chooses between the loose pictures of a folder or archive and the containers in it."""
    files = dict(store.files()) if listing is None else listing
    kinds = images.sort_files(store, files)
    pictures = [name for name in kinds[images.PICTURE] if not declared or name in declared]
    others = [name for name in kinds[images.OTHER] if not declared or name in declared]
    others = [] if options.images_from == PICTURES else others
    containers = _containers(store, files, others, bool(pictures), options)
    if not (pictures or containers) and (fields := list(filter(NETCDF.search, files))):
        containers["NetCDF"] = fields
    if isinstance(store, hub.Repository):
        if shards := [kind for kind in ("Parquet", "tar") if kind in containers][:1]:
            pictures, containers = [], {kind: containers[kind] for kind in shards}
        else:
            files |= store.fetch([name for name in files if is_list(name) or name.endswith(".cls")])
    kinds[images.TEXT] += [name for name in kinds[images.OTHER] if is_list(name)]
    kinds[images.OTHER] = [name for name in kinds[images.OTHER] if not is_list(name)]

    def loose(notes: Notes) -> Found:
        notes += _check_bulk(store, files, kinds, options)
        found = _image_files(store, files, pictures, options, declared)
        if new := [name for name in pictures if extension(name) in images.NEW_EXTENSIONS]:
            notes += misreading(f"left out {some(new, 'AVIF or HEIC file')}")
        lists = found.images.lists if found.images else ()
        return dataclasses.replace(found, notes=store.notes + notes + _unread(store, kinds, lists))

    if not containers:
        return loose(Notes())
    kind = max(containers, key=lambda kind: _bytes(files, containers[kind]))
    names = containers[kind]

    def container() -> Found | Mixed:
        found = _in_container(store, files, kind, names, options, declared, is_repository)
        found = _noting(store.notes, found)
        if isinstance(found, Mixed) or found.images is None:
            return _noting(_unread(store, kinds, names), found)
        classes = with_wordnet_names(found.images.class_names, store, files)
        named = dataclasses.replace(found.images, class_names=classes)
        notes = _unread(store, kinds, [*names, *named.lists])
        return _noting(notes, dataclasses.replace(found, images=named))

    if not pictures:
        return container()
    # An archive that the pictures were unpacked from is about as large as they are.
    is_larger = _bytes(files, names) > 2 * _bytes(files, pictures)
    both = f"{store.path} holds {some(names, f'{kind} file')} and {some(pictures, 'picture')}"
    advice = f"Give the one or the other, or set {spell('data.images_from', PICTURES)}."
    only_pictures = warning(f"{both}. Only the pictures are read.")
    if len(pictures) <= MAX_PREVIEWS:
        is_bulk = is_larger and _bytes(files, names) > SMALLEST_DATA_SET
        is_needed = is_bulk or kind in ("Parquet", "Arrow", "CIFAR")
        return Mixed(
            container, lambda: loose(only_pictures), len(pictures), is_needed, both, advice
        )
    if is_larger:
        raise unusable(f"{both}, and either could be the data set. {advice}")
    return loose(only_pictures)


def _in_container(
    store: Store,
    files: Listing,
    kind: str,
    names: list[str],
    options: DataOptions,
    declared: Declared,
    is_repository: bool = False,
) -> Found | Mixed:
    origin, is_archive = str(store.path), kind in ("tar", "zip")
    if kind == "npy" and _are_single_images(store, names):
        return _image_files(store, files, names, options, declared)
    if kind == "IDX":
        names = list({posixpath.dirname(name) + "/" for name in names})
    split_of = {name: declared[name] for name in names} if declared else splits.of_shards(names)
    may_span = kind == "tar" or bool(declared) or (kind == "zip" and is_repository)
    chosen, notes = splits.select_shards(names, split_of, origin, options.split, may_span)
    if kind == "CIFAR":
        return Found(kind, origin, store=store, files=files, names=tuple(chosen), notes=notes)
    if not isinstance(store, Folder):
        raise unusable(
            f"{origin} holds {some(names, f'{kind} file')}, which cannot be read inside an "
            "archive. Unpack it, and give the folder."
        )
    if kind == "IDX":
        return _noting(notes, in_idx_folder(store.path / chosen[0], options.split))
    if len(chosen) > 1 and (kind == "LMDB" or (kind == "zip" and not is_repository)):
        raise unusable(f"{origin} holds {some(chosen, f'{kind} file')}. Give just one of them.")
    store.fetch(chosen)
    left, others = sorted(set(names) - set(chosen)), collections.defaultdict(list)
    for name in () if isinstance(store, hub.Repository) else left:
        others[splits.canonical(split_of[name])].append(name)
    if not is_archive:
        paths = {split: list(map(store.locate, group)) for split, group in others.items()}
        return Found(kind, origin, tuple(map(store.locate, chosen)), paths, notes=notes)

    is_training = options.split in (splits.TRAIN, ALL_SPLITS)
    if left and len(chosen) > 1 and is_training and not (declared or splits.parse(chosen[0])[0]):
        notes += splits.taken_for_splits(left, "archive", origin)
    is_settled = declared or (split_of and not is_training)
    found = _in_archives(store, files, kind, chosen, options, {} if is_settled else None)
    if isinstance(found, Found) and found.images and splits.TRAIN in others:
        training = dataclasses.replace(options, split=splits.TRAIN)

        def known() -> labels.ClassNames:
            with contextlib.suppress(InputError, AttributeError):  # It may hold no list of images.
                whole: Any = _in_archives(store, files, kind, others[splits.TRAIN], training, {})
                return whole.images.class_names
            return ()

        found = dataclasses.replace(found, images=found.images.as_in_training(known))
    return _noting(notes, found)


def _in_archives(
    folder: Folder,
    files: Listing,
    kind: str,
    names: list[str],
    options: DataOptions,
    declared: Declared,
) -> Any:
    """Lists archives as one store. A list of labels that lies beside zips describes their files."""
    if kind == "tar":
        shards = tars.Tars({name: folder.locate(name) for name in names}, folder.path)
        return _in_store(shards, options, None, declared)
    lists = [n for n in files if is_list(n) and names[0].startswith(n[: n.rfind("/") + 1])]
    if len(names) == 1 and not lists:
        return _in_store(Zip(folder.locate(names[0])), options, None, declared)
    places: dict[str, tuple[Store, str, int]] = {
        name: (folder, name, files[name]) for name in lists
    }
    for number, name in enumerate(names):
        archive, mount = Zip(folder.locate(name)), name[: name.rfind("/") + 1]
        for own, size in archive.files():
            places[f"{mount}shard-{number:06d}/{own}"] = archive, own, size
    found: Any = _in_store(Mounted(folder.path, places), options, None, declared)
    if not (listed := getattr(found, "images", None)):
        return found
    if listed.lists:
        how = f"did not read {listed.lists[0]}"
        return _noting(misreading(how, "data.labels_from", FOLDERS, "0.2"), found)
    packed = {Path(name).stem for name in names} & set(listed.class_names)
    if not options.labels_from and any(map(PART.search, packed)):
        raise parts_or_classes(packed, found.origin)
    return found


def _image_files(
    store: Store, files: Listing, names: list[str], options: DataOptions, declared: Declared = None
) -> Found:
    listed = list_images(store, files, names, options, declared)
    if sizes := _fetch(store, [*listed.names, *listed.given_sizes]):
        own = np.array([sizes[name] for name in listed.names])
        given = {name: sizes[name] for name in listed.given_sizes}
        listed = dataclasses.replace(listed, sizes=own, given_sizes=given)
    return Found("files", str(store.path), store=store, images=listed)


def _fetch(store: Store, names: list[str]) -> Listing:
    return store.fetch(names) if isinstance(store, Folder) else {}


def _noting(notes: Notes, found: Any, **fields: Any) -> Any:
    """Adds notes to a `Found`, or to both ways of reading a `Mixed`."""
    if isinstance(found, Found):
        return dataclasses.replace(found, notes=notes + found.notes, **fields)
    return dataclasses.replace(
        found,
        container=lambda: _noting(notes, found.container(), **fields),
        pictures=lambda: _noting(notes, found.pictures(), **fields),
    )


def _are_single_images(store: Store, names: list[str]) -> bool:
    """Tells whether .npy files are an image each, as the sample command writes them."""
    stems = [posixpath.basename(name)[:-4] for name in names]
    if has_usual_names(stems) or (len(names) == 1 and not stems[0][:4].isdigit()):
        return False
    _fetch(store, [min(names)])
    with store.open(min(names)) as file:
        try:
            return len(read_npy_header(file)[0]) <= 3
        except Exception as error:
            if may_be_temporary(error):
                raise
            return False  # The reader of arrays says what is wrong with it.


def _check_bulk(
    store: Store, files: Listing, kinds: dict[str, list[str]], options: DataOptions
) -> Notes:
    """Stops where a few pictures lie beside far more that cannot be read."""
    pictures, unread = kinds[images.PICTURE], kinds[images.OTHER] + kinds[images.UNSUPPORTED]
    is_most = _bytes(files, unread) > max(2 * _bytes(files, pictures), SMALLEST_DATA_SET)
    if not is_most or options.images_from == PICTURES:
        return Notes()
    found = f"most of the bytes in {store.path} are in {some(unread, 'file')} that cannot be read"
    if len(pictures) > MAX_PREVIEWS:
        return warning(f"{found[0].upper()}{found[1:]} as images.")
    if pictures:
        raise unusable(
            f"{found} as images. To read only its {some(pictures, 'picture')}, set "
            f"{spell('data.images_from', PICTURES)}."
        )
    raise unusable(
        f"{found}, and it holds no images. Convert them, or load them in Python and give the "
        "images in memory."
    )


def _unread(store: Store, kinds: dict[str, list[str]], used: Collection[str]) -> Notes:
    """Notes the files that are neither pictures nor among those `used`."""
    notes, used = Notes(), set(used)
    if unsupported := kinds[images.UNSUPPORTED]:
        notes += warning(
            f"Ignoring {len(unsupported)} file(s) in {store.path} of an unsupported format, such "
            f"as {min(unsupported)}. Convert them to JPEG or PNG to use them."
        )
    if previews := kinds[images.PREVIEW]:
        notes += ignored(f"{some(previews, 'grid')} of the other images.")
        notes += misreading(f"counted {previews[0]} among the images")
    if rest := [name for name in kinds[images.TEXT] + kinds[images.OTHER] if name not in used]:
        notes += ignored(f"{some(rest, 'other file')}.")
    return notes


def _kind(name: str) -> str | None:
    return next((kind for kind, pattern in CONTAINERS.items() if pattern.search(name)), None)


def _is_cifar(name: str, files: Collection[str]) -> bool:
    folder, base = posixpath.split(name)
    if base in CIFAR_100:
        return posixpath.join(folder, CIFAR_100[base]) in files
    return CIFAR_10.fullmatch(base) is not None


def _bytes(files: Listing, names: Sequence[str]) -> int:
    return sum(files[name] for name in names)
