"""Process-wide settings. The library leaves these to its caller; see docs/performance.md."""

import argparse
import os

import jax

from hdm_jax.errors import InputError, check_integer
from hdm_jax.files import cache_folder
from hdm_jax.tuning import tune_cpu

CACHE_BYTES = 4 * 2**30


def configure(args: argparse.Namespace) -> None:
    """Must run before JAX first touches a device. What the environment sets is left alone."""
    tune_cpu()
    _join_hosts(args)
    # Only the first host would fill the cache, and with it CPU hosts deadlock on JAX 0.12.
    if not jax.distributed.is_initialized():
        cache_compilations()


def cache_compilations() -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = cache_folder("jax")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:  # A read-only home costs time, and nothing else.
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)


def _join_hosts(args: argparse.Namespace) -> None:
    explicit = (args.coordinator, args.num_processes, args.process_id)
    if all(value is None for value in explicit):
        if args.distributed:
            try:
                jax.distributed.initialize()
            except ValueError as error:
                raise InputError(
                    f"--distributed found no cluster ({error}) Give --coordinator, "
                    "--num_processes and --process_id."
                ) from None
        return
    if None in explicit:
        raise InputError("Give --coordinator, --num_processes and --process_id together.")
    if not args.coordinator.rpartition(":")[2].isdecimal():
        raise InputError(f"--coordinator must be HOST:PORT; got {args.coordinator!r}.")
    check_integer("--num_processes", args.num_processes, 1)
    check_integer("--process_id", args.process_id, 0, args.num_processes - 1)
    jax.distributed.initialize(*explicit, cluster_detection_method="deactivate")
