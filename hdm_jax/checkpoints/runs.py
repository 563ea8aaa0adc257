"""A run's Orbax checkpoints: `ckpt/<step>/`, with a description and named trees of arrays."""

import contextlib
import json
import logging
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import orbax.checkpoint as ocp

from hdm_jax.checkpoints.description import Description
from hdm_jax.devices import from_every_host, is_first_host
from hdm_jax.errors import InputError

logger = logging.getLogger(__name__)

# Colab's file browser cannot open a folder named "checkpoints".
FOLDER = "ckpt"

Trees = dict[str, Any]


class Checkpoint(NamedTuple):
    step: int
    description: Description
    trees: Trees


def saved_steps(workdir: Path) -> list[int]:
    """The steps with a finished checkpoint, oldest first. Unfinished ones have other names."""
    names = (path.name for path in (workdir / FOLDER).glob("*/"))
    return sorted(int(name) for name in names if name.isdecimal() and name == str(int(name)))


def read_latest(workdir: Path, targets: Callable[[Description], Trees]) -> Checkpoint:
    """The newest checkpoint that is whole. Nothing on disk changes.

    `targets` gives the trees to read, as `jax.ShapeDtypeStruct`s with the sharding they should
    have now, which need not be the one they were saved with.
    """
    steps = saved_steps(workdir)
    if not steps:
        raise FileNotFoundError(
            f"There is no checkpoint in {workdir}. Set --workdir to a training run's work folder "
            f"(it holds {FOLDER}/), or train there first."
        )
    for step in reversed(steps):
        path = workdir.resolve() / FOLDER / str(step)
        try:
            with _reading():
                record = json.loads((path / "description" / "metadata").read_bytes())
                description = Description.from_record(record, path)
            wanted = targets(description)
            with _reading():
                return Checkpoint(step, description, _restore(path, wanted, record["checksums"]))
        except _DamageError as damage:
            logger.warning(f"Skipping the damaged checkpoint {path}: {damage}")
    raise InputError(
        f"Every checkpoint in {workdir / FOLDER} is damaged. Restore one from a backup, or train "
        "in another --workdir."
    )


class Saver:
    """Writes checkpoints in the background. Old ones go only once a new one is complete."""

    def __init__(self, workdir: Path, description: Description, keep: int, step: int) -> None:
        """Prepares to continue from `step`, in a work folder that no other run is using."""
        self._workdir, self._description, self._keep = workdir.resolve(), description, keep
        self._folder = self._workdir / FOLDER
        self._checkpointer = ocp.AsyncCheckpointer(ocp.CompositeCheckpointHandler())
        self._awaited: Path | None = None
        if is_first_host():
            self._folder.mkdir(exist_ok=True)
            self._remove_unfinished()
            for damaged in [later for later in saved_steps(workdir) if later > step]:
                aside = tempfile.mkdtemp(prefix=f"damaged-{damaged}-", dir=self._folder)
                shutil.move(self._folder / str(damaged), aside)

    def save(self, step: int, trees: Trees) -> None:
        """Returns once the arrays are copied, and may be donated."""
        record = self._description.to_record()
        record["checksums"] = {name: _checksum(tree) for name, tree in trees.items()}
        items: Trees = {name: ocp.args.StandardSave(tree) for name, tree in trees.items()}
        items["description"] = ocp.args.JsonSave(record)
        with self._writing():
            self._checkpointer.wait_until_finished()
            self._remove_old()
            self._awaited = self._folder / str(step)
            self._checkpointer.save(self._awaited, args=ocp.args.Composite(**items))

    def poll(self) -> None:
        """Raises if the background write has failed, and tidies up if it has finished."""
        with self._writing():
            self._checkpointer.check_for_errors()
            self._remove_old()

    def close(self) -> None:
        """Waits for the last write."""
        with self._writing():
            self._checkpointer.close()
            self._remove_old()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError.
            if is_first_host():
                self._remove_unfinished()
            raise OSError(
                f"Could not write a checkpoint in {self._folder}. Earlier ones are intact: free "
                f"some disk space, then run again to resume. Cause: {_summary(error)}"
            ) from error

    def _remove_old(self) -> None:
        if not (is_first_host() and self._awaited and self._awaited.exists()):
            return
        self._awaited = None
        for step in saved_steps(self._workdir)[: -self._keep]:
            # Renamed first, so that a kill never leaves half a checkpoint under a step's name.
            doomed = (self._folder / str(step)).rename(self._folder / f"{step}.removed-tmp")
            shutil.rmtree(doomed)

    def _remove_unfinished(self) -> None:
        for pattern in ("*.orbax-checkpoint-tmp*", "*.removed-tmp"):
            for path in self._folder.glob(pattern):
                shutil.rmtree(path, ignore_errors=True)


class _DamageError(Exception):
    pass


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    """Damage shows as almost any exception. Only those known to mean something else pass."""
    try:
        yield
    except (InputError, MemoryError, PermissionError, jax.errors.JaxRuntimeError):
        raise
    except Exception as error:
        raise _DamageError(_summary(error)) from error


def _restore(path: Path, targets: Trees, checksums: dict[str, int]) -> Trees:
    trees = {}
    with ocp.Checkpointer(ocp.StandardCheckpointHandler()) as checkpointer:
        for name, target in targets.items():
            trees[name] = checkpointer.restore(path / name, args=ocp.args.StandardRestore(target))
            if _checksum(trees[name]) != checksums[name]:
                raise ValueError(f"the checksum of {name!r} does not match")
    return trees


def _checksum(tree: Any) -> int:
    """The sum of all 32-bit words, which is the same however the arrays are sharded.

    Orbax does not check the bytes of an array, so a flipped bit could otherwise pass unseen.
    """
    total = sum(
        int(np.asarray(shard.data).reshape(-1).view(np.uint32).sum(dtype=np.uint32))
        for array in jax.tree.leaves(tree)
        for shard in array.addressable_shards
        if shard.replica_id == 0
    )
    return int(from_every_host(np.uint32(total % 2**32)).sum(dtype=np.uint32))


def _summary(error: Exception) -> str:
    # TensorStore appends its source locations and its whole specification in brackets.
    return str(error).partition(" [")[0].partition("\n")[0][:400] or type(error).__name__
