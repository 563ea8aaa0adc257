"""Asks whether heat helps at 256², with the cascade that `images` trains on a CPU.

Heat makes the noise both bluer and stronger. So that only its colour differs, each stage trains
around the level at which its Wiener filter errs as much as with the default heat, and samples at
levels that follow its own spectrum. A run that is stopped resumes.
"""

import argparse
import itertools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

import hdm_jax
from benchmarks.cards.cats import SAMPLES, as_bytes, cats, distance
from benchmarks.tables import append_row, has_row, print_changes, read_rows
from hdm_jax.cli import runtime
from hdm_jax.diffusion.spectrum import noise_power, wiener_error
from hdm_jax.model.spec import DOUBLER, FIRST, ModelSpec
from hdm_jax.pictures import to_bytes
from hdm_jax.training.setup import prepare

HELD_OUT, SHOWN = 500, 6
# The strong heat's noise grows as about the square root of the wavenumber.
HEATS: dict[str, dict[str, Any]] = {
    "ddpm": {"steps": 0.0},
    "heat": {},
    "strong": {"theta": 0.0, "K": 15.0, "steps": 0.25},
}


def unmatched_config(source: str, setting: str) -> ConfigDict:
    """Spells out what `images` chooses on a CPU, so that a GPU trains the same model."""
    config = hdm_jax.load_config("cifar10_fast")
    config.heat.update(HEATS[setting])
    config.model.doublings = 3
    config.data.update(source=source, image_size=256, flip=True, held_out=HELD_OUT)
    config.train.update(steps=7500, learning_rate=3e-3, validate_every=0, checkpoint_every=2500)
    return config


def filter_errors(stage: ModelSpec) -> tuple[np.ndarray, np.ndarray]:
    """Returns ln σ at every step, and the error of the stage's Wiener filter there."""
    assert stage.spectrum is not None
    steps = jnp.arange(1, stage.process.num_steps + 1)
    errors = wiener_error(stage.spectrum, noise_power(stage.process, steps))
    return np.log(stage.process.level(steps).sigma), np.asarray(errors)


def matched_mean(stage: ModelSpec, reference: ModelSpec) -> float:
    error = np.interp(np.asarray(reference.noise_mean), *filter_errors(reference))
    levels, errors = filter_errors(stage)
    return round(float(np.interp(error, errors, levels)), 2)


def matched_config(source: str, setting: str) -> ConfigDict:
    config = unmatched_config(source, setting)
    own, usual = (prepare(c)[0].stages for c in (config, unmatched_config(source, "heat")))
    config.train.noise_mean = matched_mean(own[FIRST], usual[FIRST])
    config.doubler.noise_mean = matched_mean(own[DOUBLER], usual[DOUBLER])
    return config


def trained(source: str, setting: str, seed: int) -> hdm_jax.Params:
    config = matched_config(source, setting)
    config.seed = seed
    return hdm_jax.train(config, f"runs/cats_{setting}_seed{seed}")


def samples(source: str, setting: str, seed: int, count: int) -> np.ndarray:
    params = trained(source, setting, seed)
    return to_bytes(hdm_jax.sample(params, jax.random.key(seed), count, spacing="spectral"))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.experiments.cats", description=__doc__)
    parser.add_argument("source", help="cats of at least 256²")
    parser.add_argument("--settings", nargs="+", choices=HEATS, default=list(HEATS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--out", type=Path, default=Path("docs/results/cats.csv"))
    args = parser.parse_args()
    hdm_jax.tune_cpu()
    runtime.cache_compilations()
    real = as_bytes(cats(args.source, HELD_OUT, "held_out"))
    for seed, setting in itertools.product(args.seeds, args.settings):
        if not has_row(args.out, run := {"setting": setting, "seed": str(seed)}):
            found = distance(samples(args.source, setting, seed, SAMPLES), real)
            append_row(args.out, run | {"distance": round(found, 1)})
    rows = [samples(args.source, setting, args.seeds[0], SHOWN) for setting in args.settings]
    grid = hdm_jax.image_grid(np.concatenate(rows) / 255, SHOWN)
    grid.save(args.out.with_suffix(".jpg"), quality=90)
    print_changes(read_rows(args.out), "setting", "ddpm")


if __name__ == "__main__":
    main()
