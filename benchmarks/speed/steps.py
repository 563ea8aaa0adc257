"""Times the training steps that users of `images` wait for on a CPU, against the machine's peak."""

from typing import Any
from unittest import mock

import jax
import numpy as np

import hdm_jax
from benchmarks import workloads
from benchmarks.timing import Row, Table, alternate
from hdm_jax.model.spec import ModelSpec
from hdm_jax.networks import cpu
from hdm_jax.training.setup import prepare

# At 32² there is only a first stage, and at 256² the doubler too.
SIDES, DTYPES = (32, 256), ("float32", "bfloat16")


def share_of_peak(rounds: int) -> Table:
    specs = {f"{side}², {dtype}": images_spec(side, dtype) for side in SIDES for dtype in DTYPES}
    timed = alternate({name: workloads.training(spec) for name, spec in specs.items()}, rounds)
    peak = workloads.product_peak()
    rows = [
        Row(name, (100 * step_flops(specs[name]) / s / peak).tolist(), f"{np.median(s):.3f} s")
        for name, s in timed.items()
    ]
    return Table(f"A step of `images`, as a share of {peak / 1e9:.0f} GFLOP/s", "%", rows)


def images_spec(side: int, dtype: str) -> ModelSpec:
    config = hdm_jax.load_config("images")
    config.parts.data = np.random.default_rng(0).integers(256, size=(64, side, side, 3), dtype="u1")
    # What a set of thousands gets.
    config.model.update(dtype=dtype, dropout=0.0)
    config.train.crop = 1.0
    return prepare(config)[0]


def step_flops(spec: ModelSpec) -> float:
    """Counts three forward passes of each network, without Winograd's savings or the optimiser."""
    stages = spec.stages.values() if spec.cascade else [spec]
    return 3 * spec.config.train.batch_size * sum(map(_forward_flops, stages))


def _forward_flops(spec: ModelSpec) -> float:
    def forward(weights: Any, image: jax.Array) -> jax.Array:
        return spec.denoise(weights, image, jax.numpy.array(1), None, None, spec.blank_given(1))

    with mock.patch.object(cpu, "in_use", lambda: False):
        lowered = jax.jit(forward).lower(spec.weight_shapes, np.zeros((1, *spec.image_shape), "f4"))
    costs: Any = lowered.cost_analysis()
    return costs["flops"]
