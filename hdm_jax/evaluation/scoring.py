"""`evaluate`: a model or a set of images, against a reference."""

import functools
import os
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from hdm_jax.config.images import CENTRE, READING_FIELDS
from hdm_jax.data import Dataset
from hdm_jax.data.discover.coordinates import check_alike
from hdm_jax.data.fields import Fields
from hdm_jax.data.options import NO_LABELS, Shape
from hdm_jax.diffusion.guidance import Interval
from hdm_jax.diffusion.samplers import Sampler
from hdm_jax.diffusion.steering import Cost
from hdm_jax.errors import InputError, check_choice, check_integer, known_as, spell
from hdm_jax.evaluation import exchange, image_sets
from hdm_jax.evaluation.features import FeatureNetwork
from hdm_jax.evaluation.field_scoring import score_field_pairs, score_fields
from hdm_jax.evaluation.image_sets import ImageSet
from hdm_jax.evaluation.pairs import Pairs
from hdm_jax.evaluation.picture_scoring import PIXEL_METRICS, Files, Pictures, score_pictures
from hdm_jax.evaluation.references import Reference, open_reference
from hdm_jax.evaluation.scores import METRICS, PUBLISHED_COUNT, Score, count_warning
from hdm_jax.files import local_path
from hdm_jax.model.images import Size, checked_size, given_factor
from hdm_jax.model.labels import Labels, can_go_unlabelled
from hdm_jax.model.likelihood import bits_per_dim
from hdm_jax.model.params import Params
from hdm_jax.pictures import to_bytes

# How many fields are drawn by default, and how many images are compared with their true ones.
FIELDS, PAIRS, MEMBERS = 1000, 100, 8
# What `evaluate` calls the `data.*` fields of each side.
_SUBJECT = {
    "data.source": "subject",
    "data.value_range": "image_range",
    "data.split": "image_split",
    "data.images_from": "image_column",
}
_REFERENCE = {"data.source": "reference", "data.split": "split"}
_SAMPLING = (
    *("sampler", "steps", "labels", "guidance", "spacing", "eta", "variance", "clip", "guide"),
    *("guidance_interval", "emphasis", "temperature", "steer", "noise", "size", "batch_size"),
)
_PAIRING = ("given", "scale", "members")
_READING = ("shape", "image_range", "image_split", "image_column")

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
    shape: tuple[int, ...] | None = None,
    image_range: tuple[float, float] | None = None,
    image_split: str = "train",
    image_column: str | None = None,
    save_images: str | os.PathLike[str] | None = None,
    save_statistics: str | os.PathLike[str] | None = None,
    save_plot: str | os.PathLike[str] | None = None,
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
    temperature: float | None = None,
    steer: Cost | None = None,
    noise: Any = None,
    size: Size | None = None,
    given: Any = None,
    scale: int | None = None,
    members: int = MEMBERS,
    batch_size: int | None = None,
) -> list[Score]:
    """Scores a model, or a set of images, against real ones.

    A model with given images is scored against each true image, beside bicubic enlargement. Fields
    are scored in their own units, with no feature network. A model also takes the shared `Options`.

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
        fields, or 100 to compare with their true images.
      reference_num: The most reference images to use, chosen at random.
      split: Of the reference: "train", "held_out", or the source's own, such as "test". The
        default is "train", or for true images the held-out ones if the model has any.
      data: `data.*` fields for the reference, such as `{"held_out": 100}`. `colour_profiles`,
        `standardise` and `variables` hold for a scored set too.
      shape: (height, width) or (height, width, channels) to fit a scored set to. The reference is
        fitted to match.
      image_range: Black and white in a scored set, where they are ambiguous.
      image_split: Their split, if their source has splits.
      image_column: Their column or array, if several could hold them.
      save_images: An `.npz` file in which to keep the scored images.
      save_statistics: An `.npz` file for the mean and covariance of their features.
      save_plot: A PNG file for the spectra and histograms of both sides.
      progress: Whether to show progress bars.
      labels: For a model, which draws one image for each, in place of `num`.
      noise: For a model, which draws one image from each, in place of `num`.
      size: For a model, a side or (height, width) in place of its own. The reference follows.
      given: For a model that takes them, the given images of `reference`, in any form that `train`
        takes. The default is those that the model's config names or makes.
      scale: For a model, which then `restore`s the reference from its means over such blocks.
      members: How many fields to draw for each true one, from 1 to 100.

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
    arguments = dict(locals())
    check_one_host()
    params = subject if isinstance(subject, Params) else None
    key = jax.random.key(0) if key is None else key
    sampling, reading = _changed(arguments, _SAMPLING), _changed(arguments, _READING)
    if misplaced := reading if params else sampling | _changed(arguments, _PAIRING):
        why = "a set of images is read" if params else "a model is sampled"
        raise InputError(f"Leave out {', '.join(map(spell, misplaced))}: only {why}.")
    wanted, fields = _named(metrics), _checked_fields(data, reference)
    paths = (save_images, save_statistics, save_plot)
    files = Files(*(local_path(path) if path else None for path in paths))
    if not params and wanted and set(wanted) <= set(PIXEL_METRICS):
        fields = {"standardise": True} | fields if _are_floats(subject, reference) else fields
    are_fields = isinstance(params.spec.units, Fields) if params else fields.get("standardise")
    if are_fields and (files.images or files.statistics):
        raise InputError(
            f"{spell('save_images')} and {spell('save_statistics')} are for pictures. To keep "
            "fields, draw them with `sample`."
        )

    if params and (params.spec.given_shape or scale is not None or given is not None):
        fields |= {} if given is None else {"given": given}
        pairs = _pairs(params, key, reference, split, fields, num, scale, sampling)
        if are_fields:
            return score_field_pairs(pairs, members, wanted, files.plot, progress)
        pictures, real = _paired_pictures(pairs)
    else:
        if params:
            count = (FIELDS if are_fields else PUBLISHED_COUNT) if num is None else num
            images = image_sets.drawn_images(params, key, count, **sampling)
        else:
            scored = _subject(subject, fields, **reading)
            images = image_sets.stored_images(scored, num)
        if are_fields:
            dataset = (
                _reference_data(params, reference, images.shape, split or "train", fields)
                if params
                else _reference_fields(scored, reference, split or "train", fields)
            )
            return score_fields(images, dataset, reference_num, wanted, files.plot, progress)
        real = _reference(params, reference, images, reference_num, split or "train", fields)
        fit = fields.get("fit", params.config.data.fit if params else CENTRE)
        prepared = exchange.preparation(images.shape, fields.get("colour_profiles", True), fit)
        pictures = Pictures(images, prepared)
        if params and can_go_unlabelled(params.spec) and images.shape == params.image_shape:
            options: dict[str, Any] = {"batch_size": batch_size, "progress": progress}
            pictures = Pictures(
                images, prepared, functools.partial(bits_per_dim, params, key, **options)
            )

    names = [features] if isinstance(features, Network) else features
    scores = score_pictures(pictures, real, names, wanted, files, progress)
    if warning := count_warning(scores):
        warnings.warn(warning, stacklevel=2)
    return scores


def check_one_host() -> None:
    if jax.process_count() > 1:
        raise InputError("Scoring uses the devices of one host. Run it without the others.")


def _changed(arguments: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Returns the arguments with these `names` that differ from `evaluate`'s defaults."""
    defaults = evaluate.__kwdefaults__ or {}
    return {
        name: value
        for name in names
        if (value := arguments[name]) is not None
        and (defaults[name] is None or value != defaults[name])
    }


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


def _are_floats(*sides: Any) -> bool:
    return all(isinstance(s, np.ndarray | jax.Array) and s.dtype.kind == "f" for s in sides)


def _subject(
    source: Any,
    fields: Mapping[str, Any],
    shape: tuple[int, ...] | None = None,
    image_range: tuple[float, float] | None = None,
    image_split: str = "train",
    image_column: str | None = None,
) -> Dataset:
    """Opens the set of images to score."""
    shared = ("colour_profiles", "standardise", "variables")
    with known_as(_SUBJECT):
        return image_sets.open_images(
            source,
            shape,
            image_split,
            value_range=image_range,
            images_from=image_column,
            labels_from=NO_LABELS,
            **{name: fields[name] for name in shared if name in fields},
        )


def _reference(
    params: Params | None, source: Any, images: ImageSet, num: int, split: str, fields: Any
) -> Reference:
    """Opens the pictures or the statistics to compare `images` with, if there are any."""
    if source is None:
        dataset = params and _reference_data(params, None, images.shape, split, fields)
        return Reference(image_sets.stored_images(dataset, num) if dataset else None)
    shape = images.shape if params else image_sets.compared_shape(images)
    inherited = image_sets.inherited_fields(params.config.data, source) if params else {}
    with known_as(_REFERENCE):
        return open_reference(source, shape, num, split, inherited, **fields)


def _reference_fields(scored: Dataset, source: Any, split: str, fields: dict[str, Any]) -> Dataset:
    """Opens the fields to compare a stored set with."""
    with known_as(_REFERENCE | {"data.given": "given"}):
        if source is None:
            raise InputError(f"Give the fields to compare with as {spell('reference')}.")
        dataset = image_sets.open_images(source, scored.shape, split, **fields)
        check_alike(dataset.metadata, scored.metadata, "it", "the scored fields")
        return dataset


def _reference_data(
    params: Params, source: Any, shape: Shape, split: str, fields: dict[str, Any]
) -> Dataset:
    """Opens `source` in the way that the model reads images, or else the model's own data."""
    with known_as(_REFERENCE | {"data.given": "given"}):
        spec = params.spec
        if source is None:
            dataset = image_sets.model_data(spec, split, shape, **fields)
        else:
            inherited = image_sets.inherited_fields(spec.config.data, source)
            dataset = image_sets.open_images(source, shape, split, **inherited | fields)
        check_alike(dataset.metadata, spec.units.metadata, "it", "the training data")
        check_alike(dataset.given_metadata, spec.given_units.metadata, "it", "the training data")
        return dataset


def _pairs(
    params: Params,
    key: jax.Array,
    source: Any,
    split: str | None,
    fields: dict[str, Any],
    num: int | None,
    scale: int | None,
    sampling: dict[str, Any],
) -> Pairs:
    """Opens the true images, with the given images that the model will draw from."""
    spec, options = params.spec, dict(sampling)
    if "given" in fields and not spec.given_shape:
        raise InputError(f"This model takes no given images. Leave out {spell('given')}.")
    height, width = checked_size(options.pop("size", spec.image_shape[:2]))
    if (height, width) != spec.image_shape[:2] and isinstance(spec.units, Fields):
        raise InputError(f"Fields are scored on the model's own grid. Leave out {spell('size')}.")
    has_truth = bool(scale or given_factor(spec))
    holds_out = source is None and fields.get("held_out", spec.config.data.held_out)
    split = split or ("held_out" if has_truth and holds_out else "train")
    dataset = _reference_data(params, source, (height, width, spec.image_shape[2]), split, fields)
    if num is None:
        num = (
            PAIRS
            if has_truth
            else PUBLISHED_COUNT
            if not isinstance(spec.units, Fields)
            else FIELDS
        )
    check_integer("num", num, 1, image_sets.MAX_IMAGES)
    return Pairs(params, key, dataset, min(num, len(dataset)), scale, options)


def _paired_pictures(pairs: Pairs) -> tuple[Pictures, Reference]:
    dataset = pairs.dataset

    def in_bytes(images: Callable[[], Iterator[np.ndarray]]) -> ImageSet:
        return ImageSet(pairs.count, dataset.shape, lambda: map(to_bytes, images()))

    baselines = {name: in_bytes(pairs.baseline)} if (name := pairs.baseline_name) else {}
    prepared = exchange.preparation(dataset.shape, dataset.options.colour_profiles, dataset.fit)
    pictures = Pictures(in_bytes(pairs.drawn), prepared, None, baselines if pairs.factor else None)
    return pictures, Reference(in_bytes(pairs.truth))
