"""Process-wide settings that make a CPU faster. The library makes them only when asked."""

import contextlib
import ctypes
import functools
import importlib.util
import mmap
import os
import platform
import re
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from hdm_jax.devices import has_gpu_driver, usable_cores

COMPILER_OPTIONS: dict[str, str | int] = {
    # LLVM's higher levels take longer, and the steps are no faster for them.
    "xla_backend_optimization_level": 1,
    # By default XLA uses only half the width of AVX-512. Other CPUs ignore the wish.
    "xla_cpu_prefer_vector_width": 512,
}
# That pass drops the barriers of `networks.cpu`, and those that let `remat` save memory. This is a
# flag and not an option, so that it also reaches a user's own `jit` of our functions.
BARRIER_FLAGS = {"xla_disable_hlo_passes": "cse_barrier_expander"}
# By default XLA aborts when one CPU device waits 40 s for another, as after Ctrl-Z.
TIMEOUT_FLAGS = {
    f"xla_cpu_collective_call_{action}_timeout_seconds": "604800"
    for action in ("warn_stuck", "terminate")
}
# The first and the last JAX that are known to have all those flags. Others are asked.
KNOWN_VERSIONS = ((0, 8, 1), (0, 12, 1))

_wanted_options: dict[str, str | int] = {}

# `mallopt`'s parameters, from malloc.h.
TRIM_THRESHOLD, TOP_PAD, MMAP_MAX, ARENA_MAX = -1, -2, -4, -8
# Only the main arena can hold large blocks, and a threshold of -1 never trims it.
KEEPING = {ARENA_MAX: 1, MMAP_MAX: 0, TOP_PAD: 2**28, TRIM_THRESHOLD: -1}
RETURNING = {MMAP_MAX: 2**16, TOP_PAD: 2**17, TRIM_THRESHOLD: 2**17}
HUGE_HEAP = 2**31
LEAST_SPARE = 2 * 2**30
SECONDS_BETWEEN_LOOKS = 0.5


def tune_cpu() -> None:
    """Sets up this process to train and sample faster on a CPU, as the command line does.

    It makes two CPU devices, which keep two cores busy with half a batch each. On Linux it also
    keeps freed memory for the next step, for as long as the machine has memory to spare.

    Call it before JAX first computes anything, since the devices are fixed from then on. It is
    harmless to call it later, twice, or on a GPU. It leaves alone whatever you have set yourself,
    through `jax.config` or the environment.

    Example:
      >>> import hdm_jax
      >>> hdm_jax.tune_cpu()
    """
    flags = os.environ.get("XLA_FLAGS", "")
    chosen = jax.config.values["jax_num_cpu_devices"] >= 0 or "host_platform_device_count" in flags
    # XLA runs many small operations on one core. Two devices, with half a batch each, use two.
    if not chosen and usable_cores() > 1:
        with contextlib.suppress(RuntimeError):  # JAX has started.
            jax.config.update("jax_num_cpu_devices", 2)
    wanted = {} if "xla_cpu_collective" in flags else dict(TIMEOUT_FLAGS)
    if _will_use_cpu():
        wanted |= BARRIER_FLAGS
        _wanted_options.update(COMPILER_OPTIONS)
        keep_freed_memory()
    added = [f"--{name}={value}" for name, value in wanted.items() if name not in flags]
    if added and not KNOWN_VERSIONS[0] <= jax.__version_info__ <= KNOWN_VERSIONS[1]:
        added = _accepted_flags(added)
    if added:
        os.environ["XLA_FLAGS"] = " ".join([flags, *added]).strip()


def compiler_options() -> dict[str, str | int]:
    """Returns the `compiler_options` for an outermost `jax.jit`. There are none before `tune_cpu`.

    An option is left out if the user has set it, or if this XLA does not have it.
    """
    if jax.config.values.get("jax_disable_most_optimizations"):
        return {}
    flags, wanted = os.environ.get("XLA_FLAGS", ""), _wanted_options.items()
    return {name: value for name, value in wanted if name not in flags and _is_option(name, value)}


@functools.cache
def _is_option(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _accepted_flags(flags: list[str]) -> list[str]:
    """Tries the flags in another process, since XLA ends a process that has an unknown one."""
    command = [sys.executable, "-c", "from jaxlib import xla_client; xla_client.CompileOptions()"]
    environment = os.environ | {"XLA_FLAGS": " ".join(flags)}
    try:
        trial = subprocess.run(command, env=environment, capture_output=True, timeout=60)
    except (OSError, subprocess.SubprocessError):
        return []
    if trial.returncode == 0:
        return flags
    refused = re.findall(r"--\S+", trial.stderr.decode(errors="replace"))
    rest = [flag for flag in flags if flag not in refused]
    return _accepted_flags(rest) if 0 < len(rest) < len(flags) else []


def _will_use_cpu() -> bool:
    """Predicts JAX's backend without starting it, after which it could not join other hosts."""
    if platforms := jax.config.values["jax_platforms"]:
        return platforms.split(",")[0] == "cpu"
    has_gpu = has_gpu_driver() and importlib.util.find_spec("jax_plugins")
    return not (has_gpu or importlib.util.find_spec("libtpu"))


@functools.cache
def keep_freed_memory() -> None:
    """Asks glibc to keep freed memory until it runs short, unless the user has tuned glibc.

    XLA allocates a step's working memory afresh at every step. By default glibc hands each large
    block back to the system, which must then clear and map every page of it again.
    """
    is_tuned = "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "") or any(
        name.startswith("MALLOC_") for name in os.environ
    )
    if platform.libc_ver()[0] == "glibc" and not is_tuned and has_memory_to_spare():
        _set_malloc(KEEPING)
        _use_huge_pages()
        threading.Thread(target=_return_when_short, name="hdm-jax-memory", daemon=True).start()


def has_memory_to_spare(root: Path = Path("/")) -> bool:
    """Says whether this process could double in size, within the machine's and its job's limits."""
    try:
        held = _bytes_in(root / "proc/self/status", "VmRSS:")
        free = _bytes_in(root / "proc/meminfo", "MemAvailable:")
        spare = min([free, *(limit - held for limit in _job_limits(root))])
    except (OSError, ValueError):
        return False
    return spare > max(held, LEAST_SPARE)


def _return_when_short() -> None:
    while has_memory_to_spare():
        time.sleep(SECONDS_BETWEEN_LOOKS)
    _set_malloc(RETURNING)
    ctypes.CDLL(None).malloc_trim(0)


def _use_huge_pages() -> None:
    """Asks for huge pages for the heap. Until that heap is used, it takes only addresses."""
    libc, size = ctypes.CDLL(None), ctypes.c_size_t(HUGE_HEAP)
    libc.malloc.restype = ctypes.c_void_p
    if start := libc.malloc(size):
        libc.madvise(ctypes.c_void_p(start - start % mmap.PAGESIZE), size, mmap.MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(start))


def _set_malloc(parameters: dict[int, int]) -> None:
    for parameter, value in parameters.items():
        ctypes.CDLL(None).mallopt(parameter, value)


def _bytes_in(table: Path, name: str) -> int:
    words = table.read_bytes().split()
    return 1024 * int(words[words.index(name.encode()) + 1])


def _job_limits(root: Path) -> Iterator[int]:
    """Yields the memory limits that a container or Slurm sets, in either version of cgroups."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controller, group = line.split(":", 2)
        if name := {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller):
            inner = Path(group.lstrip("/"))
            for folder in (inner, *inner.parents):
                with contextlib.suppress(OSError, ValueError):  # No file, or "max", is no limit.
                    yield int((root / "sys/fs/cgroup" / controller / folder / name).read_text())
