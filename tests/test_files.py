import errno
from pathlib import Path

import pytest

from hdm_jax import InputError
from hdm_jax.files import local_path, replacing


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
