"""Process-wide settings that make a CPU faster. The library makes them only when asked."""

import contextlib
import importlib.util
import os

import jax

from hdm_jax.allocator import keep_freed_memory
from hdm_jax.devices import has_gpu_driver, usable_cores

COMPILER_OPTIONS: dict[str, str | int] = {
    # That pass drops the barriers of `networks.cpu`, and those that let `remat` save memory.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    # LLVM's higher levels take longer, and the steps are no faster for them.
    "xla_backend_optimization_level": 1,
}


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
    # By default XLA aborts when one CPU device waits 40 s for another, as after Ctrl-Z. An
    # older XLA has no flags for that, and aborts at a flag that it does not know.
    if "xla_cpu_collective" not in flags and jax.__version_info__ >= (0, 8, 1):
        for action in ("warn_stuck", "terminate"):
            _default_flag(f"xla_cpu_collective_call_{action}_timeout_seconds", 604800)
    if _will_use_cpu():
        for name, value in COMPILER_OPTIONS.items():
            _default_flag(name, value)
        keep_freed_memory()


def _default_flag(name: str, value: object) -> None:
    if name not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} --{name}={value}".strip()


def _will_use_cpu() -> bool:
    """Asking JAX would start it, and it could then no longer join other hosts."""
    if platforms := jax.config.values["jax_platforms"]:
        return platforms.split(",")[0] == "cpu"
    has_gpu = has_gpu_driver() and importlib.util.find_spec("jax_plugins")
    return not (has_gpu or importlib.util.find_spec("libtpu"))
