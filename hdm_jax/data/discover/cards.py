"""What a Hugging Face repository or `save_to_disk` folder declares: its splits and class names."""

import contextlib
import dataclasses
import json
import posixpath
import re
from collections.abc import Mapping, Sequence
from typing import Any

from hdm_jax.data.discover import splits
from hdm_jax.data.discover.labels import LABEL_COLUMNS, usual_column
from hdm_jax.data.discover.stores import Folder, Listing, read_needed_file
from hdm_jax.data.errors import some, unusable
from hdm_jax.data.options import DataOptions
from hdm_jax.data.source import Notes, warning
from hdm_jax.errors import InputError, spell, suggestion

CARD, SAVED_SPLITS, SAVED_STATE = FILES = "README.md", "dataset_dict.json", "state.json"
HEADER = re.compile(r"\s*---[ \t]*[\r\n](.*?)[\r\n]---", re.DOTALL)


@dataclasses.dataclass(frozen=True)
class Declared:
    """The files of the chosen configuration, each with its split, or with "" if names tell it."""

    splits: Mapping[str, str]
    class_names: tuple[str, ...] = ()
    notes: Notes = Notes()  # noqa: RUF009


def declared(
    store: Folder, data: Sequence[str], files: Listing, options: DataOptions
) -> Declared | None:
    """Reads what a folder declares about its `data` files, or returns None if it has no card."""

    def text(name: str) -> str:
        size = (store.fetch([name]) or files)[name] if name in files else 0
        return read_needed_file(store, name, size).decode("utf-8-sig", "replace") if size else ""

    groups, card, names = _saved_splits(text), _header(text(CARD), store), tuple[str, ...]()
    if not (groups or card or options.configuration):
        return None
    try:
        config = _configuration(card.get("configs") or [], store, options.configuration)
        folder = posixpath.normpath(config.get("data_dir") or ".")
        inside = [name for name in data if folder == "." or name.startswith(f"{folder}/")]
        listed = _patterns(config.get("data_files") or [])
        groups = groups or {
            split: list(filter(_matcher(folder, patterns), data))
            for split, patterns in listed.items()
        }
    except InputError:
        raise
    except (TypeError, KeyError, AttributeError, ValueError) as error:
        raise _malformed(store, repr(error)) from None
    with contextlib.suppress(TypeError, KeyError, AttributeError, ValueError, StopIteration):
        names = _class_names(card["dataset_info"], config.get("config_name"), options.labels_from)
    if not (filled := {split: group for split, group in groups.items() if group}):
        if not inside and config:
            raise unusable(f"{store.path} has no images in {folder}, where its card puts them.")
        unmet = f"The card of {store.path} lists none of its images, so names tell their splits."
        return Declared(dict.fromkeys(inside, ""), names, warning(unmet) if groups else Notes())
    chosen, notes = splits.choose(filled, str(store.path), options.split)
    paths = (
        posixpath.normpath(posixpath.join(folder, p)) for s in chosen for p in listed.get(s, ())
    )
    if absent := [path for path in paths if not (path in files or re.search(r"[*?[]", path))]:
        notes += warning(f"{store.path} lacks {some(absent, 'file')} that its card lists.")
    # A file may be in several splits, and then the wanted one counts.
    order = sorted(filled, key=lambda split: split in chosen)
    return Declared({name: split for split in order for name in filled[split]}, names, notes)


def _saved_splits(text: Any) -> dict[str, list[str]]:
    """Lists the shards that `save_to_disk` wrote. Other Arrow files beside them are caches."""

    def shards(folder: str) -> list[str]:
        listed = json.loads(text(posixpath.join(folder, SAVED_STATE)))["_data_files"]
        return [posixpath.join(folder, shard["filename"]) for shard in listed]

    with contextlib.suppress(ValueError, TypeError, KeyError):
        if saved := text(SAVED_SPLITS):
            return {split: shards(split) for split in json.loads(saved)["splits"]}
        return {splits.TRAIN: shards("")}
    return {}


def _header(text: str, store: Folder) -> dict[str, Any]:
    import yaml

    header = HEADER.match(text)
    try:
        card = yaml.safe_load(header[1]) if header else {}
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        if header and re.search(r"^configs:", header[1], re.MULTILINE):
            raise _malformed(store, " ".join(str(error).split())) from None
        return {}
    return card if isinstance(card, dict) else {}


def _configuration(configs: list[Any], store: Folder, wanted: str | None) -> dict[str, Any]:
    named = {str(config.get("config_name", "default")): config for config in configs}
    usual = [n for n, c in named.items() if len(named) == 1 or n == "default" or c.get("default")]
    if wanted in named or (wanted is None and len(usual) == 1):
        return named[wanted or usual[0]]
    if not (named or wanted):
        return {}
    raise InputError(
        f"{store.path} has the configurations {', '.join(named)}. Choose one with "
        f"{spell('data.configuration', 'NAME')}.{suggestion(wanted or '', named)}"
        if named
        else f"{store.path} declares no configurations. Leave out {spell('data.configuration')}."
    )


def _patterns(data_files: Any) -> dict[str, list[str]]:
    """Reads `data_files`: a pattern, a list of them, or a list of splits with their paths."""

    def listed(value: Any) -> list[Any]:
        return value if isinstance(value, list) else [value]

    if all(isinstance(entry, str) for entry in listed(data_files)):
        return {splits.TRAIN: listed(data_files)} if data_files else {}
    return {str(entry["split"]): listed(entry["path"]) for entry in data_files}


def _matcher(folder: str, patterns: list[str]) -> Any:
    from fsspec.utils import glob_translate  # type: ignore[import-untyped]

    paths = (posixpath.normpath(posixpath.join(folder, pattern)) for pattern in patterns)
    return re.compile("|".join(map(glob_translate, paths)) or "$^").match


def _class_names(infos: Any, config: str | None, labels_from: str | None) -> tuple[str, ...]:
    infos = infos if isinstance(infos, list) else [infos]
    info = next(i for i in infos if len(infos) == 1 or i.get("config_name", "default") == config)
    types = {feature["name"]: feature.get("dtype") for feature in info["features"]}
    column = usual_column([labels_from] if labels_from else LABEL_COLUMNS, types)
    names = types[column]["class_label"]["names"]
    return tuple(
        map(str, names if isinstance(names, list) else map(names.get, sorted(names, key=int)))
    )


def _malformed(store: Folder, reason: str) -> InputError:
    return unusable(
        f"the configs in {store.path}/{CARD} cannot be read ({reason[:200]}). Mend them, or give "
        "the folder that holds the data."
    )
