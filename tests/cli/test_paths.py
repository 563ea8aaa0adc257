import contextlib
from pathlib import Path

import pytest

from hdm_jax import InputError
from hdm_jax.cli import flags, paths


@contextlib.contextmanager
def running(*words):
    args = flags.parse(["sample", "--model=cifar10", *words])
    with contextlib.ExitStack() as args.claims:
        yield paths.output_folder(args, "generated")


def test_commands_that_run_at_once_get_a_folder_each():
    with running() as first, running() as second:
        assert (first, second) == (Path("generated/000"), Path("generated/001"))
        (second / "samples.nc").touch()
    with running() as first, running() as third:
        assert (first.name, third.name) == ("000", "002")


def test_a_named_folder_is_refused_while_in_use_and_once_it_holds_a_result():
    refused = pytest.raises(InputError, match="already exists, or is in use")
    with running("--out=mine") as folder:
        with refused, running("--out=mine"):
            pass
        (folder / "samples.nc").touch()
    with refused, running("--out=mine"):
        pass
    assert list(Path("mine").iterdir()) == [folder / "samples.nc"]
