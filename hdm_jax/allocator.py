"""Asks glibc to keep freed memory.

XLA allocates a step's working memory afresh at every step. By default glibc hands each large block
back to the system, which must then clear and map every page of it again.
"""

import contextlib
import ctypes
import functools
import mmap
import os
import platform
import threading
import time
from collections.abc import Iterator
from pathlib import Path

# `mallopt`'s parameters, from malloc.h.
TRIM_THRESHOLD, TOP_PAD, MMAP_MAX, ARENA_MAX = -1, -2, -4, -8
# Only the main arena can hold large blocks, and a threshold of -1 never trims it.
KEEPING = {ARENA_MAX: 1, MMAP_MAX: 0, TOP_PAD: 2**28, TRIM_THRESHOLD: -1}
RETURNING = {MMAP_MAX: 2**16, TOP_PAD: 2**17, TRIM_THRESHOLD: 2**17}
HUGE_HEAP = 2**31
LEAST_SPARE = 2 * 2**30
SECONDS_BETWEEN_LOOKS = 0.5


@functools.cache
def keep_freed_memory() -> None:
    """Lasts until memory runs short. Does nothing without glibc, or if the user has tuned it."""
    is_tuned = "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "") or any(
        name.startswith("MALLOC_") for name in os.environ
    )
    if platform.libc_ver()[0] == "glibc" and not is_tuned and has_memory_to_spare():
        _set(KEEPING)
        _use_huge_pages()
        threading.Thread(target=_return_when_short, name="hdm-jax-memory", daemon=True).start()


def has_memory_to_spare(root: Path = Path("/")) -> bool:
    """Whether this process could double in size, within the machine's and its job's limits."""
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
    _set(RETURNING)
    ctypes.CDLL(None).malloc_trim(0)


def _use_huge_pages() -> None:
    """Many systems give them only on request. Until it is used, this heap is only addresses."""
    libc, size = ctypes.CDLL(None), ctypes.c_size_t(HUGE_HEAP)
    libc.malloc.restype = ctypes.c_void_p
    if start := libc.malloc(size):
        libc.madvise(ctypes.c_void_p(start - start % mmap.PAGESIZE), size, mmap.MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(start))


def _set(parameters: dict[int, int]) -> None:
    for parameter, value in parameters.items():
        ctypes.CDLL(None).mallopt(parameter, value)


def _bytes_in(table: Path, name: str) -> int:
    words = table.read_bytes().split()
    return 1024 * int(words[words.index(name.encode()) + 1])


def _job_limits(root: Path) -> Iterator[int]:
    """Containers and Slurm limit memory through control groups, of which there are two versions."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controller, group = line.split(":", 2)
        if name := {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller):
            inner = Path(group.lstrip("/"))
            for folder in (inner, *inner.parents):
                with contextlib.suppress(OSError, ValueError):  # No file, or "max", is no limit.
                    yield int((root / "sys/fs/cgroup" / controller / folder / name).read_text())
