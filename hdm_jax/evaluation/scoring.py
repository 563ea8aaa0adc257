"""`evaluate`: a model or a set of images, against a reference."""

import logging
import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from hdm_jax.config.images import READING_FIELDS
from hdm_jax.data.pixels import Shape
from hdm_jax.data.request import NO_LABELS
from hdm_jax.diffusion.guidance import Interval
from hdm_jax.diffusion.samplers import Sampler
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
from hdm_jax.model.labels import Labels
from hdm_jax.model.likelihood import bits_per_dim
from hdm_jax.model.params import Params
from hdm_jax.spelling import known_as, spell

logger = logging.getLogger(__name__)

ELBO_IMAGES = 1000
# What `evaluate` calls the `data.*` fields of each side.
_SUBJECT = {
    "data.source": "subject",
    "data.value_range": "image_range",
    "data.split": "image_split",
    "data.images_from": "image_column",
}
_REFERENCE = {"data.source": "reference", "data.split": "split"}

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
    shape: tuple[int, ...] | None = None,
    image_range: tuple[float, float] | None = None,
    image_split: str = "train",
    image_column: str | None = None,
    save_images: str | os.PathLike[str] | None = None,
    save_statistics: str | os.PathLike[str] | None = None,
    progress: bool = False,
    sampler: str | Sampler | None = None,
    steps: int | None = None,
    labels: Labels | None = None,
    guidance: float | None = None,
    spacing: str | None = None,
    eta: float = 0.0,
    variance: str | None = None,
    clip: bool | None = None,
    guidance_interval: Interval | None = None,
    guide: Params | None = None,
    emphasis: float | None = None,
    batch_size: int | None = None,
) -> list[Score]:
    """Scores a model, or a set of images, against real ones.

    Args:
      subject: A model's `params`, or any images that `open_dataset` takes, on disk or in memory. An
        array is `(count, height, width, channels)`, as uint8 or as floats in [0, 1].
      reference: Real images in any of those forms, or an `.npz` of their statistics. A model's
        default is its own data.
      features: One or more of "inception", "dinov2", a DINOv2's Hugging Face name or folder, or a
        `FeatureNetwork`.
      metrics: Of "frechet", "kernel", "precision_recall", "inception_score" and "elbo". The default
        is all that the inputs allow.
      key: The random key for a model's samples. The default is `jax.random.key(0)`.
      num: Images to score, up to 2,000,000. The default is all that are given, or 50,000 samples.
      reference_num: The most reference images to use, chosen at random.
      split: Of the reference: "train", "held_out", or the source's own, such as "test".
      data: `data.*` fields for the reference, such as `{"held_out": 100}`. `colour_profiles` holds
        for given images too.
      shape: (height, width) or (height, width, channels) to fit given images to. The reference is
        fitted to match.
      image_range: Black and white in the given images, where they are ambiguous.
      image_split: Their split, if their source has splits.
      image_column: Their column or array, if several could hold them.
      save_images: An `.npz` file in which to keep the scored images.
      save_statistics: An `.npz` file for the mean and covariance of their features.
      progress: Whether to show progress bars.
      sampler: For a model, as for `sample`.
      steps: For a model, as for `sample`.
      labels: For a model, which draws one image for each, in place of `num`.
      guidance: For a model, as for `sample`.
      spacing: For a model, as for `sample`.
      eta: For a model, as for `sample`.
      variance: For a model, as for `sample`.
      clip: For a model, as for `sample`.
      guidance_interval: For a model, as for `sample`.
      guide: For a model, as for `sample`.
      emphasis: For a model, as for `sample`.
      batch_size: For a model, as for `sample`.

    Returns:
      A `Score` for each metric and feature network.

    Example:
      A stand-in network keeps this quick. Its one feature is an image's mean level.

      >>> from hdm_jax.evaluation.features import FeatureNetwork
      >>> level = FeatureNetwork("level", "", 1, lambda x: [x.mean()], lambda _, x: x, None)
      >>> dark = np.zeros((4, 8, 8, 3), np.uint8)
      >>> with warnings.catch_warnings(action="ignore"):  # about so few images
      ...     (score,) = evaluate(dark, dark + 3, level, "frechet")
      >>> score.metric, round(score.value, 3)
      ('Fréchet distance', 9.0)
    """
    check_one_host()
    params = subject if isinstance(subject, Params) else None
    key = jax.random.key(0) if key is None else key
    fields = dict(data or {})
    usable = ["source", *READING_FIELDS] if reference is None else set(READING_FIELDS) - {"split"}
    for name in fields:
        check_choice("Each key of data", name, sorted(usable))
    sampling = _changed(
        sampler=sampler,
        steps=steps,
        labels=labels,
        guidance=guidance,
        spacing=spacing,
        eta=eta,
        variance=variance,
        clip=clip,
        guidance_interval=guidance_interval,
        guide=guide,
        emphasis=emphasis,
        batch_size=batch_size,
    )
    reading = _changed(
        shape=shape, image_range=image_range, image_split=image_split, image_column=image_column
    )
    if misplaced := ", ".join(map(spell, reading if params else sampling)):
        why = "given images are read" if params else "a model is sampled"
        raise InputError(f"Leave out {misplaced}: only {why}.")
    if params:
        count = PUBLISHED_COUNT if num is None else num
        images = image_sets.drawn_images(params, key, count, **sampling)
        compared = images.shape
    else:
        with known_as(_SUBJECT):
            given = image_sets.open_images(
                subject,
                shape,
                image_split,
                value_range=image_range,
                images_from=image_column,
                labels_from=NO_LABELS,
                colour_profiles=fields.get("colour_profiles", True),
            )
        images = image_sets.stored_images(given, num)
        # Grey images are all read to find that out, so do it only for a reference.
        compared = images.shape if reference is None else image_sets.compared_shape(images)
    with known_as(_REFERENCE):
        real = _reference(params, reference, compared, reference_num, split, fields)

    wanted = _named(metrics)
    names = [features] if isinstance(features, Network) else features
    needs_features = bool(save_statistics) or wanted != ["elbo"]
    networks = [feature_network(name) for name in names] if needs_features else []
    if save_statistics and len(networks) != 1:
        raise InputError(
            f"{spell('save_statistics')} keeps one network's. Name just one in {spell('features')}."
        )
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
        scores += feature_scores(network, found, real, chosen, progress, images.shape[2] in (1, 3))
    if "elbo" in chosen:
        assert params and real.images
        scores.append(_elbo(params, key, real.images, batch_size, progress))
    if warning := count_warning(scores):
        warnings.warn(warning, stacklevel=2)
    return scores


def check_one_host() -> None:
    if jax.process_count() > 1:
        raise InputError("Scoring uses the devices of one host. Run it without the others.")


def _changed(**arguments: Any) -> dict[str, Any]:
    """Those of `evaluate`'s arguments that differ from their defaults."""
    defaults = evaluate.__kwdefaults__ or {}
    return {
        name: value
        for name, value in arguments.items()
        if value is not None and (defaults[name] is None or value != defaults[name])
    }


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
            return f"a network in {spell('features')}"
        if not (real.images or (statistics_suffice and real.stored)):
            return f"images as {spell('reference')}"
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
        else f"a model that can go without labels, and images as {spell('reference')}",
    }


def _elbo(
    params: Params, key: jax.Array, real: image_sets.ImageSet, batch: int | None, progress: bool
) -> Score:
    images = image_sets.spread_images(real, ELBO_IMAGES)
    bits = np.asarray(bits_per_dim(params, key, images, batch_size=batch, progress=progress))
    error = float(bits.std() / np.sqrt(max(len(bits) - 1, 1)))
    return Score("Bits per dimension", float(bits.mean()), None, len(bits), deviation=error)
