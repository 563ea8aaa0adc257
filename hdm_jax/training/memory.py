"""Chooses the fastest plan that fits the device, by the compiler's account. Sizes are in GiB."""

import dataclasses
import functools
import logging
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from hdm_jax import devices
from hdm_jax.config.validation import AUTO
from hdm_jax.errors import InputError
from hdm_jax.model.kernels import lacks_bfloat16
from hdm_jax.model.params import ModelSpec
from hdm_jax.progress import note
from hdm_jax.spelling import spell
from hdm_jax.training import plans
from hdm_jax.training.plans import Plan
from hdm_jax.training.state import TrainState
from hdm_jax.training.step import compile_step

logger = logging.getLogger(__name__)

GIB = 2**30
# The rest is for gaps in the allocator's pool, the next batch, and copies of the weights.
USABLE = 0.9
POOL_VARIABLES = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")


def plan_step(layout: TrainState, mesh: Mesh) -> Plan:
    """Settles what the config leaves open. All hosts call this together, and get the same plan."""
    config = layout.spec.config
    sizes, share = plans.device_batches(config, mesh.size), plans.device_share(config, mesh.size)
    savings, usual = _savings(layout.spec, mesh), plans.usual_plan(config, mesh.size)
    if len(savings) == 1 and config.train.device_batch != AUTO:
        return usual
    state = _held(layout)
    if (limit := memory_limit(mesh, state)) == math.inf:
        if usual.passes > 1:
            note(logger, f"{_described(usual, share)}.")
        return usual
    if (least := state + _held(layout.weights)) > limit:
        raise InputError(
            f"A device has {limit:.1f} GiB, and the weights, their gradient and the optimiser's "
            f"state alone need {least:.1f} GiB. {_advice(layout.spec, mesh, [])}"
        )

    note(
        logger, f"Fitting the step to {limit:.1f} GiB a device. Each trial waits for the compiler."
    )
    measure = functools.cache(lambda plan: step_memory(layout, mesh, plan))
    room, whole = USABLE * limit, layout.spec.num_weights * 4 / GIB

    def need(saving: Plan, size: int) -> float:
        return measure(dataclasses.replace(saving, passes=share // size))

    for saving in savings:
        gradient = _held(layout.weights) if saving.stays_sharded or sizes == [share] else whole
        if state + gradient > limit:
            continue
        fixed = state + 2 * gradient  # One pass's gradient, and their sum.
        thrift = (4 if saving.remat else 1) * (2 if config.model.dtype == "bfloat16" else 1)
        guess = plans.usual_batch(config) * thrift * (room - fixed) / plans.USUAL_GIB
        if size := largest_fitting(sizes, functools.partial(need, saving), room, fixed, guess):
            break
    else:
        saving, size = savings[-1], sizes[0]
        advice = _advice(layout.spec, mesh, _less_activations(layout.spec, size, saving))
        least = need(saving, size)
        amount = "more than it has" if least == math.inf else f"{least:.1f} GiB"
        problem = f"A device has {limit:.1f} GiB, and the smallest step needs {amount}."
        if least > limit:
            raise InputError(f"{problem} {advice}")
        logger.warning(f"{problem} If it runs out: {advice}")

    plan = dataclasses.replace(saving, passes=share // size)
    if not measure(plan):
        logger.warning(f"The compiler does not say what a step needs. {_described(usual, share)}.")
        return usual
    note(logger, f"{_described(plan, share)}, and needs {measure(plan):.1f} GiB.")
    return plan


def memory_limit(mesh: Mesh, state: float) -> float:
    """The least that any device has for a step and its `state`. A CPU reports no limit."""

    def available(device: Any) -> float:
        stats = device.memory_stats() or {}
        others = max(stats.get("bytes_in_use", 0) / GIB - state, 0)
        return float((stats.get("bytes_limit") or math.inf) / GIB - others)

    here = min(map(available, mesh.local_devices))
    return float(devices.from_every_host(np.float32(here)).min())


def step_memory(layout: TrainState, mesh: Mesh, plan: Plan) -> float:
    """What a device holds during a step, or 0 if the compiler does not say. Nothing is run."""
    try:
        use = analysis(layout, mesh, plan)
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        total = math.inf  # A TPU's compiler refuses, and a GPU's runs out while it tries kernels.
    else:
        arrays = use and use.argument_size_in_bytes + use.output_size_in_bytes
        total = arrays + use.temp_size_in_bytes - use.alias_size_in_bytes if arrays else 0
    return float(devices.from_every_host(np.float32(total / GIB)).max())


def analysis(layout: TrainState, mesh: Mesh, plan: Plan) -> Any:
    """JAX keeps what this compiles, so the first step does not wait again."""
    return lowered_step(layout, mesh, plan).compile().memory_analysis()


def lowered_step(layout: TrainState, mesh: Mesh, plan: Plan) -> jax.stages.Lowered:
    return compile_step(layout, mesh, plan).lower(layout, batch_layout(layout.spec, mesh))


def batch_layout(spec: ModelSpec, mesh: Mesh) -> dict[str, jax.ShapeDtypeStruct]:
    size = spec.config.train.batch_size
    rows = functools.partial(jax.ShapeDtypeStruct, sharding=devices.by_batch(mesh))
    return {"image": rows((size, *spec.image_shape), np.float32), "label": rows((size,), np.int32)}


def largest_fitting(
    sizes: list[int], need: Callable[[int], float], room: float, fixed: float, guess: float
) -> int | None:
    """The secant method, from `guess`: `need` is costly, and close to a line from `fixed` at 0."""
    best, last_size, last_need = None, 0, fixed
    while sizes and (best is None or sizes[0] <= guess):
        size = plans.largest_up_to(sizes, guess)
        needed = need(size)
        if needed <= room:
            best, sizes = size, [other for other in sizes if other > size]
        else:
            sizes = [other for other in sizes if other < size]
        if needed == math.inf:
            guess = size / 2
            continue
        slope = (needed - last_need) / (size - last_size)
        guess = size + (room - needed) / slope if slope > 0 else math.inf
        last_size, last_need = size, needed
    return best


def _savings(spec: ModelSpec, mesh: Mesh) -> list[Plan]:
    """The ways to compute a pass that the config allows, from the fastest to the smallest."""
    remat, config = spec.config.model.remat, spec.config
    remats = (False, True) if remat == AUTO and not spec.own_network else (remat is True,)
    has_passes = plans.device_batches(config, mesh.size)[0] < plans.device_share(config, mesh.size)
    is_sharded = config.train.shard_weights and mesh.size > 1 and has_passes
    return [Plan(1, each, stays) for each in remats for stays in (False, True)[: 1 + is_sharded]]


def _held(layout: Any) -> float:
    """By each device."""
    leaves = jax.tree.leaves(layout)
    return sum(math.prod(x.sharding.shard_shape(x.shape)) * x.dtype.itemsize for x in leaves) / GIB


def _described(plan: Plan, share: int) -> str:
    return (
        f"Each device takes {share // plan.passes} of its {share} images at once"
        + ", recomputes activations" * plan.remat
        + ", gathers weights in every pass" * (plan.stays_sharded and plan.passes > 1)
    )


def _less_activations(spec: ModelSpec, size: int, saving: Plan) -> list[str]:
    """Only settings that have not been tried, and that would work here."""
    is_ours, is_wide = not spec.own_network, spec.config.model.dtype == "float32"
    helps = {
        spell("train.device_batch", AUTO): size > 1,
        spell("model.remat", True): is_ours and not saving.remat,
        spell("model.dtype", "bfloat16"): is_ours and is_wide and not lacks_bfloat16(),
        "Flax's remat on your network's blocks": not is_ours,
    }
    return list(filter(helps.get, helps))


def _advice(spec: ModelSpec, mesh: Mesh, settings: list[str]) -> str:
    if mesh.size > 1 and not spec.config.train.shard_weights:
        settings = [*settings, spell("train.shard_weights", True)]
    if jax.default_backend() == "gpu" and not any(map(os.environ.get, POOL_VARIABLES)):
        settings = [*settings, f"{POOL_VARIABLES[0]}=0.95 in the environment"]
    smaller = "a smaller network" if spec.own_network else f"a lower {spell('model.channels')}"
    return f"Use {', or '.join([*settings, 'a larger device', smaller])}."
