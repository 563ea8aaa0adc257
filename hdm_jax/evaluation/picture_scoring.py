"""`evaluate` for pictures, which are rounded to 8 bits and shown to feature networks."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from hdm_jax.config.images import CENTRE
from hdm_jax.data import Dataset, Shape
from hdm_jax.errors import InputError, spell
from hdm_jax.evaluation import exchange
from hdm_jax.evaluation.features import FeatureNetwork, feature_network
from hdm_jax.evaluation.field_scores import channel_names, distribution_scores
from hdm_jax.evaluation.image_sets import (
    ImageSet,
    compared_shape,
    on_disk,
    spread_images,
    stored_images,
)
from hdm_jax.evaluation.metrics.manifolds import NEIGHBOURS
from hdm_jax.evaluation.metrics.paired import psnr
from hdm_jax.evaluation.metrics.subsets import SPLITS
from hdm_jax.evaluation.pairs import Pairs
from hdm_jax.evaluation.references import Reference
from hdm_jax.evaluation.request import Request
from hdm_jax.evaluation.scores import (
    FEATURE_DISTANCE,
    PIXEL_METRICS,
    Score,
    count_warning,
    feature_scores,
    named,
)
from hdm_jax.model.labels import can_go_unlabelled
from hdm_jax.model.likelihood import bits_per_dim
from hdm_jax.model.options import Options
from hdm_jax.model.params import Params
from hdm_jax.model.spec import ModelSpec
from hdm_jax.pictures import to_bytes
from hdm_jax.progress import note

logger = logging.getLogger(__name__)

ELBO_IMAGES = 1000
FEATURE_METRICS = ("frechet", "kernel", "precision_recall", "inception_score")
PAIRED_METRICS = ("psnr", "feature_distance")
# That of rounding to 8 bits. One flat image that is met exactly would make the mean infinite.
HIGHEST_PSNR = 10 * math.log10(12 * 255**2)


class Scored(NamedTuple):
    """The images to score, and what can be said of them.

    Attributes:
      fit: How real images are cut to compare with them.
      bits_per_dim: The likelihood of real images, if these come from a model that has one.
      baselines: By name, if each image estimates the reference's image in the same place.
    """

    images: ImageSet
    fit: str
    bits_per_dim: Callable[[], ArrayLike] | None = None
    baselines: dict[str, ImageSet] | None = None


def score_set(dataset: Dataset, num: int | None, request: Request) -> list[Score]:
    """Scores stored pictures."""
    images = stored_images(dataset, num)
    real = Reference()
    if request.reference is not None:
        real = _reference(None, compared_shape(images), request)
    return _score(Scored(images, CENTRE), real, request)


def score_samples(
    params: Params, key: jax.Array, images: ImageSet, options: Options, request: Request
) -> list[Score]:
    """Scores a model's samples, and the likelihood that it gives to the reference."""
    spec = params.spec
    real = _reference(spec, images.shape, request)

    def likelihood() -> ArrayLike:
        unseen = request.unseen_by(spec) if spec.config.data.held_out else request
        scored = real if unseen is request else _reference(spec, images.shape, unseen)
        assert scored.images
        how: Any = {"batch_size": options.get("batch_size"), "progress": request.progress}
        return bits_per_dim(params, key, spread_images(scored.images, ELBO_IMAGES), **how)

    has_likelihood = (
        can_go_unlabelled(spec) and images.shape == params.image_shape and not spec.cascade
    )
    scored = Scored(images, spec.config.data.fit, likelihood if has_likelihood else None)
    return _score(scored, real, request)


def score_pairs(pairs: Pairs, request: Request) -> list[Score]:
    """Scores what a model draws for each true picture, and the baseline beside it."""

    def in_bytes(images: Callable[[], Iterator[np.ndarray]]) -> ImageSet:
        return ImageSet(pairs.count, pairs.shape, lambda: map(to_bytes, images()))

    baselines = {name: in_bytes(pairs.baseline)} if (name := pairs.baseline_name) else {}
    fit = pairs.params.config.data.fit
    scored = Scored(in_bytes(pairs.drawn), fit, baselines=baselines if pairs.factor else None)
    return _score(scored, Reference(in_bytes(pairs.truth)), request)


def _reference(spec: ModelSpec | None, shape: Shape, request: Request) -> Reference:
    """Opens the real pictures, their saved statistics, or a file that has both."""
    stored = exchange.read_statistics(request.reference)
    if stored and (request.split not in (None, "train") or {*request.data} - {"colour_profiles"}):
        raise InputError(f"The statistics in {stored.path} cannot be split. Give the images.")
    if stored and not stored.has_images:
        return Reference(None, stored)
    return Reference(stored_images(request.real_data(spec, shape), request.reference_num), stored)


def _score(pictures: Scored, real: Reference, request: Request) -> list[Score]:
    """Computes the metrics that are asked for, or by default those that the inputs allow."""
    wanted, progress = request.metrics, request.progress
    needs_features = not wanted or set(wanted) & {*FEATURE_METRICS, "feature_distance"}
    networks = []
    if needs_features or request.save_statistics:
        networks = list(map(feature_network, request.features))
    if request.save_statistics and len(networks) != 1:
        raise InputError(
            f"{spell('save_statistics')} keeps one network's. Name just one in {spell('features')}."
        )
    chosen = _chosen(request, _obstacles(pictures, real, networks))
    prepared = exchange.preparation(
        pictures.images.shape,
        request.data.get("colour_profiles", True),
        request.data.get("fit", pictures.fit),
    )
    for network in networks if "frechet" in chosen else []:
        if stored := real.stored_for(network):
            stored.check_prepared(prepared)

    # This comes first, since its held-out images may be refused.
    bits = pictures.bits_per_dim() if pictures.bits_per_dim and "elbo" in chosen else None
    scores: list[Score] = []
    if networks or request.save_images or chosen != ["elbo"]:
        pixels = on_disk(pictures.images, "Images", progress)
        estimates = {"": pixels}
        for name, images in (pictures.baselines or {}).items():
            estimates[name] = on_disk(images, "Baseline", progress)
    if request.save_images:
        exchange.write_images(request.save_images, pixels)
    if "psnr" in chosen:
        assert real.images
        scores += [_psnr(images, real.images, name) for name, images in estimates.items()]
    for network in networks:
        found = network.extract(pixels, len(pixels), progress)
        if request.save_statistics:
            exchange.write_statistics(request.save_statistics, found, network, prepared)
        scores += feature_scores(network, found, real, chosen, progress, pixels.shape[3] in (1, 3))
        if "feature_distance" in chosen:
            scores += _feature_distances(network, found, estimates, real, progress)
    if set(chosen) & set(PIXEL_METRICS):
        assert real.images
        truth, names = (
            on_disk(real.images, "Reference", progress),
            channel_names(None, pixels.shape[3]),
        )
        scores += distribution_scores(estimates, truth, names, chosen, request.save_plot)
    if bits is not None:
        scores.append(_mean("Bits per dimension", np.asarray(bits)))
    if warning := count_warning(scores):
        warnings.warn(warning, stacklevel=4)
    return scores


def _chosen(request: Request, obstacles: dict[str, str | None]) -> list[str]:
    """Returns the metrics to compute, and says what is left out or will be slow."""
    wanted = request.metrics
    for_plot = [metric for metric in PIXEL_METRICS if request.save_plot and metric not in wanted]
    for metric in wanted + for_plot:
        if obstacles[metric]:
            raise InputError(f"{metric} needs {obstacles[metric]}.")
    if wanted:
        return wanted + (for_plot if len(for_plot) == len(PIXEL_METRICS) else [])
    usual = (*FEATURE_METRICS, "elbo") if obstacles["psnr"] else PAIRED_METRICS
    chosen = [metric for metric in usual if not obstacles[metric]] + for_plot
    if not (chosen or request.save_images or request.save_statistics):
        raise InputError(f"There is nothing to score: frechet needs {obstacles['frechet']}.")
    if "kernel" in chosen and (lack := obstacles["precision_recall"]):
        logger.info(f"Precision and recall are left out: they need {lack}.")
    if "elbo" in chosen:
        others = ",".join(metric for metric in chosen if metric != "elbo")
        note(
            logger,
            f"The scores include the likelihood of up to {ELBO_IMAGES:,} real images, which "
            "is slow however few samples are drawn."
            + (f" To skip it, give {spell('metrics', others)}." if others else ""),
        )
    return chosen


def _obstacles(
    pictures: Scored, real: Reference, networks: list[FeatureNetwork]
) -> dict[str, str | None]:
    """Returns what each metric lacks, or None if it can be computed."""
    count = pictures.images.count
    no_network = None if networks else f"a network in {spell('features')}"
    no_images = None if real.images else f"images as {spell('reference')}"
    paired = f"a model with given images, or one with {spell('scale', 2)}"
    no_truth = paired if pictures.baselines is None else None

    def too_few(fewest: int) -> str | None:
        found = min(count, real.images.count if real.images else count)
        return f"at least {fewest} images on each side; got {found}" if found < fewest else None

    can_classify = count >= SPLITS and any(n.classifier is not None for n in networks)
    return {
        "frechet": no_network or (None if real.stored else no_images) or too_few(2),
        "kernel": no_network or no_images or too_few(2),
        "precision_recall": no_network or no_images or too_few(NEIGHBOURS + 1),
        "inception_score": None if can_classify else f"inception features and {SPLITS} images",
        "elbo": None
        if pictures.bits_per_dim and real.images
        else f"a model of one scale that can go without labels, at its own size, and images as "
        f"{spell('reference')}",
        "psnr": no_truth,
        "feature_distance": no_truth or no_network,
        "spectrum": no_images,
        "histogram": no_images,
        "crps": "a model of fields",
    }


def _psnr(estimates: np.ndarray, truth: ImageSet, name: str) -> Score:
    values = [psnr(a[None], b[None], 255)[0] for a, b in zip(estimates, truth, strict=True)]
    return _mean(named("PSNR", name), np.minimum(values, HIGHEST_PSNR))


def _feature_distances(
    network: FeatureNetwork,
    found: np.ndarray,
    estimates: dict[str, np.ndarray],
    real: Reference,
    progress: bool,
) -> Iterator[Score]:
    """Yields the mean squared distance from each image's features to its true image's."""
    true_features = real.features(network, progress)
    for name, images in estimates.items():
        features = network.extract(images, len(images), progress) if name else found
        distances = ((features - true_features) ** 2).sum(axis=1, dtype=np.float64)
        yield _mean(named(FEATURE_DISTANCE, name), distances, network.name)


def _mean(metric: str, values: np.ndarray, features: str | None = None) -> Score:
    """Averages a value over the images, with the standard error of that mean."""
    error = float(values.std() / np.sqrt(max(len(values) - 1, 1)))
    return Score(metric, float(values.mean()), features, len(values), deviation=error)
