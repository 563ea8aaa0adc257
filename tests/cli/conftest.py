import logging
import sys
import warnings

import pytest

from hdm_jax import cli


@pytest.fixture(autouse=True)
def inside_this_process(monkeypatch, tmp_path):
    """`main` sets up a whole process. Here it leaves JAX alone, and the rest is put back."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.runtime, "tune_cpu", lambda: None)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    monkeypatch.setattr(sys, "unraisablehook", sys.unraisablehook)
    for name in ("handlers", "propagate"):
        logger = logging.getLogger("hdm_jax")
        monkeypatch.setattr(logger, name, getattr(logger, name))
    level = logger.level
    yield
    logger.setLevel(level)
