"""Runs a study."""

import contextlib
import functools
import logging
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict, FrozenConfigDict

from hdm_jax import checkpoints
from hdm_jax.config import resolve
from hdm_jax.config.parts import Parts, given_parts
from hdm_jax.errors import InputError, check_choice, check_integer, known_as, spell
from hdm_jax.evaluation import image_sets, text
from hdm_jax.evaluation.features import FeatureNetwork, feature_network
from hdm_jax.evaluation.metrics.manifolds import NEIGHBOURS
from hdm_jax.evaluation.references import Reference
from hdm_jax.evaluation.scores import count_warning
from hdm_jax.evaluation.scoring import check_one_host
from hdm_jax.evaluation.studies import reports, runs
from hdm_jax.evaluation.studies.grids import STUDIES, Cell, Study
from hdm_jax.evaluation.studies.measuring import Measurement, Scorer, shown
from hdm_jax.evaluation.studies.results import Result
from hdm_jax.files import local_path, locked
from hdm_jax.model.building import rebuilt
from hdm_jax.model.params import Params
from hdm_jax.model.settings import sampler_settings
from hdm_jax.model.spec import ModelSpec
from hdm_jax.pictures import to_bytes
from hdm_jax.training import train
from hdm_jax.training.setup import prepare_run, run_config
from hdm_jax.training.starting import latest_checkpoint

logger = logging.getLogger(__name__)

NUM = 10_000
MAX_SEEDS = 100


def run_study(
    study: str | Study,
    config: Mapping[str, Any] | ConfigDict,
    workdir: str | os.PathLike[str],
    *,
    seeds: int = 3,
    features: str | FeatureNetwork = "dinov2",
    num: int = NUM,
    reference_num: int = image_sets.PUBLISHED_COUNT,
    split: str | None = None,
    data: Any = None,
    network: Any = None,
    optimiser: Any = None,
    callback: Any = None,
) -> Path:
    """Trains and scores each cell that is not done yet.

    Args:
      study: A shipped study's name, or a `Study` of your own.
      config: What every run shares. Each changes its `heat` and its `seed`.
      workdir: The folder for the runs, which all studies of this config may share.
      seeds: Runs of each setting, from 1 to 100, with seeds that count up from the config's.
      features: One feature network, as for `evaluate`.
      num: Images to score in each cell, at least 4.
      reference_num: The most real images to compare them with.
      split: The reference, as for `evaluate`. The default is the held-out images, if there are any.
      data: As for `train`.
      network: As for `train`.
      optimiser: As for `train`.
      callback: As for `train`. Every run must train to the end, so it may not ask for a stop.

    Returns:
      The folder of tables and plots.

    Example:
      >>> import hdm_jax
      >>> run_study("ablatoin", hdm_jax.load_config("digits"), "runs/studies")  # doctest: +ELLIPSIS
      Traceback (most recent call last):
      hdm_jax.errors.InputError: The study must be one of ... Did you mean 'ablation'?
    """
    check_one_host()
    if not isinstance(study, Study):
        check_choice("The study", study, STUDIES)
        study = STUDIES[study]
    check_integer("seeds", seeds, 1, MAX_SEEDS)
    check_integer("num", num, NEIGHBOURS + 1, image_sets.MAX_IMAGES)
    parts = given_parts(config, Parts(data, network, optimiser, callback))
    workdir = local_path(workdir)
    base, data = run_config(config, parts, runs.stored_base(workdir))
    parts = parts._replace(data=data)
    report_folder = workdir / text.folder_name(study.name, runs.RESERVED)
    spec, training_images, *_ = prepare_run(base, parts)
    study = _runnable(study, base, spec)
    image_sets.check_plain_pictures(spec, "A study")
    split = split or ("held_out" if base.data.held_out else "train")
    with known_as({"data.split": "split"}):
        real = image_sets.stored_images(
            image_sets.model_data(spec, split, source=data), reference_num
        )
    check_integer("The number of reference images", real.count, NEIGHBOURS + 1)
    draws = any(cell.strength is None for cell in study.cells)
    if spec.class_names and not base.train.label_dropout and not draws:
        raise InputError("Reconstruction uses no labels, so train.label_dropout must be above 0.")
    scorer = Scorer(feature_network(features) if draws else None, Reference(real), num)

    with _exclusive(workdir):
        runs.keep_runs_comparable(workdir, base, training_images)
        if draws:
            real_scores = scorer.real(
                workdir, image_sets.stored_images(training_images, num, seed=1)
            )
        else:
            real_scores = Measurement([], to_bytes(shown(scorer.originals())))
        results, trained = [], functools.lru_cache(maxsize=1)(functools.partial(_trained, parts))
        # Seed by seed, so that an unfinished study already compares every cell.
        for seed in range(base.seed, base.seed + seeds):
            for cell in study.cells:
                if cell.costly and seed != base.seed:
                    continue
                logger.info(f"Seed {seed}, {_title(study, cell)}")
                run = runs.run_config(base, cell, seed)
                folder = runs.run_folder(workdir, run)
                found = scorer.cell(folder, run, cell, functools.partial(trained, run, folder))
                results.append(Result(cell, seed, found))
            reports.write(report_folder, study, results, real_scores, base, split)
    if warning := count_warning(results[0].found.scores):
        warnings.warn(warning, stacklevel=2)
    return report_folder


def _trained(parts: Parts, config: FrozenConfigDict, folder: Path) -> Params:
    """Trains a run to its end. It keeps the `sample` fields that it began with."""
    stored = latest_checkpoint(folder)
    kept = {"sample": stored.description.config["sample"]} if stored else {}
    params = train(resolve(config.to_dict() | kept), folder, **parts._asdict())
    if (step := checkpoints.saved_steps(folder)[-1]) < config.train.steps:
        raise InputError(
            f"The {spell('callback')} stopped {folder} at step {step:,} of {config.train.steps:,}. "
            "A study compares whole runs: run it again to go on."
        )
    sampled = resolve(params.config.to_dict() | {"sample": config.sample.to_dict()})
    return Params(params.weights, rebuilt(params.spec, config=sampled))


def _runnable(study: Study, base: FrozenConfigDict, spec: ModelSpec) -> Study:
    """Drops the costly cells that the model cannot run, and refuses any other such cell at once."""
    N = base.diffusion.num_steps
    cells = [cell for cell in study.cells if not (cell.costly and (cell.steps or 0) > N)]
    if not cells:
        raise InputError(f"{study.name!r} has no cell that {N:,} diffusion steps can run.")
    for cell in cells:
        try:
            with warnings.catch_warnings(action="ignore"):  # A high gain warns when it trains.
                config = runs.run_config(base, cell, base.seed)
                sampler_settings(rebuilt(spec, config=config), steps=cell.steps)
        except InputError as error:
            raise InputError(f"{_title(study, cell)}: {error}") from None
    return study._replace(cells=cells)


def _title(study: Study, cell: Cell) -> str:
    return text.visible(f"{cell.series} at {study.x_label} {cell.x}")


def _exclusive(workdir: Path) -> contextlib.AbstractContextManager[None]:
    if not (workdir / runs.BASE).exists() and any(workdir.glob("[!.]*")):
        raise InputError(f"{workdir} holds files, and no study. Choose another {spell('workdir')}.")
    return locked(workdir, "study")
