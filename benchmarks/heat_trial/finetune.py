"""A published DDPM, fine-tuned with and without heat for as long as a CPU can afford."""

import functools

import numpy as np

import hdm_jax
from benchmarks.heat_trial import plan
from benchmarks.heat_trial.confirm import SHOWN
from benchmarks.heat_trial.trial import Row, Trial, features, samples
from benchmarks.heat_trial.variance import paired_effect
from hdm_jax.files import replacing

# The small models' data, noise levels and sampler carry over, but not what suits only them.
FIELDS = {"train.optimiser": "adam", "sample.emphasis": 1.0, "seed": plan.SEEDS[0]}
HEATS = (plan.DDPM, plan.PAPER)


def finetune(trial: Trial) -> None:
    for heat in HEATS:
        trial.kept("finetune", {"heat": heat}, functools.partial(_measure, trial, heat))
    shown = np.concatenate([_samples(trial, heat)[:SHOWN] for heat in HEATS])
    hdm_jax.image_grid(shown / 255, columns=SHOWN).save(trial.folder / "finetune.png")


def _measure(trial: Trial, heat: int) -> Row:
    """`from_samples` is the standard error of the log ratio to DDPM, so DDPM's own is 0."""
    pair = [features(_samples(trial, each)) for each in (heat, plan.DDPM)]
    _, variance = paired_effect(pair, trial.real("test"))
    return trial.scores(_samples(trial, heat)) | {"from_samples": float(np.sqrt(variance))}


def _samples(trial: Trial, heat: int) -> np.ndarray:
    """Stored, since they take as long to draw as the model takes to tune."""
    path = trial.folder / "runs" / f"finetune_heat{heat}.npy"
    if not path.exists():
        config = hdm_jax.finetune_config(plan.PRETRAINED, trial.config(FIELDS | plan.FINETUNE))
        config.heat.steps = float(heat)
        drawn = samples(hdm_jax.train(config, path.with_suffix("")), plan.FINETUNE_SAMPLES)
        with replacing(path) as file:
            np.save(file, drawn)
    return np.load(path)
