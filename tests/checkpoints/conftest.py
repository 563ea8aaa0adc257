import contextlib

import jax
import numpy as np
import pytest

from hdm_jax import default_config
from hdm_jax.checkpoints import Description, Saver, failures, read_latest

DESCRIPTION = Description(default_config().to_dict(), ())


class Run:
    """A work folder whose checkpoint at each step holds one array, filled with that step."""

    def __init__(self, workdir):
        self.workdir, self.folder = workdir, workdir / "ckpt"

    def saver(self, step=0, keep=2, **options):
        return contextlib.closing(Saver(self.workdir, DESCRIPTION, keep, step, **options))

    def trees(self, step):
        return {"ema": {"w": jax.device_put(np.full(3, step, np.float32))}}

    def save(self, *steps, marked=(), **options):
        with self.saver(**options) as saver:
            for step in steps:
                saver.save(step, self.trees(step), keep=step in marked)

    def read(self, like=None, **options):
        def target(array):
            return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=array.sharding)

        targets = jax.tree.map(target, like or self.trees(0))
        return read_latest(self.workdir, lambda _: targets, **options)

    def latest(self, **options):
        step, _, trees = self.read(**options)
        assert trees["ema"]["w"].tolist() == [step] * 3
        return step

    def names(self):
        return sorted(path.name for path in self.folder.iterdir())


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(failures, "SECONDS_BEFORE_RETRIES", (0, 0, 0))
    return Run(tmp_path)
