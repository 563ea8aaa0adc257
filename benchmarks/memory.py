"""The compiler's account of a training step's memory on one device, for each config."""

import argparse
from typing import Any
from unittest import mock

import jax

from benchmarks.workloads import make_spec
from hdm_jax import devices
from hdm_jax.model.params import ModelSpec
from hdm_jax.networks import convolutions
from hdm_jax.training.setup import fit_to_devices
from hdm_jax.training.state import state_layout
from hdm_jax.training.step import compile_step

CPU_OPTIONS: dict[str, Any] = {
    # Buffers are planned before machine code is optimised, so that part can be skipped.
    "xla_backend_optimization_level": 0,
    # The CPU compiler otherwise drops the barriers that make rematerialisation save memory.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
CASES = {
    "digits": lambda: make_spec("digits"),
    "fashion_mnist": lambda: make_spec("fashion_mnist", 10),
    "cifar10": lambda: make_spec("cifar10"),
    "cifar10_64": lambda: make_spec("cifar10_64"),
    "lsun_church": lambda: make_spec("lsun_church"),
    "imagenet256": lambda: make_spec("imagenet256", 1000),
    "imagenet256_11GB": lambda: make_spec("imagenet256", 1000, model={"remat": True}),
}


def step_memory(spec: ModelSpec) -> tuple[float, float]:
    """GiB that last between steps, and GiB more during one. Nothing is allocated."""
    spec = ModelSpec(fit_to_devices(spec.config, 1), spec.class_names)
    mesh, size = devices.make_mesh(1), spec.config.train.batch_size
    layout = state_layout(spec, mesh)
    batch = {
        "image": jax.ShapeDtypeStruct((size, *spec.image_shape), "float32"),
        "label": jax.ShapeDtypeStruct((size,), "int32"),
    }
    # Even on a CPU, analyse the network as a GPU would get it.
    with mock.patch.object(convolutions, "suits_winograd", return_value=False):
        lowered = compile_step(layout, mesh).lower(layout, batch)
    use = lowered.compile(CPU_OPTIONS if jax.default_backend() == "cpu" else {}).memory_analysis()
    assert use is not None
    working = use.temp_size_in_bytes + use.output_size_in_bytes - use.alias_size_in_bytes
    return use.argument_size_in_bytes / 2**30, working / 2**30


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.memory", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    names = parser.parse_args().only
    print("| Config | Parameters | Batch | State, GiB | Working, GiB | Total, GiB |")
    print("|---|---|---|---|---|---|")
    for name in names:
        spec = CASES[name]()
        state, working = step_memory(spec)
        sizes = f"{spec.num_weights:,} | {spec.config.train.batch_size}"
        print(
            f"| {name} | {sizes} | {state:.2f} | {working:.2f} | {state + working:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
