"""`evaluate` for physical fields, which keep their own units and need no feature network."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from hdm_jax.data import Dataset
from hdm_jax.errors import InputError, check_integer, spell
from hdm_jax.evaluation.field_scores import channel_names, distribution_scores, ensemble_scores
from hdm_jax.evaluation.forecasts import score_forecasts
from hdm_jax.evaluation.image_sets import ImageSet, on_disk, stored_images
from hdm_jax.evaluation.pairs import Pairs
from hdm_jax.evaluation.request import Aligned, Request
from hdm_jax.evaluation.scores import Score
from hdm_jax.model.options import Options
from hdm_jax.model.params import Params

METRICS = ("spectrum", "histogram", "crps")
MEMBERS, MAX_MEMBERS = 8, 100
# A larger reference is cut down to this, or to as many fields as are scored.
REFERENCE_VALUES = 2**28


def score_set(dataset: Dataset, num: int | None, request: Request) -> list[Score]:
    """Scores stored fields."""
    real = request.real_fields(None, dataset.shape, dataset.metadata)
    return _distances(stored_images(dataset, num), real, request)


def score_samples(params: Params, fields: ImageSet, request: Request) -> list[Score]:
    """Scores a model's samples."""
    real = request.real_fields(params.spec, fields.shape, params.spec.units.metadata)
    return _distances(fields, real, request)


def _distances(fields: ImageSet, real: Aligned, request: Request) -> list[Score]:
    """Compares the spectra and histograms of `fields` with the reference's."""
    metrics = _checked(request.metrics, has_truth=False)
    most = max(REFERENCE_VALUES // math.prod(fields.shape), fields.count)
    stored = stored_images(real.dataset, min(request.reference_num, most))
    aligned = ImageSet(stored.count, fields.shape, lambda: map(real.image, stored))
    truth = on_disk(aligned, "Reference", request.progress)
    sets = {"": on_disk(fields, "Fields", request.progress)}
    channels = channel_names(real.metadata, fields.shape[2])
    return list(distribution_scores(sets, truth, channels, metrics, request.save_plot))


def score_pairs(pairs: Pairs, members: int | None, request: Request) -> list[Score]:
    """Scores an ensemble for each true field, and the baseline beside it."""
    metrics = _checked(request.metrics, has_truth=bool(pairs.factor))
    members = MEMBERS if members is None else members
    check_integer("members", members, 1, MAX_MEMBERS)

    def read(images: Callable[[], Iterator[np.ndarray]], description: str) -> np.ndarray:
        return on_disk(ImageSet(pairs.count, pairs.shape, images), description, request.progress)

    truth, count = read(pairs.truth, "Reference"), members if "crps" in metrics else 1
    drawn = [read(functools.partial(pairs.drawn, m), f"Member {m + 1}") for m in range(count)]
    ensembles = {"": drawn}
    if name := pairs.baseline_name:

        def baseline() -> Iterator[np.ndarray]:
            for enlarged, field in zip(pairs.baseline(), truth, strict=True):
                yield np.where(np.isnan(field), np.nan, enlarged)

        ensembles[name] = [read(baseline, "Baseline")]
    channels = channel_names(pairs.real.metadata, truth.shape[3])
    sets = {name: ensemble[0] for name, ensemble in ensembles.items()}
    scores = list(distribution_scores(sets, truth, channels, metrics, request.save_plot))
    for name, ensemble in ensembles.items() if "crps" in metrics else ():
        scores += ensemble_scores(ensemble, truth, channels, name)
    return sorted(scores, key=lambda score: score.metric.partition(",")[0])


def score_forecaster(
    params: Params,
    key: jax.Array,
    num: int | None,
    members: int | None,
    options: Options,
    request: Request,
) -> list[Score]:
    """Scores forecasts by lead time."""
    if set(request.metrics) - {"crps"}:
        raise InputError(f"A forecaster is scored by crps alone. Leave out {spell('metrics')}.")
    spec = params.spec
    real = request.unseen_by(spec).real_fields(spec, spec.image_shape, spec.units.metadata)
    field, _, given = real.dataset.record(0)
    if real.image(field) is not field or real.given(given) is not given:
        raise InputError(
            f"To score forecasts, store {spell('reference')} with the units of the training data, "
            "and with its variables and cells in the same order."
        )
    asked = {"num": num, "members": members, "plot": request.save_plot, **options}
    chosen: Any = {name: value for name, value in asked.items() if value is not None}
    return score_forecasts(params, real.dataset, key, progress=request.progress, **chosen)


def _checked(metrics: list[str], has_truth: bool) -> list[str]:
    """Returns the metrics to compute, which by default are all that apply."""
    if others := [metric for metric in metrics if metric not in METRICS]:
        raise InputError(
            f"{others[0]} is for pictures. For fields, {spell('metrics')} are {', '.join(METRICS)}."
        )
    if "crps" in metrics and not has_truth:
        raise InputError(f"crps needs a model with given fields, or one with {spell('scale', 4)}.")
    return metrics or [metric for metric in METRICS if has_truth or metric != "crps"]
