import errno
import os
import shutil
from pathlib import Path

import pytest

from hdm_jax.checkpoints import folders, kept_step, saved_steps


def test_pruning_spares_only_the_latest_marked_checkpoint(run):
    run.save(1, 2, 3, marked=[1], keep=1)
    assert (saved_steps(run.workdir), kept_step(run.workdir)) == ([1, 3], 1)
    # The step that a run continues from is marked without being written again.
    run.save(3, 4, marked=[3], step=3, keep=1)
    assert run.names() == ["3", "3.keep", "4"]


@pytest.mark.parametrize("can_rename", [True, False])
def test_going_back_sets_later_checkpoints_aside_under_true_names(run, monkeypatch, can_rename):
    def refuse(*_):
        raise OSError(errno.EMFILE, "as gcsfuse answers")

    run.save(1, 2, 3, marked=[3], keep=3)
    shutil.rmtree(run.folder / "2" / "ema")
    assert run.latest(at_most=2) == 1
    with pytest.raises(FileNotFoundError, match="up to step 0"):
        run.latest(at_most=0)
    with monkeypatch.context() as patch:
        if not can_rename:
            patch.setattr(Path, "rename", refuse)
        run.save(2, step=1, at_most=2)
    assert [name.rpartition("-")[0] or name for name in run.names()] == [
        *("1", "2", "damaged-2", "superseded-3")
    ]
    next(run.folder.glob("superseded-*/3")).rename(run.folder / "3")
    assert run.latest() == 3


def test_a_saved_step_is_never_overwritten(run):
    run.save(1, 2)
    with pytest.raises(OSError, match="step 1 is saved already"):
        run.save(1, step=2)
    assert run.latest(at_most=1) == 1


def test_checkpoints_without_a_commit_file_count_as_older_orbax_wrote_them(run):
    run.save(1)
    for path in run.folder.rglob(folders.COMMIT):
        path.unlink()
    run.save(step=1)
    assert (run.names(), run.latest()) == (["1"], 1)


def test_a_kill_at_any_point_of_pruning_leaves_no_half_checkpoint(run, monkeypatch, tmp_path):
    class Killed(BaseException):
        pass

    def unlink(*arguments, real=os.unlink, **options):
        nonlocal allowed
        if (allowed := allowed - 1) < 0:
            raise Killed
        real(*arguments, **options)

    run.save(1, 2)
    whole = shutil.copytree(run.folder / "1", tmp_path / "whole")
    files = sum(path.is_file() for path in whole.rglob("*"))
    for count in range(files + 2):
        allowed = count
        with monkeypatch.context() as patch, pytest.raises(Killed):
            patch.setattr(os, "unlink", unlink)
            folders.prune(run.workdir, 1)
        assert saved_steps(run.workdir) == ([2] if count else [1, 2])
        folders.clean_up(run.workdir)
        assert run.names() == (["2"] if count else ["1", "2"])
        shutil.copytree(whole, run.folder / "1", dirs_exist_ok=True)
