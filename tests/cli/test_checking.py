import argparse
import os

import jax
import jax.numpy as jnp
import pytest

from hdm_jax.cli import checking, machine
from hdm_jax.diffusion import bases


@pytest.mark.devices
def test_a_sound_machine_passes_and_nothing_is_left(tmp_path, capsys):
    checking.check_command(argparse.Namespace(workdir=str(tmp_path)))
    report = capsys.readouterr().out
    assert f"jax {jax.__version__}" in report and "8 × cpu" in report
    assert report.count(" ok: ") == 5 and "unbroken run's by 0.0e+00" in report
    assert not any(tmp_path.iterdir())


def test_each_failure_is_reported_and_sets_the_status(tmp_path, monkeypatch, capsys):
    def coarse(*arguments):  # As TF32 rounds.
        return bases.from_modes(*arguments).astype(jnp.float16).astype(jnp.float32)

    monkeypatch.setattr("hdm_jax.diffusion.operator.from_modes", coarse)
    # A new function, so that `jit` traces it again.
    monkeypatch.setattr(checking, "apply_heat", lambda *a, real=checking.apply_heat: real(*a))
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match="2 check"):
        checking.check_command(argparse.Namespace(workdir=str(tmp_path / "file")))
    report = capsys.readouterr().out
    assert "Transforms FAILED: only within" in report and "Training   FAILED" in report


@pytest.mark.parametrize(
    ("platforms", "plugins", "cause"),
    [
        ("cpu", {}, "JAX_PLATFORMS=cpu hides it"),
        (None, {}, r"not installed. Run: pip install 'jax\[cuda12\]=="),
        (None, {"jax-cuda12-plugin": "0.4.1"}, "has version 0.4.1, and jaxlib"),
        (None, {"jax-cuda12-plugin": jax.lib.__version__}, "did not start"),
    ],
)
def test_a_gpu_that_jax_does_not_see_is_noticed(tmp_path, monkeypatch, platforms, plugins, cause):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'Tesla T4, 15360 MiB, 550.54'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(machine, "plugins", lambda: plugins)
    monkeypatch.setattr(type(jax.config), "values", {"jax_platforms": platforms})
    assert "Tesla T4" in machine.software()["NVIDIA"]
    with pytest.raises(checking.CheckError, match=f"has a GPU, but JAX sees only the CPU.*{cause}"):
        checking._check_devices()
