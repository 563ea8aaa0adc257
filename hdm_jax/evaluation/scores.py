"""From features to named scores. Only the standard networks' scores get the standard names."""

import dataclasses
import functools
from collections.abc import Collection, Iterator

import numpy as np

from hdm_jax.evaluation.features import FeatureNetwork, dinov2, inception
from hdm_jax.evaluation.image_sets import PUBLISHED_COUNT
from hdm_jax.evaluation.metrics.frechet import frechet_distance
from hdm_jax.evaluation.metrics.manifolds import precision_recall
from hdm_jax.evaluation.metrics.subsets import inception_score, kernel_distance
from hdm_jax.evaluation.references import Reference

METRICS = (
    *("frechet", "kernel", "precision_recall", "inception_score", "elbo"),
    *("psnr", "feature_distance", "spectrum", "histogram", "crps"),
)
PIXEL_METRICS = ("spectrum", "histogram")
FEATURE_DISTANCE = "Feature distance"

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
      metric: Its name, such as "FID". Any channel and baseline follow: "CRPS, sst, bicubic".
      value: The score.
      features: The feature network's name, if one was used.
      count: The number of images scored.
      reference_count: The number that they were compared with, if it is known.
      deviation: Between subsets, or the standard error of a mean over the images.
    """

    metric: str
    value: float
    features: str | None
    count: int
    reference_count: int | None = None
    deviation: float | None = None


def named(metric: str, *details: str) -> str:
    """Joins a metric's name with those of its channel and its baseline, where it has them."""
    return ", ".join(filter(None, (metric, *details)))


def feature_scores(
    network: FeatureNetwork,
    features: np.ndarray,
    reference: Reference,
    metrics: Collection[str],
    progress: bool = False,
    are_pictures: bool = True,
) -> Iterator[Score]:
    """Yields the `metrics` of `features`. Only grey or colour pictures get the standard names."""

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
        counts = (len(features), stored.image_count if stored else len(real()))
        yield score("Fréchet distance", distance, counts=counts)
    if "kernel" in metrics:
        distance, deviation = kernel_distance(features, real())
        counts = (len(features), len(real()))
        # Small sets of one size make a single subset, which has no deviation.
        yield score("Kernel distance", distance, deviation or None, counts=counts)
    if "precision_recall" in metrics:
        sides = _thinned(features), _thinned(real())
        for name, value in zip(("Precision", "Recall"), precision_recall(*sides), strict=True):
            yield score(name, value, counts=(len(sides[0]), len(sides[1])))
    if "inception_score" in metrics and network.classifier is not None:
        average = inception_score(features @ network.classifier)
        yield score("Classifier score", *average, counts=(len(features), None))


def count_warning(scores: Collection[Score]) -> str | None:
    """Returns a warning if the scores come from too few images to set beside published ones."""
    biased = [s for s in scores if s.features and not s.metric.startswith(FEATURE_DISTANCE)]
    counts = [n for s in biased for n in (s.count, s.reference_count) if n]
    if not counts or min(counts) >= PUBLISHED_COUNT:
        return None
    return (
        f"Only {min(counts):,} images are on one side, where published scores use "
        f"{PUBLISHED_COUNT:,}. Fréchet distances rise as the count falls, and precision and recall "
        "shift, so compare only with scores from the same counts."
    )


def _thinned(features: np.ndarray) -> np.ndarray:
    """Keeps at most the published count of rows, since precision and recall take quadratic time."""
    if len(features) <= PUBLISHED_COUNT:
        return features
    return features[np.arange(PUBLISHED_COUNT) * len(features) // PUBLISHED_COUNT]
