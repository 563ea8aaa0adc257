"""The plan that each config gets on one device of each size, and the compiler's account of it.

Nothing is allocated, so the sizes need not be this machine's.
"""

import argparse
import dataclasses
import functools
import json
import math
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import jax
from jax.sharding import Mesh

from benchmarks.workloads import make_spec
from hdm_jax import devices
from hdm_jax.diffusion.spectrum import flat_spectrum
from hdm_jax.errors import InputError
from hdm_jax.model.params import ModelSpec
from hdm_jax.networks import cpu
from hdm_jax.training import memory
from hdm_jax.training.plans import Plan
from hdm_jax.training.state import TrainState, state_layout

CPU_OPTIONS: dict[str, Any] = {
    # Buffers are planned before machine code is optimised, so that part can be skipped.
    "xla_backend_optimization_level": 0,
    # The CPU compiler otherwise drops the barriers that make rematerialisation save memory.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
CLASSES = {
    "digits": 0,
    "fashion_mnist": 10,
    "cifar10": 0,
    "cifar10_64": 0,
    "lsun_church": 0,
    "imagenet256": 1000,
    "cifar10_gpu": 10,
    "imagenet256_transformer": 1000,
}
step_memory = memory.step_memory


def spec_of(name: str) -> ModelSpec:
    # The CPU compiler widens bfloat16, so its account of that says nothing about a GPU.
    model = {"dtype": "float32"} if jax.default_backend() == "cpu" else {}
    spec = make_spec(name, CLASSES[name], model=model)
    return dataclasses.replace(spec, spectrum=flat_spectrum(spec.image_shape, 0.25))


def analysis(layout: TrainState, mesh: Mesh, plan: Plan) -> Any:
    """Even on a CPU, of the network as a GPU would get it."""
    with mock.patch.object(cpu, "in_use", return_value=False):
        lowered = memory.lowered_step(layout, mesh, plan)
    return lowered.compile(CPU_OPTIONS if jax.default_backend() == "cpu" else {}).memory_analysis()


def remembered(file: Path, layout: TrainState, mesh: Mesh, plan: Plan) -> float:
    known = json.loads(file.read_text()) if file.exists() else {}
    if (name := repr(plan)) not in known:
        with mock.patch.object(memory, "analysis", analysis):
            known[name] = step_memory(layout, mesh, plan)
        file.write_text(json.dumps(known, indent=2))
    return float(known[name])


def choice(spec: ModelSpec, limit: float, file: Path) -> str:
    """The last four cells of a row."""
    mesh = devices.make_mesh(1)
    layout, measure = state_layout(spec, mesh), functools.partial(remembered, file)
    with (
        mock.patch.object(memory, "memory_limit", return_value=limit),
        mock.patch.object(memory, "step_memory", side_effect=measure) as trials,
    ):
        try:
            plan = memory.plan_step(layout, mesh)
        except InputError:
            return f"None fit | | | {trials.call_count}"
    size, need = spec.config.train.batch_size // plan.passes, measure(layout, mesh, plan)
    return f"{size} | {'Yes' if plan.remat else 'No'} | {need:.2f} | {trials.call_count}"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.memory", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CLASSES, default=list(CLASSES))
    parser.add_argument(
        "--limits", nargs="+", type=float, default=[math.inf], help="in GiB, such as 11 16 40 80"
    )
    parser.add_argument("--reuse", type=Path, help="a folder of analyses, while nothing changes")
    args = parser.parse_args()
    print(
        "| Config | Parameters | Batch | Limit, GiB | Images at once | Remat | Step, GiB | Trials |"
    )
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.reuse or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for name in args.only:
            spec = spec_of(name)
            sizes = f"{spec.num_weights:,} | {spec.config.train.batch_size}"
            for limit in args.limits:
                cells = choice(spec, limit, folder / f"{name}.json")
                shown = "None" if limit == math.inf else f"{limit:g}"
                print(f"| {name} | {sizes} | {shown} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
