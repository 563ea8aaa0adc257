"""What a bug report should say about the machine."""

import importlib.metadata
import os
import platform
import re
import subprocess

import jax

from hdm_jax import __version__, devices

PACKAGES = (
    *("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "tensorstore"),
    *("numpy", "scipy", "pillow", "protobuf"),
)
SETTINGS = ("JAX_", "XLA_", "CUDA_VISIBLE_DEVICES", "NVIDIA_TF32_OVERRIDE")


def software() -> dict[str, str]:
    versions = {name: importlib.metadata.version(name) for name in PACKAGES} | plugins()
    settings = [f"{k}={v}" for k, v in sorted(os.environ.items()) if k.startswith(SETTINGS)]
    return {
        "hdm-jax": __version__,
        "Python": f"{platform.python_version()} on {platform.platform()}",
        "Packages": ", ".join(f"{name} {version}" for name, version in versions.items()),
        "Settings": " ".join(settings) or "none",
        "Cores": str(devices.usable_cores()),
        "NVIDIA": "; ".join(nvidia_gpus()) or "none",
    }


def plugins() -> dict[str, str]:
    """Returns the version of each installed package through which JAX drives an accelerator."""
    found = ((each.name or "", each.version) for each in importlib.metadata.distributions())
    return {name: version for name, version in found if re.match(r"jax.*plugin|libtpu", name)}


def nvidia_gpus() -> list[str]:
    """Asks NVIDIA's driver for each GPU's name, memory and driver version."""
    query = ["nvidia-smi", "--query-gpu=name,memory.total,driver_version", "--format=csv,noheader"]
    try:
        answer = subprocess.run(query, capture_output=True, text=True, timeout=20, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    return answer.stdout.strip().splitlines()


def describe_devices() -> str:
    first = jax.local_devices()[0]
    limit = (first.memory_stats() or {}).get("bytes_limit")
    memory = f" with {limit / 2**30:.1f} GiB each for JAX" if limit else ""
    return (
        f"{jax.device_count()} × {first.device_kind}{memory}, in {jax.process_count()} process(es)"
    )


def why_gpu_is_unseen() -> str | None:
    """Explains why JAX does not use the machine's NVIDIA GPU, or returns None if all is well."""
    if jax.default_backend() != "cpu" or not nvidia_gpus():
        return None
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides it. Unset that variable."
    if jax.config.values["jax_platforms"] == "cpu":
        return "JAX_PLATFORMS=cpu hides it. Unset that variable."
    wanted = importlib.metadata.version("jaxlib")
    fix = f"Run: pip install 'jax[cuda12]=={wanted}'"
    cuda = [version for name, version in plugins().items() if "cuda" in name]
    if not cuda:
        return f"JAX's CUDA plugin is not installed. {fix}"
    if wanted not in cuda:
        return f"JAX's CUDA plugin has version {cuda[0]}, and jaxlib {wanted}. {fix}"
    return "JAX's CUDA plugin did not start. Its messages above say why; the driver may be too old."
