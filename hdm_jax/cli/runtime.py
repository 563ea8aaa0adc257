"""Process-wide settings. The library leaves these to its caller; see docs/performance.md."""

import argparse
import os

import jax

from hdm_jax.cli import clusters
from hdm_jax.files import cache_folder
from hdm_jax.tuning import tune_cpu

CACHE_BYTES = 4 * 2**30


def configure(args: argparse.Namespace) -> None:
    """Must run before JAX first touches a device. What the environment sets is left alone."""
    tune_cpu()
    clusters.join(args.distributed, args.coordinator, args.num_processes, args.process_id)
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
