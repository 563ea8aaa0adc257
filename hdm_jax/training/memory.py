"""Fits the step, the sample grids and validation to a device's memory, by the compiler's account.

Sizes are in GiB.
"""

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
from hdm_jax.errors import InputError, spell
from hdm_jax.model.batching import ACCELERATOR_PIXELS
from hdm_jax.model.kernels import lacks_bfloat16
from hdm_jax.model.params import Params
from hdm_jax.model.sampling import sample
from hdm_jax.model.spec import ModelSpec, Weights
from hdm_jax.progress import note
from hdm_jax.training import plans
from hdm_jax.training.plans import Microbatches, Plan
from hdm_jax.training.state import TrainState
from hdm_jax.training.step import CompiledStep

logger = logging.getLogger(__name__)

GIB = 2**30
# The rest is for gaps in the allocator's pool, the next batch, and copies of the weights.
USABLE = 0.9
POOL_VARIABLES = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")


def plan_step(layout: TrainState, mesh: Mesh) -> Plan:
    """Chooses the fastest plan that fits. All hosts call this together, and get the same plan."""
    spec, config = layout.spec, layout.spec.config
    split, usual = plans.microbatches(config, mesh.size), plans.usual_plan(config, mesh.size)
    candidates, state = _candidates(spec, mesh, split), bytes_held(layout) / GIB
    if len(candidates) == 1 and config.train.device_batch != AUTO:
        return usual
    if (limit := memory_limit(mesh, state)) == math.inf:
        if usual.passes > 1:
            note(logger, f"{_describe(usual, split.share)}.")
        return usual
    if (least := state + bytes_held(layout.weights) / GIB) > limit:
        raise InputError(
            f"A device has {limit:.1f} GiB, and the weights, their gradient and the optimiser's "
            f"state alone need {least:.1f} GiB. {_advice(spec, mesh, [])}"
        )

    note(
        logger, f"Fitting the step to {limit:.1f} GiB a device. Each trial waits for the compiler."
    )
    measure = functools.cache(lambda plan: step_memory(layout, mesh, plan))
    plan = _fastest_that_fits(layout, candidates, split, measure, limit)
    if plan is None:
        plan = dataclasses.replace(candidates[-1], passes=split.share // split.sizes[0])
        advice = _advice(spec, mesh, _untried_savings(spec, split.sizes[0], plan.remat))
        amount = "more than it has" if measure(plan) == math.inf else f"{measure(plan):.1f} GiB"
        problem = f"A device has {limit:.1f} GiB, and the smallest step needs {amount}."
        if measure(plan) > limit:
            raise InputError(f"{problem} {advice}")
        logger.warning(f"{problem} If it runs out: {advice}")
    if not measure(plan):
        unknown = "The compiler does not say what a step needs."
        logger.warning(f"{unknown} {_describe(usual, split.share)}.")
        return usual
    note(logger, f"{_describe(plan, split.share)}, and needs {measure(plan):.1f} GiB.")
    return plan


def plan_previews(spec: ModelSpec, layout: TrainState, mesh: Mesh) -> int | None:
    """Chooses the batch size of sample grids and validation, which run beside the training state.

    Validation calls the network on the same batch without guidance, so the sampler's need bounds
    both. None, where there is no limit to fit, leaves the choice to `sample`.
    """
    train, state = spec.config.train, bytes_held(layout) / GIB
    grid = train.grid_images if train.sample_every else 0
    images = max(grid, train.validation_images if train.validate_every else 0)
    if not images or (limit := memory_limit(mesh, state)) == math.inf:
        return None
    usual = max(ACCELERATOR_PIXELS // math.prod(spec.image_shape[:2]), 1)
    most = min(math.ceil(images / mesh.size), usual)
    need = functools.cache(functools.partial(preview_memory, spec, layout, mesh))
    size = largest_fitting(list(range(1, most + 1)), need, USABLE * limit, state, guess=most)
    if size is None:
        logger.warning(
            f"A device has {limit:.1f} GiB, and one sample beside the training state needs "
            f"{need(1):.1f} GiB. Grids and validation may be skipped, and training will go on."
        )
        return mesh.size
    note(logger, f"Grids and validation take {size} at once a device, in {need(size):.1f} GiB.")
    return size * mesh.size


def memory_limit(mesh: Mesh, state: float) -> float:
    """Returns the least memory that any device has for a step and its `state`, or infinity."""

    def available(device: Any) -> float:
        stats = device.memory_stats() or {}
        others = max(stats.get("bytes_in_use", 0) / GIB - state, 0)
        return float((stats.get("bytes_limit") or math.inf) / GIB - others)

    here = min(map(available, mesh.local_devices))
    return float(devices.from_every_host(np.float32(here)).min())


def step_memory(layout: TrainState, mesh: Mesh, plan: Plan) -> float:
    """Returns what a device holds during a step, or 0 if the compiler does not say."""
    return _peak_memory(lambda: analysis(layout, mesh, plan))


def preview_memory(spec: ModelSpec, layout: TrainState, mesh: Mesh, size: int) -> float:
    """Returns what a device holds while it samples `size` images beside the training state."""
    # The sampler reads the state's own average of the weights, unless it must gather a copy.
    is_copied = spec.config.train.shard_weights and mesh.size > 1
    beside = bytes_held(layout) - (0 if is_copied else bytes_held(layout.ema))
    return beside / GIB + sampler_memory(spec, mesh, size)


def sampler_memory(spec: ModelSpec, mesh: Mesh, size: int) -> float:
    """Returns what a device holds, weights included, while it samples `size` images at once."""
    return _peak_memory(lambda: compiled_sampler(spec, mesh, size).memory_analysis())


def analysis(layout: TrainState, mesh: Mesh, plan: Plan) -> Any:
    """Returns the compiler's memory analysis of a step."""
    return compiled_step(layout, mesh, plan).memory_analysis()


def compiled_step(layout: TrainState, mesh: Mesh, plan: Plan) -> jax.stages.Compiled:
    """Compiles a step without running it. JAX keeps it, so the first step does not wait again."""
    return CompiledStep(layout, mesh, plan).lower(layout, batch_layout(layout.spec, mesh)).compile()


def compiled_sampler(spec: ModelSpec, mesh: Mesh, size: int) -> jax.stages.Compiled:
    """Compiles the model's default sampler for `size` images a device, without running it."""

    def draw(weights: Weights, key: jax.Array) -> jax.Array:
        return sample(Params(weights, spec), key, size * mesh.size, given=spec.blank_given(1))

    jitted = jax.jit(
        draw, in_shardings=devices.replicated(mesh), out_shardings=devices.by_batch(mesh)
    )
    return jitted.lower(spec.weight_shapes, jax.eval_shape(jax.random.key, 0)).compile()


def batch_layout(spec: ModelSpec, mesh: Mesh) -> dict[str, jax.ShapeDtypeStruct]:
    """Returns the shapes, types and shardings of a training batch."""
    size = spec.config.train.batch_size
    rows = functools.partial(jax.ShapeDtypeStruct, sharding=devices.by_batch(mesh))
    batch = {"image": rows((size, *spec.image_shape), np.float32), "label": rows((size,), np.int32)}
    if spec.given_shape and not spec.degradation:
        batch["given"] = rows((size, *spec.given_shape), np.float32)
    return batch


def bytes_held(layout: Any) -> int:
    """Returns how many bytes of a tree of sharded arrays each device holds."""
    leaves = jax.tree.leaves(layout)
    return sum(math.prod(x.sharding.shard_shape(x.shape)) * x.dtype.itemsize for x in leaves)


def largest_fitting(
    sizes: list[int], need: Callable[[int], float], room: float, fixed: float, guess: float
) -> int | None:
    """Finds the largest size whose need is within `room`, by the secant method from `guess`.

    `need` is costly, and close to a line that starts from `fixed` at size 0.
    """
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


def _peak_memory(analyse: Callable[[], Any]) -> float:
    """Adds up a memory analysis, and returns the largest total that any host finds."""
    try:
        use = analyse()
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        total = math.inf  # A TPU's compiler refuses, and a GPU's runs out while it tries kernels.
    else:
        arrays = use and use.argument_size_in_bytes + use.output_size_in_bytes
        total = arrays + use.temp_size_in_bytes - use.alias_size_in_bytes if arrays else 0
    return float(devices.from_every_host(np.float32(total / GIB)).max())


def _candidates(spec: ModelSpec, mesh: Mesh, split: Microbatches) -> list[Plan]:
    """Lists the ways to compute one pass that the config allows, the fastest first."""
    remat = spec.config.model.remat
    remats = (False, True) if remat == AUTO and not spec.record.network else (remat is True,)
    may_stay = spec.config.train.shard_weights and mesh.size > 1 and split.sizes[0] < split.share
    return [Plan(1, each, stays) for each in remats for stays in (False, True)[: 1 + may_stay]]


def _fastest_that_fits(
    layout: TrainState,
    candidates: list[Plan],
    split: Microbatches,
    measure: Callable[[Plan], float],
    limit: float,
) -> Plan | None:
    """Returns the first candidate that fits, with as few passes as it can have."""
    state, room = bytes_held(layout) / GIB, USABLE * limit

    def need(candidate: Plan, size: int) -> float:
        return measure(dataclasses.replace(candidate, passes=split.share // size))

    for candidate in candidates:
        is_sharded = candidate.stays_sharded or split.sizes == [split.share]
        gradient = (bytes_held(layout.weights) if is_sharded else 4 * layout.spec.num_weights) / GIB
        if state + gradient > limit:
            continue
        fixed = state + 2 * gradient  # One pass's gradient, and their sum.
        saving = (4 if candidate.remat else 1) * (
            2 if layout.spec.config.model.dtype == "bfloat16" else 1
        )
        guess = split.estimate * saving * (room - fixed) / plans.USUAL_GIB
        if size := largest_fitting(
            split.sizes, functools.partial(need, candidate), room, fixed, guess
        ):
            return dataclasses.replace(candidate, passes=split.share // size)
    return None


def _describe(plan: Plan, share: int) -> str:
    return (
        f"Each device takes {share // plan.passes} of its {share} images at once"
        + ", recomputes activations" * plan.remat
        + ", gathers weights in every pass" * (plan.stays_sharded and plan.passes > 1)
    )


def _untried_savings(spec: ModelSpec, size: int, remat: bool) -> list[str]:
    """Lists the settings that would shrink the activations here, and that have not been tried."""
    is_ours, is_wide = not spec.record.network, spec.config.model.dtype == "float32"
    helps = {
        spell("train.device_batch", AUTO): size > 1,
        spell("model.remat", True): is_ours and not remat,
        spell("model.dtype", "bfloat16"): is_ours and is_wide and not lacks_bfloat16(),
        "Flax's remat on your network's blocks": not is_ours,
    }
    return list(filter(helps.get, helps))


def _advice(spec: ModelSpec, mesh: Mesh, settings: list[str]) -> str:
    if mesh.size > 1 and not spec.config.train.shard_weights:
        settings = [*settings, spell("train.shard_weights", True)]
    if jax.default_backend() == "gpu" and not any(map(os.environ.get, POOL_VARIABLES)):
        settings = [*settings, f"{POOL_VARIABLES[0]}=0.95 in the environment"]
    smaller = "a smaller network" if spec.record.network else f"a lower {spell('model.channels')}"
    return f"Use {', or '.join([*settings, 'a larger device', smaller])}."
