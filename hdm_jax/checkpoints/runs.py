"""A run's Orbax checkpoints: `ckpt/<step>/`, with a description and named trees of arrays."""

import contextlib
import functools
import json
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
from etils import epath

from hdm_jax.checkpoints import folders
from hdm_jax.checkpoints.description import Description
from hdm_jax.checkpoints.failures import DamageError, read_on_every_host, write_failure
from hdm_jax.checkpoints.folders import FOLDER, saved_steps, step_folder
from hdm_jax.checkpoints.lock_files import using_lock_files
from hdm_jax.checkpoints.trees import by_path, check_fit, checksum, path_name, rebuilt, storable
from hdm_jax.devices import is_first_host, wait_for_every_host
from hdm_jax.errors import InputError, spell
from hdm_jax.files import has_locks

logger = logging.getLogger(__name__)

Trees = dict[str, Any]


class Checkpoint(NamedTuple):
    step: int
    description: Description
    trees: Trees


def read_latest(
    workdir: Path, targets: Callable[[Description], Trees], at_most: int | None = None
) -> Checkpoint:
    """Reads the newest undamaged checkpoint that is not past step `at_most`.

    `targets` gives the trees to read, as `jax.ShapeDtypeStruct`s with the sharding they should
    have now, which need not be the one they were saved with.
    """
    if checkpoint := next(readable(workdir, targets, at_most), None):
        return checkpoint
    bound = "" if at_most is None else f" up to step {at_most:,}"
    if not any(at_most is None or step <= at_most for step in saved_steps(workdir)):
        raise FileNotFoundError(
            f"There is no checkpoint in {workdir}{bound}. Set {spell('workdir')} to a training "
            f"run's work folder (it holds {FOLDER}/), or train there first."
        )
    raise InputError(
        f"Every checkpoint in {workdir / FOLDER}{bound} is damaged. Restore one from a backup, or "
        f"train in another {spell('workdir')}."
    )


def readable(
    workdir: Path, targets: Callable[[Description], Trees], at_most: int | None = None
) -> Iterator[Checkpoint]:
    """Reads the checkpoints up to step `at_most`, newest first, and warns of the damaged ones."""
    for step in reversed(saved_steps(workdir)):
        path = step_folder(workdir.resolve(), step)
        try:
            if at_most is None or step <= at_most:
                yield Checkpoint(step, *_read(path, targets))
        except DamageError as damage:
            logger.warning(f"Skipping the damaged checkpoint {path}: {damage}")


class Saver:
    """Writes checkpoints in the background. Old ones go only once a new one is complete.

    Attributes:
      description: Goes into each checkpoint. It may be replaced between saves.
    """

    def __init__(
        self,
        workdir: Path,
        description: Description,
        keep: int,
        step: int,
        at_most: int | None = None,
    ) -> None:
        """Prepares to continue from `step`, in a work folder that no other run is using.

        Later checkpoints are set aside. `at_most` is what `read_latest` was given: those past it
        are superseded, and it skipped the others because they are damaged.
        """
        self._workdir, self.description, self._keep = workdir.resolve(), description, keep
        self._checkpointer = _checkpointer()
        self._awaited: Path | None = None
        steps = saved_steps(workdir)
        self._latest = step if step in steps else None
        if is_first_host():
            self._clear_the_way([later for later in steps if later > step], at_most)
        self._settings = contextlib.ExitStack()
        if not has_locks(self._workdir):
            self._settings.enter_context(using_lock_files())

    def save(self, step: int, trees: Trees, keep: bool = False) -> None:
        """Starts to write a checkpoint, and returns once its arrays may be donated.

        Pruning spares the latest checkpoint with `keep`. The step that was saved last, or that
        the run continues from, is not written again, but can still be marked so.
        """
        path = step_folder(self._workdir, step)
        with self._writing():
            self._checkpointer.wait_until_finished()
            self._tidy()
            if is_first_host() and step != self._latest:
                folders.begin(path)
            if is_first_host() and keep:
                folders.mark(path, folders.KEPT)
            if step != self._latest:
                self._awaited, self._latest = path, step
                self._checkpointer.save(path, args=self._items(trees))

    def poll(self) -> None:
        """Raises if the background write has failed, and tidies up if it has finished."""
        with self._writing():
            self._checkpointer.check_for_errors()
            self._tidy()

    def wait_without_pruning(self) -> None:
        """Waits for the last write, and leaves the older checkpoints in place."""
        with self._writing():
            self._checkpointer.wait_until_finished()
        self._awaited = None
        wait_for_every_host()

    def close(self) -> None:
        """Waits for the last write."""
        with self._settings, self._writing():
            self._checkpointer.close()
            self._tidy()

    def _clear_the_way(self, later_steps: list[int], at_most: int | None) -> None:
        with self._writing():
            (self._workdir / FOLDER).mkdir(exist_ok=True)
            folders.clean_up(self._workdir)
            for later in later_steps:
                reason = "damaged" if at_most is None or later <= at_most else "superseded"
                aside = folders.set_aside(step_folder(self._workdir, later), reason)
                logger.info(f"The {reason} checkpoint of step {later:,} is now in {aside}.")

    def _items(self, trees: Trees) -> Any:
        # Orbax refuses a tree without arrays, so only its checksum, None, records it.
        stored = {name: storable(tree) for name, tree in trees.items()}
        stored = {name: tree for name, tree in stored.items() if jax.tree.leaves(tree)}
        checksums = {name: checksum(stored[name]) if name in stored else None for name in trees}
        args = _orbax().args
        return args.Composite(
            description=args.JsonSave(self.description.to_record() | {"checksums": checksums}),
            **{name: args.PyTreeSave(tree) for name, tree in stored.items()},
        )

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError.
            if is_first_host() and self._awaited:
                folders.abandon(self._awaited)
            self._awaited = None
            raise write_failure(self._workdir / FOLDER, error) from error

    def _tidy(self) -> None:
        if is_first_host() and self._awaited and folders.is_committed(self._awaited):
            self._awaited = None
            folders.clean_up(self._workdir)
            folders.prune(self._workdir, self._keep)


def _checkpointer() -> Any:
    """Makes a writer that renames no folder, which a bucket cannot do."""
    ocp = _orbax()
    # Hosts share the writing of a replicated array. On one host that gains nothing, and would
    # compile a program for every shape and device.
    arrays = ocp.type_handlers.ArrayHandler(use_replica_parallel=jax.process_count() > 1)
    types = ocp.type_handlers.create_type_handler_registry((jax.Array, arrays))
    handlers = ocp.DefaultCheckpointHandlerRegistry()
    handlers.add(
        None, ocp.args.PyTreeSave, ocp.PyTreeCheckpointHandler(type_handler_registry=types)
    )
    handlers.add(None, ocp.args.JsonSave, ocp.JsonCheckpointHandler())
    in_place = ocp.path.atomicity.CommitFileTemporaryPath
    options = ocp.CompositeOptions(temporary_path_class=in_place)
    handler = ocp.CompositeCheckpointHandler(composite_options=options, handler_registry=handlers)
    return ocp.AsyncCheckpointer(handler, temporary_path_class=in_place)


def _read(path: Path, targets: Callable[[Description], Trees]) -> tuple[Description, Trees]:
    description, checksums = read_on_every_host(path / "description", _describe)
    trees = {}
    for name, target in targets(description).items():
        if name not in checksums:
            raise DamageError(f"it has no checksum of {name!r}")
        wanted = storable(target)
        stored: Any = {}
        if checksums[name] is None:
            check_fit(path / name, stored, wanted)
        else:
            stored = read_on_every_host(path / name, functools.partial(_restore, wanted=wanted))
            if checksum(stored) != checksums[name]:
                raise DamageError(f"the checksum of {name!r} does not match")
        trees[name] = rebuilt(target, stored)
    return description, trees


def _describe(folder: Path) -> tuple[Description, dict[str, int | None]]:
    record = json.loads((folder / "metadata").read_bytes())
    return Description.from_record(record, folder.parent), dict(record["checksums"])


def _restore(folder: Path, wanted: Any) -> Any:
    """Reads one tree of arrays."""
    ocp = _orbax()
    # A handler, unlike a checkpointer, does not wait for other hosts, so one can retry alone.
    with contextlib.closing(ocp.StandardCheckpointHandler()) as handler:
        layout = handler.metadata(epath.Path(folder)).tree
        check_fit(folder, layout, wanted)
        # Orbax also compares the containers that hold nothing, so it is asked in its own terms.
        leaves = by_path(wanted)
        asked = jax.tree.map_with_path(lambda keys, _: leaves[path_name(keys)], layout)
        return handler.restore(epath.Path(folder), args=ocp.args.StandardRestore(asked))


def _orbax() -> Any:
    """Imports Orbax on first use, since that is slow and an exported model does without it."""
    import orbax.checkpoint

    return orbax.checkpoint
