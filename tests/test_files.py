import errno
import fcntl
import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

from hdm_jax import InputError
from hdm_jax.files import claimed, local_path, locked, replacing, replacing_path


@pytest.mark.parametrize("kind", [str, Path])
@pytest.mark.parametrize(("scheme", "program"), [("gs", "gcsfuse"), ("s3", "s3fs")])
def test_a_buckets_url_says_how_to_mount_it(kind, scheme, program):
    with pytest.raises(InputError, match=f"{program} .*ours ~/ours`.* ~/ours/runs/a"):
        local_path(kind(f"{scheme}://ours/runs/a"))


def test_a_failed_write_names_the_file_and_leaves_the_old_one(tmp_path):
    (tmp_path / "a.png").write_bytes(b"old")
    with pytest.raises(OSError, match=r"No space: '.*/a\.png'"), replacing(tmp_path / "a.png"):
        raise OSError(errno.ENOSPC, "No space")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def refuse_locks(monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)


def test_a_folder_has_one_holder_at_a_time(tmp_path):
    for _ in range(2):
        with locked(tmp_path / "new", "study"):
            refused = pytest.raises(InputError, match=r"in use by another study.* another workdir")
            with refused, locked(tmp_path / "new", "study"):
                pass


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch, caplog, number):
    refuse_locks(monkeypatch, number)
    with locked(tmp_path, "run"):
        assert f"has no locks ({os.strerror(number)})" in caplog.text


def test_other_failures_to_lock_are_errors(tmp_path, monkeypatch):
    refuse_locks(monkeypatch, errno.EIO)
    with pytest.raises(OSError, match="Input/output error"), locked(tmp_path, "run"):
        pass


def test_netcdfs_own_error_becomes_a_plain_one(tmp_path):
    plain = pytest.raises(OSError, match=r"a\.nc could not be written .* disk full")
    with plain, replacing_path(tmp_path / "a.nc") as partial:
        partial.write_bytes(b"half")
        raise RuntimeError("NetCDF: HDF error")
    assert not list(tmp_path.iterdir())


def test_a_write_removes_the_partial_files_of_dead_writers_only(tmp_path):
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        pass
    writers = [(os.getpid(), platform.node()), (ended.pid, "far"), (ended.pid, platform.node())]
    alive, far, dead, old = (
        tmp_path / f".0123abcd.{process}@{host}.partial" for process, host in [*writers, (1, "far")]
    )
    for path in (alive, far, dead, old, not_ours := tmp_path / ".download.partial"):
        path.touch()
    for path in (old, not_ours):
        os.utime(path, (0, 0))
    with replacing(tmp_path / "new"):
        pass
    assert set(tmp_path.iterdir()) == {alive, far, not_ours, tmp_path / "new"}


@pytest.mark.parametrize("is_folder", [False, True])
def test_a_path_is_free_until_it_is_claimed_or_holds_a_result(tmp_path, is_folder):
    path = tmp_path / "new" / "out"
    with claimed(path, is_folder) as first, claimed(path, is_folder) as second:
        assert first and not second
    assert not list(tmp_path.iterdir())
    with claimed(path, is_folder) as is_free:
        assert is_free
        (result := path / "a.nc" if is_folder else path).touch()
    with claimed(path, is_folder) as is_free:
        assert not is_free
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [result]
