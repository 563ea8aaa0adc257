"""The folders in `ckpt/`, kept in order without renaming any, which a bucket cannot do.

While a step's folder is being written or removed, a file `STEP.tmp` stands beside it. The folder
then counts only if it holds Orbax's commit file, which is written last and removed first.
Pruning spares the latest step that has a file `STEP.keep`.

Orbax's `CheckpointManager` removes files in any order, so after a kill it can list half a folder.
"""

import contextlib
import logging
import os
import re
import shutil
import tempfile
from pathlib import Path

from hdm_jax.checkpoints.failures import read_patiently

logger = logging.getLogger(__name__)

# Colab's file browser cannot open a folder named "checkpoints".
FOLDER = "ckpt"
COMMIT = "commit_success.txt"
CHANGING, KEPT = ".tmp", ".keep"


def saved_steps(workdir: Path) -> list[int]:
    """Lists the steps whose checkpoint is completely written, oldest first."""
    folder = workdir / FOLDER
    names = _names(folder)
    return [
        step
        for step in _steps(names)
        if f"{step}{CHANGING}" not in names or COMMIT in _names(folder / str(step))
    ]


def kept_step(workdir: Path) -> int | None:
    """Returns the latest step that was saved with `keep=True`, which pruning spares."""
    marked = _steps(_names(workdir / FOLDER), KEPT)
    return max(set(marked) & set(saved_steps(workdir)), default=None)


def step_folder(workdir: Path, step: int) -> Path:
    return workdir / FOLDER / str(step)


def mark(path: Path, suffix: str) -> None:
    path.with_suffix(suffix).write_bytes(b"")


def begin(path: Path) -> None:
    """Marks a step's folder as being written, before it is made."""
    if int(path.name) in saved_steps(path.parents[1]):
        raise ValueError(f"step {path.name} is saved already")
    path.with_suffix(KEPT).unlink(missing_ok=True)
    mark(path, CHANGING)


def abandon(path: Path) -> None:
    """Frees the space of a failed write. Its mark stays, as parts of it may still be writing."""
    with contextlib.suppress(OSError):
        if not is_committed(path):
            shutil.rmtree(path, ignore_errors=True)


def is_committed(path: Path) -> bool:
    return COMMIT in _names(path)


def prune(workdir: Path, keep: int) -> None:
    """Removes all checkpoints but the latest `keep` and the one that `kept_step` names."""
    spared = kept_step(workdir)
    for step in saved_steps(workdir)[:-keep]:
        if step != spared:
            _remove_or_warn(step_folder(workdir, step))


def clean_up(workdir: Path) -> None:
    """Removes half-written checkpoints and the marks of whole ones. Nothing may be writing."""
    for step in _steps(_names(workdir / FOLDER), CHANGING):
        path = step_folder(workdir, step)
        if is_committed(path):
            path.with_suffix(CHANGING).unlink()
        else:
            _remove_or_warn(path)


def set_aside(path: Path, reason: str, parent: Path | None = None) -> Path:
    """Moves a step's folder into a new one, named after the `reason`, beside it or in `parent`."""
    prefix = f"{reason}-{path.name}-"
    aside = Path(tempfile.mkdtemp(prefix=prefix, dir=parent or path.parent), path.name)
    move(path, aside)
    return aside


def move(path: Path, target: Path) -> None:
    """Moves a step's folder, by copying if need be. A kill leaves it whole in one of the places."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        path.rename(target)
    except OSError:
        mark(target, CHANGING)
        # `copytree` would also copy modes and times, which a bucket may refuse.
        for folder, _, files in os.walk(path, topdown=False, onerror=_raise):
            copy = target / Path(folder).relative_to(path)
            copy.mkdir(parents=True, exist_ok=True)
            for name in sorted(files, key=lambda name: name == COMMIT):
                shutil.copyfile(Path(folder, name), copy / name)
        target.with_suffix(CHANGING).unlink()
    _remove(path)


def _remove(path: Path) -> None:
    mark(path, CHANGING)
    (path / COMMIT).unlink(missing_ok=True)
    with contextlib.suppress(FileNotFoundError):
        shutil.rmtree(path)
    path.with_suffix(KEPT).unlink(missing_ok=True)
    path.with_suffix(CHANGING).unlink()


def _remove_or_warn(path: Path) -> None:
    try:
        _remove(path)
    except OSError as error:
        logger.warning(f"Could not remove {path}, which is no longer needed: {error}")


def _steps(names: set[str], suffix: str = "") -> list[int]:
    found = (re.fullmatch(f"(0|[1-9][0-9]*){re.escape(suffix)}", name) for name in names)
    return sorted(int(match[1]) for match in found if match)


def _names(folder: Path) -> set[str]:
    """Lists a folder. Unlike `glob`, it never takes one that it cannot read for an empty one."""

    def read(folder: Path) -> set[str]:
        try:
            return {path.name for path in folder.iterdir()}
        except (FileNotFoundError, NotADirectoryError):
            return set()

    return read_patiently(folder, read)


def _raise(error: OSError) -> None:
    raise error
