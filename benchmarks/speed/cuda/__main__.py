"""Compiles the training step and the sampler for each config, card and number of devices.

It checks their memory, precision and communication. Nothing is run. Results are kept, so the same
command continues where it stopped, for as long as the source is unchanged.
"""

import argparse
import contextlib
import functools
import itertools
import os
import sys
import time
import warnings
import zlib
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import hdm_jax
from benchmarks.speed.cuda import programs
from benchmarks.speed.cuda.cards import CARDS, POOL, pretending
from benchmarks.tables import append_row, read_rows
from hdm_jax.config import override, resolve
from hdm_jax.config.parts import Parts
from hdm_jax.diffusion.spectrum import flat_spectrum
from hdm_jax.model.building import build_spec, rebuilt
from hdm_jax.model.kernels import choose_kernels, suited_to_machine
from hdm_jax.model.spec import ModelSpec
from hdm_jax.training import memory
from hdm_jax.training.setup import prepare_run
from hdm_jax.training.state import state_layout

# Each config for a GPU, and its number of classes.
CLASSES = {
    "cifar10": 0,
    "cifar10_64": 0,
    "cifar10_gpu": 10,
    "lsun_church": 0,
    "imagenet256": 1000,
    "imagenet256_transformer": 1000,
}
# These are fitted to their data, which here is 2,500 random colour images of 64².
FITTED = ("images", "enlarge", "fields")
# The case for CI: one small block, with bfloat16, cuDNN's attention, Muon and sharded weights.
SMALL = [
    *("--configs=imagenet256_transformer", "--cards=H100", "--devices=8", "--again", "--set"),
    *("data.image_size=16", "model.patch=4", "model.channels=64", "model.heads=2"),
    *("model.blocks=1", "train.shard_weights=True", "sample.sampler=ddim"),
]
# Tuning needs a real card. The other two skip work that comes after memory is planned.
XLA_FLAGS = (
    "--xla_gpu_autotune_level=0",
    "--xla_backend_optimization_level=0",
    "--xla_gpu_disable_gpuasm_optimizations=true",
)
Row = dict[str, Any]


def compile_case(name: str, card: str, count: int, settings: list[str]) -> Row:
    """Plans a run as a launch on those cards would, and reads the programs that it chose."""
    with pretending(CARDS[card], count) as mesh, contextlib.ExitStack() as patches:
        spec = _spec(name, settings)
        layout = state_layout(spec, mesh)
        # The plans' own trials are the programs to read, so none is compiled twice.
        step = functools.cache(functools.partial(memory.compiled_step, layout, mesh))
        sampler = functools.cache(functools.partial(memory.compiled_sampler, spec, mesh))
        patches.enter_context(mock.patch.object(memory, "compiled_step", lambda *a: step(a[-1])))
        patches.enter_context(
            mock.patch.object(memory, "compiled_sampler", lambda *a: sampler(a[-1]))
        )
        plan = memory.plan_step(layout, mesh)
        grid = (memory.plan_previews(spec, layout, mesh) or count) // count
        needs = {
            "step": memory.step_memory(layout, mesh, plan),
            "grid": memory.preview_memory(spec, layout, mesh, grid),
        }
        texts = {"step": step(plan).as_text() or "", "grid": sampler(grid).as_text() or ""}

    model, faults = spec.config.model, []
    for part, text in texts.items():
        sums, may_talk = part == "step" and count > 1, part == "step" and plan.stays_sharded
        found = programs.faults(text, model.dtype, model.cudnn_attention, sums, may_talk)
        found += ["does not fit"] * (not 0 < needs[part] <= POOL * CARDS[card].memory_gib)
        faults += [f"the {part} {fault}" for fault in found]
    return {
        "precision": model.dtype + ", cuDNN" * model.cudnn_attention,
        "images_at_once": spec.config.train.batch_size // count // plan.passes,
        "remat": plan.remat,
        "step_gib": f"{needs['step']:.2f}",
        "launches": programs.launches(texts["step"]),
        "grid_at_once": grid,
        "grid_gib": f"{needs['grid']:.2f}",
        "faults": "; ".join(faults),
    }


def _spec(name: str, settings: list[str]) -> ModelSpec:
    config = hdm_jax.load_config(name)
    for setting in settings:
        override(config, *setting.split("=", 1))
    with warnings.catch_warnings(action="ignore"):  # The row says what the card did without.
        if name in FITTED:
            images = np.random.default_rng(0).integers(0, 256, (2500, 64, 64, 3), np.uint8)
            return prepare_run(config, Parts(data=images)).spec
        resolved = suited_to_machine(choose_kernels(resolve(config), None))
    spec = build_spec(resolved, tuple(map(str, range(CLASSES[name]))))
    return rebuilt(spec, spectrum=flat_spectrum(spec.image_shape, 0.25))


def _source_checksum() -> str:
    folders = (Path(hdm_jax.__file__).parent, Path("configs"), Path(__file__).parent)
    files = sorted(path for folder in folders for path in folder.rglob("*.py"))
    return f"{zlib.crc32(jax.__version__.encode() + b''.join(map(Path.read_bytes, files))):08x}"


def main() -> None:
    parser = argparse.ArgumentParser("scripts/test --cuda", description=__doc__)
    add = parser.add_argument
    add("--configs", nargs="+", choices=[*CLASSES, *FITTED], default=[*CLASSES, *FITTED])
    add("--cards", nargs="+", choices=CARDS, default=list(CARDS))
    add("--devices", nargs="+", type=int, choices=(1, 2, 4, 8), default=[1, 8])
    add("--set", nargs="+", default=[], metavar="FIELD=VALUE", help="changes to each config")
    add("--small", action="store_true", help="only the small case that CI compiles")
    add("--again", action="store_true", help="compile even what has a result")
    add("--out", type=Path, default=Path("runs/cuda.csv"))
    args = parser.parse_args()
    args = parser.parse_args(SMALL, args) if args.small else args
    jax.config.update("jax_platforms", "cpu")
    os.environ["XLA_FLAGS"] = " ".join([*XLA_FLAGS, os.environ.get("XLA_FLAGS", "")])

    source, has_failed = _source_checksum(), False
    for name, card, count in itertools.product(args.configs, args.cards, args.devices):
        case = {"config": name, "card": card, "devices": str(count), "set": " ".join(args.set)}
        case["source"] = source
        rows = [row for row in read_rows(args.out) if case.items() <= row.items()]
        if args.again or not rows:
            start = time.process_time()
            rows = [case | compile_case(name, card, count, args.set)]
            append_row(args.out, rows[0] | {"cpu_seconds": round(time.process_time() - start)})
            jax.clear_caches()
        print(", ".join(f"{key}={value}" for key, value in rows[-1].items() if value), flush=True)
        has_failed |= bool(rows[-1]["faults"])
    if has_failed:
        sys.exit(f"Some programs have faults. {args.out} lists them.")


if __name__ == "__main__":
    main()
