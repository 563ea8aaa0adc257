import os
import shutil
from pathlib import Path

import jax
import pytest
from support import tiny_config, write_tiny_dinov2

import hdm_jax
from hdm_jax.cli import runtime
from hdm_jax.files import cache_folder

os.environ["NO_GCE_CHECK"] = "true"
# Moving XDG_CACHE_HOME, below, should not make the optional tests download their model again.
os.environ.setdefault("HF_HOME", str(cache_folder("").parent / "huggingface"))
# Tiny models spend their time compiling, so skip the optimiser and cache whatever is compiled.
for name, value in {
    "jax_platforms": "cpu",
    "jax_disable_most_optimizations": True,
    "jax_persistent_cache_min_compile_time_secs": 0.2,
}.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)
# The older emitters compile a third faster. Later versions may abort at the flag.
if jax.__version_info__[:2] == (0, 10):
    os.environ["XLA_FLAGS"] = (
        os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    )
runtime.tune_cpu()
# Code for several devices takes longer to compile, so only the tests that are about them have them.
jax.config.update("jax_num_cpu_devices", int(os.environ.get("JAX_NUM_CPU_DEVICES", 1)))


def pytest_runtest_setup(item):
    if item.get_closest_marker("devices") and jax.device_count() != 8:
        pytest.skip("It needs JAX_NUM_CPU_DEVICES=8, as in the second pass of scripts/test.")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for every worker and every command that the tests start."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ["XDG_CACHE_HOME"] = str(folder)
    runtime.cache_compilations()


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """Each program maps some memory, and XLA crashes at Linux's limit of 65,530 mappings."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """A work folder with checkpoints at steps 4 and 6, and what `train` returned. Do not change."""
    workdir = tmp_path_factory.mktemp("trained")
    return workdir, hdm_jax.train(tiny_config(sample_every=4), workdir)


@pytest.fixture
def workdir(trained, tmp_path):
    """A copy of that work folder, somewhere else."""
    return shutil.copytree(trained[0], tmp_path / "moved runs" / "übung")


@pytest.fixture(scope="session")
def tiny_dinov2(tmp_path_factory):
    return write_tiny_dinov2(tmp_path_factory.mktemp("dinov2"))


@pytest.fixture
def optimised():
    """For the tests that draw enough images to spend their time running."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
