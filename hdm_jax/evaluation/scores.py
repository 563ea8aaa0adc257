"""From features to named scores. Only the standard networks' scores get the standard names."""

import dataclasses
import functools
from collections.abc import Collection, Iterator

import numpy as np

from hdm_jax.evaluation.features import FeatureNetwork, dinov2, inception
from hdm_jax.evaluation.metrics.frechet import frechet_distance
from hdm_jax.evaluation.metrics.manifolds import precision_recall
from hdm_jax.evaluation.metrics.subsets import inception_score, kernel_distance
from hdm_jax.evaluation.references import Reference

METRICS = ("frechet", "kernel", "precision_recall", "inception_score", "elbo")
PUBLISHED_COUNT = 50_000

_STANDARD_NAMES = {
    (inception.STANDARD, "Fréchet distance"): "FID",
    (inception.STANDARD, "Kernel distance"): "KID",
    (inception.STANDARD, "Classifier score"): "Inception Score",
    (dinov2.STANDARD, "Fréchet distance"): "FD-DINOv2",
}


@dataclasses.dataclass(frozen=True)
class Score:
    """One result, with what it was measured on.

    Attributes:
      metric: Its name, such as "FID".
      value: The score.
      features: The feature network's name, if one was used.
      count: The number of images scored.
      reference_count: The number that they were compared with, if it is known.
      deviation: Between subsets, or for the ELBO the standard error of its mean.
    """

    metric: str
    value: float
    features: str | None
    count: int
    reference_count: int | None = None
    deviation: float | None = None


def feature_scores(
    network: FeatureNetwork,
    features: np.ndarray,
    reference: Reference,
    metrics: Collection[str],
    progress: bool = False,
    are_pictures: bool = True,
) -> Iterator[Score]:
    """`are_pictures` is false for channels that are neither grey nor colour."""

    def score(
        metric: str,
        value: float,
        deviation: float | None = None,
        *,
        counts: tuple[int, int | None],
    ) -> Score:
        name = _STANDARD_NAMES.get((network.name, metric), metric) if are_pictures else metric
        return Score(name, value, network.name, *counts, deviation)

    real = functools.cache(lambda: reference.features(network, progress))
    if "frechet" in metrics:
        stored = reference.stored_for(network)
        distance = frechet_distance(features, stored.statistics if stored else real())
        counts = (len(features), stored.size if stored else len(real()))
        yield score("Fréchet distance", distance, counts=counts)
    if "kernel" in metrics:
        average = kernel_distance(features, real())
        yield score("Kernel distance", *average, counts=(len(features), len(real())))
    if "precision_recall" in metrics:
        sides = _thinned(features), _thinned(real())
        for name, value in zip(("Precision", "Recall"), precision_recall(*sides), strict=True):
            yield score(name, value, counts=(len(sides[0]), len(sides[1])))
    if "inception_score" in metrics and network.classifier is not None:
        average = inception_score(features @ network.classifier)
        yield score("Classifier score", *average, counts=(len(features), None))


def count_warning(scores: Collection[Score]) -> str | None:
    """What to say if the scores come from too few images to set beside published ones."""
    counts = [n for s in scores if s.features for n in (s.count, s.reference_count) if n]
    if not counts or min(counts) >= PUBLISHED_COUNT:
        return None
    return (
        f"Only {min(counts):,} images are on one side, where published scores use "
        f"{PUBLISHED_COUNT:,}. Fréchet distances rise as the count falls, and precision and recall "
        "shift, so compare only with scores from the same counts."
    )


def _thinned(features: np.ndarray) -> np.ndarray:
    """Precision and recall take quadratic time, and are published for no more than this."""
    if len(features) <= PUBLISHED_COUNT:
        return features
    return features[np.arange(PUBLISHED_COUNT) * len(features) // PUBLISHED_COUNT]
