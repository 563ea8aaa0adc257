import json
import os
import platform
import subprocess
import sys

import jax
import pytest
from support import ROOT

from hdm_jax import devices, tuning

GIB = 2**30

# Loaded by its path and without JAX, to spare the seconds that importing it takes.
COUNT_FAULTS = """
import json, resource, runpy, sys, threading, unittest.mock
sys.modules["jax"] = sys.modules["hdm_jax.devices"] = unittest.mock.Mock()
allocator = runpy.run_path(sys.argv[1])["_set_malloc"].__globals__
spare = [True]
allocator["has_memory_to_spare"] = lambda: spare[0]

def faults():
    b"x" * 2**27
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    b"y" * 2**27
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

def held():
    return allocator["_bytes_in"](allocator["Path"]("/proc/self/status"), "VmRSS:")

found = [faults()]
allocator["keep_freed_memory"]()
allocator["keep_freed_memory"]()
(watcher,) = set(threading.enumerate()) - {threading.main_thread()}
found += [faults(), held()]
spare[0] = False
watcher.join()
print(json.dumps([*found, held()]))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_freed_memory_is_reused_until_it_runs_short():
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("MALLOC_", "GLIBC_"))}
    command = [sys.executable, "-c", COUNT_FAULTS, ROOT / "hdm_jax" / "tuning.py"]
    before, after, kept, returned = json.loads(subprocess.check_output(command, env=plain))
    assert after < before / 10
    assert kept - returned > 0.9 * 2**27


@pytest.mark.parametrize(
    ("held", "free", "limits", "expected"),
    [
        (1, 20, {}, True),
        (1, 1, {}, False),
        (12, 10, {}, False),
        (1, 20, {"job/step/memory.max": "max", "job/memory.max": 8 * GIB}, True),
        (5, 20, {"job/step/memory.max": "max", "job/memory.max": 8 * GIB}, False),
        (5, 20, {"memory/job/memory.limit_in_bytes": 8 * GIB}, False),
    ],
)
def test_spare_memory_heeds_a_jobs_limit(tmp_path, held, free, limits, expected):
    assert not tuning.has_memory_to_spare(tmp_path)
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()} | {
        "proc/self/status": f"Name:\tpython\nVmRSS:\t{held * 2**20} kB\n",
        "proc/meminfo": f"MemFree: 1 kB\nMemAvailable: {free * 2**20} kB\n",
        "proc/self/cgroup": "4:memory:/job\n3:cpuset:/\n0::/job/step\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    assert tuning.has_memory_to_spare(tmp_path) == expected


def test_tuning_again_after_jax_has_started_changes_nothing(monkeypatch):
    before = jax.devices(), os.environ.get("XLA_FLAGS")
    tuning.tune_cpu()
    unset = jax.config.values | {"jax_num_cpu_devices": -1}
    monkeypatch.setattr(type(jax.config), "values", unset)
    tuning.tune_cpu()
    assert (jax.devices(), os.environ.get("XLA_FLAGS")) == before


@pytest.mark.parametrize("has_gpu", [False, True])
def test_memory_is_kept_only_for_a_cpu(monkeypatch, tmp_path, has_gpu):
    calls = []
    (tmp_path / "jax_plugins").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(devices, "GPU_DRIVERS", [tmp_path] * has_gpu)
    monkeypatch.setattr(type(jax.config), "values", jax.config.values | {"jax_platforms": None})
    monkeypatch.setattr(tuning, "keep_freed_memory", lambda: calls.append("kept"))
    tuning.tune_cpu()
    assert calls == ([] if has_gpu else ["kept"])


def test_a_flag_that_this_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_dump_to=mine")
    monkeypatch.setattr(tuning, "KNOWN_VERSIONS", ((0, 0, 1), (0, 0, 2)))
    monkeypatch.setattr(tuning, "TIMEOUT_FLAGS", {"xla_dropped_since": "1"})
    tuning.tune_cpu()
    assert (
        os.environ["XLA_FLAGS"]
        == "--xla_dump_to=mine --xla_disable_hlo_passes=cse_barrier_expander"
    )


def test_an_option_that_this_xla_lacks_or_that_the_user_set_is_left_out(monkeypatch, optimised):
    monkeypatch.setitem(tuning._wanted_options, "xla_dropped_since", 1)
    monkeypatch.setenv("XLA_FLAGS", "")
    assert tuning.compiler_options() == tuning.COMPILER_OPTIONS
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=2")
    assert tuning.compiler_options() == {"xla_cpu_prefer_vector_width": 512}
