"""Loads configs from files, and parses the flags that override their fields."""

import ast
import contextlib
import json
import os
import re
import runpy
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from hdm_jax.config.defaults import flatten
from hdm_jax.config.validation import FIELDS, PATH_FIELDS, check_field
from hdm_jax.errors import InputError, suggestion

_WORDS = {"true": True, "false": False, "none": None, "null": None}


def shipped_configs() -> dict[str, Path]:
    """Returns the files of `configs/` by name, from an installed package or a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("[!_]*.py"))}


def read_config(name: str | os.PathLike[str]) -> Mapping[str, Any] | ConfigDict:
    """Returns the fields of a shipped config, a Python file or a JSON file, as it states them."""
    shipped = shipped_configs()
    path = shipped.get(os.fspath(name), Path(name).expanduser())
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no config {os.fspath(name)!r}.{suggestion(path.stem, shipped)} "
            f"Give a .py or .json file, or one of: {', '.join(shipped)}."
        )
    try:
        config = json.loads(path.read_bytes()) if path.suffix.lower() == ".json" else _run(path)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        raise InputError(
            f"Cannot read the config {path}{''.join(lines[-1:])}: {type(error).__name__}: {error}"
        ) from error
    if not isinstance(config, Mapping | ConfigDict):
        raise InputError(f"{path} must give a ConfigDict or a dict; got {config!r}.")
    return config


def override(config: ConfigDict, name: str, text: str) -> None:
    """Sets a field from a flag's text, as in `--config.model.multipliers=1,2,2`."""
    own = {field: value for field, value in flatten(config).items() if field.startswith("custom.")}
    defaults = FIELDS | own
    check_field(name, defaults)
    config.update_from_flattened_dict({name: _parse(name, text, defaults[name])})


def _run(path: Path) -> Any:
    if path.read_bytes().startswith((b"\xff\xfe", b"\xfe\xff")):
        raise InputError("it is saved as UTF-16. Save it as UTF-8.")
    folder = str(path.resolve().parent)
    sys.path.append(folder)  # Like a script, it may import a network from the file beside it.
    try:
        get_config = runpy.run_path(str(path)).get("get_config")
        if get_config is None:
            raise InputError("it must define get_config().")
        return get_config()
    finally:
        sys.path.remove(folder)


def _parse(name: str, text: str, default: Any) -> Any:
    word = text.strip().lower()
    if isinstance(default, str) or (name in PATH_FIELDS and word != "none"):
        return text
    if word in _WORDS:
        return _WORDS[word]
    value: Any = text
    with contextlib.suppress(ValueError, SyntaxError, TypeError):
        value = ast.literal_eval(re.sub(r"(?<=\d)[x×](?=\d)", ",", word))
    if isinstance(default, tuple) and isinstance(value, int):
        return (value,)
    if isinstance(default, bool) and value in (0, 1):
        return bool(value)
    if isinstance(default, int) and isinstance(value, float) and value.is_integer():
        return int(value)  # 1e5 steps
    return value
