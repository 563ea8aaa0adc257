"""`evaluate`: a model or a set of images, against a reference."""

import logging
import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from hdm_jax.data.pixels import Shape
from hdm_jax.errors import InputError, check_choice
from hdm_jax.evaluation import exchange, image_sets
from hdm_jax.evaluation.features import FeatureNetwork, feature_network
from hdm_jax.evaluation.metrics.manifolds import NEIGHBOURS
from hdm_jax.evaluation.metrics.subsets import SPLITS
from hdm_jax.evaluation.references import Reference, open_reference
from hdm_jax.evaluation.scores import (
    METRICS,
    PUBLISHED_COUNT,
    Score,
    count_warning,
    feature_scores,
)
from hdm_jax.files import local_path
from hdm_jax.model.likelihood import bits_per_dim
from hdm_jax.model.params import Params

logger = logging.getLogger(__name__)

ELBO_IMAGES = 1000

Network = str | FeatureNetwork


def evaluate(
    subject: Any,
    reference: Any = None,
    features: Network | Sequence[Network] = ("inception", "dinov2"),
    metrics: str | Collection[str] | None = None,
    *,
    key: jax.Array | None = None,
    num: int | None = None,
    reference_num: int = PUBLISHED_COUNT,
    split: str = "train",
    data: Mapping[str, Any] | None = None,
    shape: Shape | None = None,
    image_range: tuple[float, float] | None = None,
    save_images: str | os.PathLike[str] | None = None,
    save_statistics: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **options: Any,
) -> list[Score]:
    """Scores `subject`: a model's `params`, an array of images, or anything `data.source` takes.

    Args:
      reference: Real images, or an `.npz` of their statistics. A model's default is its own data.
      features: One or more of "inception", "dinov2", or a DINOv2's Hugging Face name or folder.
      metrics: Of "frechet", "kernel", "precision_recall", "inception_score" and "elbo". The default
        is all that the inputs allow.
      num: Images to score. The default is all that are given, or 50,000 from a model.
      split: Of the reference: "train", "held_out", or the source's own, such as "test".
      data: `data.*` fields that choose the reference's images, such as `{"held_out": 100}`.
      shape: (height, width, channels) to fit given images to. The reference is fitted to match.
      image_range: Black and white in a file of given images, where they are ambiguous.
      save_images, save_statistics: `.npz` files to write for the subject.
      **options: For a model, as for `sample`.
    """
    check_one_host()
    params = subject if isinstance(subject, Params) else None
    key = jax.random.key(0) if key is None else key
    if params:
        if shape or image_range:
            raise InputError("--image_size and --image_range are for --images. Leave them out.")
        images = image_sets.drawn_images(
            params, key, PUBLISHED_COUNT if num is None else num, **options
        )
        shape = images.shape
    elif options:
        raise InputError(f"{', '.join(options)}: only a model is sampled, and these are images.")
    else:
        fields: dict[str, Any] = {"value_range": image_range} if image_range else {}
        with image_sets.given_as("--images", "--image_range"):
            images = image_sets.stored_images(image_sets.open_images(subject, shape, **fields), num)
            # Grey images are all read to find that out, so do it only for a reference.
            shape = images.shape if reference is None else image_sets.compared_shape(images)
    with image_sets.given_as("--reference", "--value_range"):
        real = _reference(params, reference, shape, reference_num, split, dict(data or {}))

    wanted = _named(metrics)
    names = [features] if isinstance(features, Network) else features
    needs_features = bool(save_statistics) or wanted != ["elbo"]
    networks = [feature_network(name) for name in names] if needs_features else []
    if save_statistics and len(networks) != 1:
        raise InputError("--save_statistics keeps one network's. Name just one in --features.")
    obstacles = _obstacles(params, images.count, real, networks)
    for metric in wanted:
        if obstacles[metric]:
            raise InputError(f"{metric} needs {obstacles[metric]}.")
    chosen = wanted or [metric for metric in METRICS if not obstacles[metric]]
    if not wanted and networks and real.images and obstacles["precision_recall"]:
        logger.info(
            f"Precision and recall are left out: they need {obstacles['precision_recall']}."
        )
    if not (chosen or save_images or save_statistics):
        raise InputError(f"There is nothing to score: frechet needs {obstacles['frechet']}.")
    for network in networks if "frechet" in chosen else []:
        real.stored_for(network)

    scores: list[Score] = []
    if networks or save_images:
        pixels = image_sets.spooled(images, "Sampling" if params else "Reading", progress)
    if save_images:
        exchange.write_images(local_path(save_images), pixels)
    for network in networks:
        found = network.extract(pixels, len(pixels), progress)
        if save_statistics:
            exchange.write_statistics(local_path(save_statistics), found, network)
        scores += feature_scores(network, found, real, chosen, progress)
    if "elbo" in chosen:
        assert params and real.images
        scores.append(_elbo(params, key, real.images, options.get("batch_size"), progress))
    if warning := count_warning(scores):
        warnings.warn(warning, stacklevel=2)
    return scores


def check_one_host() -> None:
    if jax.process_count() > 1:
        raise InputError("Scoring uses the devices of one host. Run it without the others.")


def _reference(
    params: Params | None, source: Any, shape: Shape, num: int, split: str, fields: dict[str, Any]
) -> Reference:
    if source is not None:
        return open_reference(source, shape, num, split, **fields)
    if params is None:
        return Reference()
    dataset = image_sets.model_data(params.spec, split, **fields)
    return Reference(image_sets.stored_images(dataset, num))


def _named(metrics: str | Collection[str] | None) -> list[str]:
    names = [metrics] if isinstance(metrics, str) else list(metrics or ())
    for name in names:
        check_choice("Each of metrics", name, METRICS)
    return names


def _obstacles(
    params: Params | None, count: int, real: Reference, networks: list[FeatureNetwork]
) -> dict[str, str | None]:
    """What each metric lacks, if anything."""

    def both_sides(fewest: int, statistics_suffice: bool = False) -> str | None:
        if not networks:
            return "a network in --features"
        if not (real.images or (statistics_suffice and real.stored)):
            return "images as --reference"
        found = min(count, real.images.count if real.images else count)
        return f"at least {fewest} images on each side; got {found}" if found < fewest else None

    can_classify = count >= SPLITS and any(n.classifier is not None for n in networks)
    has_bound = params and (not params.class_names or params.config.train.label_dropout > 0)
    return {
        "frechet": both_sides(2, statistics_suffice=True),
        "kernel": both_sides(2),
        "precision_recall": both_sides(NEIGHBOURS + 1),
        "inception_score": None if can_classify else f"inception features and {SPLITS} images",
        "elbo": None
        if has_bound and real.images
        else "a model, from --workdir, that can go without labels, and images as --reference",
    }


def _elbo(
    params: Params, key: jax.Array, real: image_sets.ImageSet, batch: int | None, progress: bool
) -> Score:
    images = image_sets.spread_images(real, ELBO_IMAGES)
    bits = np.asarray(bits_per_dim(params, key, images, batch_size=batch, progress=progress))
    error = float(bits.std() / np.sqrt(max(len(bits) - 1, 1)))
    return Score("Bits per dimension", float(bits.mean()), None, len(bits), deviation=error)
