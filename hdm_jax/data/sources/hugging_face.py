"""Hugging Face's repositories, on the Hub or on a disk, and the files that they declare."""

import glob
import json
import os
import re
import urllib.parse
from pathlib import Path
from typing import Any, NamedTuple

from hdm_jax.data import splits
from hdm_jax.data.errors import blaming, damaged, format_library, unusable
from hdm_jax.data.options import DataOptions
from hdm_jax.data.sources.label_lists import LISTS, is_description
from hdm_jax.data.sources.listing import Listing, list_folder
from hdm_jax.errors import check_choice, spell

PREFIX, CARD = "hf://datasets/", "README.md"
# The Hub keeps a Parquet copy of most data sets that are in some other form.
CONVERTED = "refs/convert/parquet"
REPOSITORY = r"(?P<repository>\w[\w.-]*/\w[\w.-]*)"
REVISION = rf"(?P<revision>{CONVERTED}|refs/pr/\d+|[^/]+)"
ADDRESS = re.compile(rf"{PREFIX}{REPOSITORY}(@{REVISION})?(/(?P<folder>.*))?", re.ASCII)


class Declared(NamedTuple):
    """The patterns of the wanted split's files, all the splits, and the class names by column."""

    patterns: list[str]
    splits: tuple[str, ...]
    class_names: dict[str, tuple[str, ...]]


def is_hub_name(source: str) -> bool:
    """Tells a Hub name from a path, so that few mistyped paths reach the network."""
    is_file = re.search(r"\.[a-z][a-z0-9]{1,6}$", source) is not None
    is_name = re.fullmatch(REPOSITORY, source, re.ASCII) and not is_file
    return source.startswith(PREFIX) or bool(is_name and not Path(source).parent.exists())


def download(source: str, options: DataOptions) -> tuple[Path, str]:
    """Fetches what a repository's card declares for the split, or else all of it, to the cache.

    It returns the folder there, and its address.
    """
    from huggingface_hub import snapshot_download

    if not (address := ADDRESS.fullmatch(PREFIX + source.removeprefix(PREFIX))):
        raise unusable(f"{source} must have the form {PREFIX}OWNER/NAME[@REVISION][/FOLDER].")
    name, folder = address["repository"], (address["folder"] or "").strip("/")
    revision = urllib.parse.unquote(address["revision"] or "").replace("~parquet", CONVERTED)

    def fetch(*patterns: str) -> Path:
        # Its `*` also matches slashes, so a pattern fetches at least the files that it means.
        wanted = [os.path.normpath(Path(folder, each.replace("**/", "*"))) for each in patterns]
        try:
            root = snapshot_download(
                name, repo_type="dataset", revision=revision or None, allow_patterns=wanted
            )
        except Exception as error:  # Each HTTP client that it has used has its own exceptions.
            raise FileNotFoundError(
                f"{spell('data.source')}: the path {source} does not exist, and the Hugging Face "
                f"Hub cannot give {name} ({' '.join(str(error).split())[:200]}). Check the name "
                "and the network. For a private or gated data set, run `hf auth login` first."
            ) from error
        return Path(str(root), folder)

    root = fetch(CARD, script := f"{Path(name).name}.py", ".gitattributes")
    if (root / script).exists() and not revision:  # It is never run, but the Hub has run it.
        folder, revision = options.configuration or folder, CONVERTED
        return fetch("*"), f"{PREFIX}{name}@~parquet/{folder}".rstrip("/")
    card = _card(root, source, options)
    return fetch(*card.patterns, *(f"*{name}" for name in LISTS)) if card else fetch("*"), source


def list_repository(folder: Path, origin: str, options: DataOptions) -> Listing:
    """Lists a folder. If it declares the files of its splits, only the wanted ones are kept."""
    if not folder.is_dir():
        raise unusable(f"{origin} has no files. Check the name of its folder or configuration.")
    files = list_folder(folder)
    if not (declared := _saved(folder, origin, options) or _card(folder, origin, options)):
        if options.configuration not in (None, folder.name):
            raise unusable(f"{origin} has no card. Leave out {spell('data.configuration')}.")
        return Listing(origin, files)
    resolve = format_library("datasets.data_files", "a Hugging Face data set").resolve_pattern
    kept, base = set(filter(is_description, files)), str(folder.absolute())
    for pattern in declared.patterns:
        try:
            kept |= {os.path.relpath(path, base) for path in resolve(pattern, glob.escape(base))}
        except FileNotFoundError:
            raise damaged(origin, f"it declares {pattern}, which is missing") from None
    files = {name: file for name, file in files.items() if name in kept}
    return Listing(origin, files, declared.splits, bool(declared.splits), declared.class_names)


def _card(folder: Path, origin: str, options: DataOptions) -> Declared | None:
    """Reads the `configs` of a data set's card, if it has them."""
    path = folder / CARD
    if not (path.is_file() and re.search(rb"(?s)\A\W*---.*?\nconfigs:", path.read_bytes())):
        return None
    datasets = format_library("datasets", "a Hugging Face data set")
    from huggingface_hub import DatasetCard

    with blaming(f"{origin}/{CARD}"):
        card = DatasetCard.load(path).data
        configs = datasets.utils.metadata.MetadataConfigs.from_dataset_card_data(card)
        if not configs:
            return None
        name = options.configuration or configs.get_default_config_name()
        check_choice("data.configuration", name, configs)
        inside, stated = configs[name].get("data_dir") or "", configs[name].get("data_files")
        by_split = datasets.data_files.sanitize_patterns(stated or "**")
        info = datasets.info.DatasetInfosDict.from_dataset_card_data(card).get(name)
    chosen, known = splits.choose(by_split, origin, options.split) if stated else ([*by_split], ())
    patterns = [os.path.normpath(Path(inside, own)) for split in chosen for own in by_split[split]]
    features: Any = (info and info.features) or {}
    names = {key: tuple(getattr(feature, "names", ())) for key, feature in features.items()}
    return Declared(patterns, known, names)


def _saved(folder: Path, origin: str, options: DataOptions) -> Declared | None:
    """Finds the files that `save_to_disk` wrote, without the caches that may lie among them."""
    parts, known = [""], tuple[str, ...]()
    with blaming(origin):
        if (index := folder / "dataset_dict.json").is_file():
            stated = json.loads(index.read_bytes())["splits"]
            parts, known = splits.choose(stated, origin, options.split)
        elif not ((folder / "state.json").is_file() and any(folder.glob("*.arrow"))):
            return None
        states = {part: json.loads((folder / part / "state.json").read_bytes()) for part in parts}
        names = [
            Path(part, file["filename"]) for part in parts for file in states[part]["_data_files"]
        ]
    return Declared([glob.escape(str(name)) for name in names], known, {})
