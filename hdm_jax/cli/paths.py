"""Chooses the paths that commands read, and claims those that they write.

A claim lasts until the command ends, so no result is overwritten, even by a command that runs at
the same time. Claim before the long computation, so that a bad path fails at once.
"""

import argparse
import contextlib
import itertools
import os
from collections.abc import Iterable
from pathlib import Path

from hdm_jax import checkpoints
from hdm_jax.errors import InputError, spell
from hdm_jax.files import claimed, local_path
from hdm_jax.model.finding import BUNDLED
from hdm_jax.training import logs


def workdir(args: argparse.Namespace) -> Path:
    """Returns the work folder, or the model, that the flags name."""
    if args.workdir:
        return local_path(args.workdir)
    if base := getattr(args, "finetune", None):
        return Path("runs", f"{local_path(base).resolve().name.removesuffix('.npz')}_tuned")
    if not args.config:
        raise InputError(
            f"Give {spell('model')}: a run's work folder, an exported file, or one of the bundled "
            f"{', '.join(BUNDLED)}."
        )
    config = local_path(args.config)
    # The config.json inside a work folder selects that folder.
    if config.name == logs.CONFIG and (config.parent / checkpoints.FOLDER).is_dir():
        return config.parent
    return Path("runs", config.stem)


def output_folder(args: argparse.Namespace, name: str = "") -> Path:
    """Claims `--out`, which must be new or empty, or else the next of `name`/000, 001 and so on."""
    return _claim(args, "out", f"{name}/{{:03d}}", is_folder=True)


def output_file(args: argparse.Namespace, flag: str = "out", numbered: str = "") -> Path:
    """Claims the new file of a flag, or else the next one like `numbered`, "data_{:03d}.png"."""
    return _claim(args, flag, numbered, is_folder=False)


def _claim(args: argparse.Namespace, flag: str, numbered: str, is_folder: bool) -> Path:
    named = getattr(args, flag)
    paths: Iterable[Path] = [local_path(named)] if named else _numbered(args, numbered)
    for path in paths:
        folder = next(place for place in (path / "_").absolute().parents if place.exists())
        if not (path.is_file() or (folder.is_dir() and os.access(folder, os.W_OK))):
            raise InputError(
                f"{path} cannot be written: {folder} is not a writable folder. Give another "
                f"{spell(flag)}."
            )
        with contextlib.ExitStack() as attempt:
            if attempt.enter_context(claimed(path, is_folder)):
                args.claims.enter_context(attempt.pop_all())
                return path
    raise InputError(
        f"{spell(flag, named)} already exists, or is in use. Name a new "
        f"{'or empty folder' if is_folder else 'file'}."
    )


def _numbered(args: argparse.Namespace, pattern: str) -> Iterable[Path]:
    """Results go in the model's work folder if it has one, and else in the current folder."""
    run = workdir(args) if getattr(args, "workdir", None) or getattr(args, "config", None) else None
    home = run if run and (run / checkpoints.FOLDER).is_dir() else Path()
    return (home / pattern.format(number) for number in itertools.count())
