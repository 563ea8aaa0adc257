"""`evaluate`: a model or a set of images, against a reference."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Unpack

import jax
import numpy as np

from hdm_jax.config.images import READING_FIELDS
from hdm_jax.data import NO_LABELS
from hdm_jax.data.fields import Fields, opens_as_fields
from hdm_jax.errors import InputError, check_choice, check_integer, known_as
from hdm_jax.evaluation import field_scoring, image_sets, picture_scoring
from hdm_jax.evaluation.features import FeatureNetwork
from hdm_jax.evaluation.image_sets import PUBLISHED_COUNT
from hdm_jax.evaluation.pairs import open_pairs
from hdm_jax.evaluation.request import Request
from hdm_jax.evaluation.scores import METRICS, PIXEL_METRICS, Score
from hdm_jax.files import local_path
from hdm_jax.model.options import OPTIONS, Options, checked_options, refuse_options
from hdm_jax.model.params import Params

# What `evaluate` calls the `data.*` fields of a set that it scores.
_SUBJECT_NAMES = {
    "data.source": "subject",
    "data.value_range": "image_range",
    "data.split": "image_split",
    "data.images_from": "image_column",
}
_OF_BOTH_SIDES = ("colour_profiles", "standardise", "variables")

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
    split: str | None = None,
    data: Mapping[str, Any] | None = None,
    noise: Any = None,
    scale: int | None = None,
    members: int | None = None,
    shape: tuple[int, ...] | None = None,
    image_range: tuple[float, float] | None = None,
    image_split: str | None = None,
    image_column: str | None = None,
    save_images: str | os.PathLike[str] | None = None,
    save_statistics: str | os.PathLike[str] | None = None,
    save_plot: str | os.PathLike[str] | None = None,
    **options: Unpack[Options],
) -> list[Score]:
    """Scores a model, or a set of images, against real ones.

    A model with given images is scored against each true image, beside bicubic enlargement. Fields
    are scored in their own units, with no feature network. A forecaster is scored by lead time.

    Args:
      subject: A model's `params`, or any images that `open_dataset` takes, on disk or in memory. An
        array is `(count, height, width, channels)`, as uint8 or as floats in [0, 1].
      reference: Real images in any of those forms, or an `.npz` of their statistics. A model's
        default is its own data.
      features: One or more of "inception", "dinov2", a DINOv2's Hugging Face name or folder, or a
        `FeatureNetwork`.
      metrics: For pictures, of "frechet", "kernel", "precision_recall", "inception_score" and
        "elbo", or against true images "psnr" and "feature_distance". For fields, of "spectrum" and
        "histogram", which pictures also take, or against true fields "crps". The default is all
        that apply.
      key: The random key for a model's samples. The default is `jax.random.key(0)`.
      num: Images to score, up to 2,000,000. The default is all of a set, 50,000 samples, 1,000
        fields, 100 to compare with their true images, or 16 starts of a forecast.
      reference_num: The most reference images to use, chosen at random.
      split: Of the reference: "train", "held_out", or the source's own, such as "test". The
        default is "train", or "held_out" where a model's results meet their true images.
      data: `data.*` fields for the reference, such as `{"held_out": 100}`. `colour_profiles`,
        `standardise` and `variables` hold for a scored set too.
      noise: For a model, which draws one image from each, in place of `num`.
      scale: For a model, which then `restore`s the reference from its means over such blocks.
      members: How many fields to draw for each true one, from 1 to 100. The default is 8.
      shape: (height, width) or (height, width, channels) to fit scored pictures to. The reference
        is fitted to match.
      image_range: Black and white in a scored set, where they are ambiguous.
      image_split: Their split, if their source has splits.
      image_column: Their column or array, if several could hold them.
      save_images: An `.npz` file in which to keep the scored images.
      save_statistics: An `.npz` file for the mean and covariance of their features.
      save_plot: A PNG file for the spectra and histograms of both sides.
      **options: The `Options` of a model's samples. `labels` draws one image for each, the
        reference follows `size`, and `given` is the given images of `reference`, in any form that
        `train` takes. A set of images takes only `progress`, which is off by default.

    Returns:
      A `Score` for each metric and feature network.

    Example:
      A stand-in network keeps this quick. Its one feature is an image's mean level.

      >>> import warnings
      >>> level = FeatureNetwork("level", "", 1, lambda x: [x.mean()], lambda _, x: x, None)
      >>> dark = np.zeros((4, 8, 8, 3), np.uint8)
      >>> with warnings.catch_warnings(action="ignore"):  # about so few images
      ...     (score,) = evaluate(dark, dark + 3, level, "frechet")
      >>> score.metric, round(score.value, 3)
      ('Fréchet distance', 9.0)
    """
    check_one_host()
    if num is not None:
        check_integer("num", num, 1, image_sets.MAX_IMAGES)
    check_integer("reference_num", reference_num, 1)
    wanted, fields = _named(metrics), _checked_fields(data, reference)
    files = {"save_images": save_images, "save_statistics": save_statistics, "save_plot": save_plot}
    if is_fields := are_fields(subject, reference, wanted, fields):
        why = "such files are for pictures, and `sample` saves fields"
        refuse_options(files, ("save_images", "save_statistics"), why)
        refuse_options({"shape": shape}, ("shape",), "fields are scored on their own grid")
        fields["standardise"] = True
    if (given := options.pop("given", None)) is not None:
        fields["given"] = given
    request = Request(
        reference,
        reference_num,
        split,
        data=fields,
        features=[features] if isinstance(features, Network) else features,
        metrics=wanted,
        progress=bool(options.pop("progress", False)),
        **{name: local_path(path) if path else None for name, path in files.items()},
    )
    reading = {"image_range": image_range, "image_split": image_split, "image_column": image_column}
    scoring = field_scoring if is_fields else picture_scoring

    if not isinstance(subject, Params):
        sampling = {**options, "given": given, "noise": noise, "scale": scale, "members": members}
        for name in options:
            check_choice("Each option", name, OPTIONS)
        refuse_options(sampling, tuple(sampling), "only a model is sampled")
        with known_as(_SUBJECT_NAMES):
            scored = image_sets.open_images(
                subject,
                shape,
                image_split or "train",
                value_range=image_range,
                images_from=image_column,
                labels_from=NO_LABELS,
                **{name: fields[name] for name in _OF_BOTH_SIDES if name in fields},
            )
        return scoring.score_set(scored, num, request)

    refuse_options({**reading, "shape": shape}, ("shape", *reading), "only a set of images is read")
    options, key = checked_options(subject, options), jax.random.key(0) if key is None else key
    if not (subject.spec.given_shape or scale is not None or given is not None):
        count = image_sets.default_num(subject.spec) if num is None else num
        images = image_sets.drawn_images(subject, key, count, noise=noise, **options)
        if is_fields:
            return field_scoring.score_samples(subject, images, request)
        return picture_scoring.score_samples(subject, key, images, options, request)
    decided = {**options, "noise": noise}
    refuse_options(decided, ("labels", "noise"), "the reference decides what is drawn")
    if subject.config.data.history:
        unused = {**options, "scale": scale}
        refuse_options(unused, ("scale", "size"), "forecasts are scored on the model's own grid")
        return field_scoring.score_forecaster(subject, key, num, members, options, request)
    pairs = open_pairs(subject, key, num, scale, options, request)
    if is_fields:
        return field_scoring.score_pairs(pairs, members, request)
    return picture_scoring.score_pairs(pairs, request)


def are_fields(
    subject: Any, reference: Any, metrics: Collection[str], data: Mapping[str, Any]
) -> bool:
    """Returns whether `subject` is scored in its own units, and not as pictures."""
    if isinstance(subject, Params):
        return isinstance(subject.spec.units, Fields)
    sides = (subject, reference)
    are_floats = all(isinstance(s, np.ndarray | jax.Array) and s.dtype.kind == "f" for s in sides)
    needs_no_range = bool(metrics) and set(metrics) <= set(PIXEL_METRICS)
    return data.get("standardise", opens_as_fields(subject) or (are_floats and needs_no_range))


def check_one_host() -> None:
    if jax.process_count() > 1:
        raise InputError("Scoring uses the devices of one host. Run it without the others.")


def _named(metrics: str | Collection[str] | None) -> list[str]:
    names = metrics.replace(",", " ").split() if isinstance(metrics, str) else list(metrics or ())
    for name in names:
        check_choice("Each of metrics", name, METRICS)
    return names


def _checked_fields(data: Mapping[str, Any] | None, reference: Any) -> dict[str, Any]:
    usable = ["source", *READING_FIELDS] if reference is None else set(READING_FIELDS) - {"split"}
    for name in data or ():
        check_choice("Each key of data", name, sorted(usable))
    return dict(data or {})
