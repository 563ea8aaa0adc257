import errno
import os
import sys
import time
from pathlib import Path

import orbax.checkpoint as ocp
import pytest

from hdm_jax.checkpoints import saved_steps


def break_files(folder):
    """A link to itself fails in the system, for Python and TensorStore alike. Returns the cure."""
    contents = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    for path in contents:
        path.unlink()
        path.symlink_to(path)

    def mend(*_):
        for path, content in contents.items():
            path.unlink()
            path.write_bytes(content)

    return mend


@pytest.mark.parametrize("part", ["description", "ema", "ema/d"])
def test_a_failing_read_is_tried_again_and_is_never_damage(run, monkeypatch, caplog, part):
    run.save(1, 2)
    mend = break_files(run.folder / "2" / part)
    with pytest.raises(OSError, match=f"Could not read .*ckpt/2/.*: {os.strerror(errno.ELOOP)}"):
        run.latest()
    monkeypatch.setattr(time, "sleep", mend)
    assert run.latest() == 2
    assert "damaged" not in caplog.text


@pytest.mark.parametrize("method", ["iterdir", "read_bytes"])
def test_one_input_output_error_goes_unnoticed(run, monkeypatch, method):
    def fail_once(*_):
        monkeypatch.undo()
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    run.save(1, 2)
    monkeypatch.setattr(Path, method, fail_once)
    assert run.latest() == 2
    assert getattr(Path, method) is not fail_once


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (OSError(errno.ENOSPC, ""), "No space left on device.* Free some disk space"),
        (OSError(errno.EROFS, ""), "Read-only file system.* permissions"),
        (ValueError("UNKNOWN: write [os_error_code='5']"), "Input/output error.* connection"),
        (ValueError("Something else [spec]"), r": Something else\. Earlier ones are intact\.$"),
    ],
)
def test_a_failed_write_names_its_cause(run, monkeypatch, error, message):
    def fail(*_, **__):
        raise error

    run.save(1)
    with monkeypatch.context() as patch, pytest.raises(OSError, match=message):
        patch.setattr(ocp.PyTreeCheckpointHandler, "finalize", fail)
        run.save(2, step=1, keep=1)
    assert saved_steps(run.workdir) == [1]
    run.save(3, step=1)
    assert run.names() == ["1", "3"]


def test_checkpoints_are_written_if_orbax_moves_its_private_defaults(run, monkeypatch):
    monkeypatch.setattr("hdm_jax.checkpoints.runs.has_locks", lambda _: False)
    monkeypatch.setitem(sys.modules, "orbax.checkpoint._src.serialization.tensorstore_utils", None)
    run.save(1)
    assert run.latest() == 1
