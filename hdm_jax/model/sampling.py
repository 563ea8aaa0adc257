"""Drawing new images from a model."""

from collections.abc import Iterator

import jax
import numpy as np

from hdm_jax.diffusion.arrays import image_keys
from hdm_jax.diffusion.generation import generate
from hdm_jax.diffusion.guidance import Interval
from hdm_jax.diffusion.samplers import Sampler
from hdm_jax.model.batching import in_batches, joined
from hdm_jax.model.guidance import Guidance, chosen_guidance, guided_denoiser
from hdm_jax.model.images import to_unit_range
from hdm_jax.model.labels import Labels, image_count, label_indices, random_labels
from hdm_jax.model.params import Params, check_params
from hdm_jax.model.settings import Settings, sampler_settings

NUM = 16


def sample(
    params: Params,
    key: jax.Array,
    num: int | None = None,
    sampler: str | Sampler | None = None,
    steps: int | None = None,
    labels: Labels | None = None,
    guidance: float | None = None,
    *,
    spacing: str | None = None,
    eta: float = 0.0,
    variance: str | None = None,
    clip: bool | None = None,
    guidance_interval: Interval | None = None,
    guide: Params | None = None,
    emphasis: float | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> jax.Array:
    """Draws new images from a model. Works under `jit` and `pmap`.

    Image i depends on `key` and i alone, not on `num`, the batch size or the devices.

    Args:
      params: A model, from `load` or `train`.
      key: A random key, such as `jax.random.key(0)`.
      num: How many images to draw, from 1. The default is 16. With `labels` there is one image for
        each label, and a `num` that differs is ignored with a warning.
      sampler: "ddpm", "ddim", "dpm++", "dpm++sde", "unipc", or a `Sampler` of your own. The default
        is the model's `config.sample.sampler`.
      steps: The number of network calls, from 1 to N. The default is the model's for its own
        sampler, and otherwise the sampler's.
      labels: A class index or name, or a list of them. Without labels, a conditional model picks
        each image's class at random.
      guidance: A scale from 0. 1 is unguided, and more follows the label more closely, or moves
        further from `guide`. The default is the model's, or 2 with a `guide`.
      spacing: Where the steps fall: "uniform", "quadratic", "logsnr" or "tapered". The default is
        chosen as for `steps`.
      eta: The share of fresh noise in "ddim", from 0 to 1.
      variance: Of the "ddpm" sampler: "posterior" for β̃ₙ, or "beta" for βₙ. The default is the
        model's.
      clip: Whether to clip each estimate of the clean image to the range of pixels. The default is
        the model's.
      guidance_interval: The lowest and highest noise level σ = √((1−ᾱ)/ᾱ) to guide, such as
        (0.3, 5). `(0, math.inf)` is every level. The default is the model's, or every level with a
        `guide`.
      guide: A weaker model with the same image shape and process, such as an earlier checkpoint.
        Guidance then moves away from its prediction, and needs no labels.
      emphasis: A scale from 0. Above 1, each prediction is also moved away from the bare Wiener
        filter's, which costs no network call. The default is the model's.
      batch_size: Images in flight, over all devices. The default suits the image size.
      progress: Whether to show a bar. By default there is one if there are several batches.

    Returns:
      `(num, height, width, channels)` float32 images in [0, 1].

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("fashion_mnist"), jax.random.key(0)
      >>> sample(params, key, labels=["Bag"], sampler="unipc", steps=2).shape
      (1, 28, 28, 1)
    """
    check_params(params)
    settings = sampler_settings(params.spec, sampler, steps, spacing, eta, variance, clip)
    guiding = chosen_guidance(params.spec, guidance, guidance_interval, guide, emphasis)
    return joined(_batches(params, key, num, labels, settings, guiding, batch_size, progress))


def sample_batches(
    params: Params,
    key: jax.Array,
    num: int | None = None,
    sampler: str | Sampler | None = None,
    steps: int | None = None,
    labels: Labels | None = None,
    guidance: float | None = None,
    *,
    spacing: str | None = None,
    eta: float = 0.0,
    variance: str | None = None,
    clip: bool | None = None,
    guidance_interval: Interval | None = None,
    guide: Params | None = None,
    emphasis: float | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> Iterator[np.ndarray]:
    """The images of `sample`, a batch at a time, so that any number fit in memory.

    The arguments are checked at once, and each batch is drawn when it is asked for.

    Args:
      params: A model, from `load` or `train`.
      key: A random key, such as `jax.random.key(0)`.
      num: As for `sample`.
      sampler: As for `sample`.
      steps: As for `sample`.
      labels: As for `sample`.
      guidance: As for `sample`.
      spacing: As for `sample`.
      eta: As for `sample`.
      variance: As for `sample`.
      clip: As for `sample`.
      guidance_interval: As for `sample`.
      guide: As for `sample`.
      emphasis: As for `sample`.
      batch_size: As for `sample`.
      progress: As for `sample`.

    Returns:
      An iterator over `(batch, height, width, channels)` float32 images in [0, 1].

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("fashion_mnist"), jax.random.key(0)
      >>> batches = sample_batches(
      ...     params, key, labels=["Bag", "Coat"], sampler="unipc", steps=2, batch_size=1
      ... )
      >>> next(batches).shape
      (1, 28, 28, 1)
    """
    check_params(params)
    settings = sampler_settings(params.spec, sampler, steps, spacing, eta, variance, clip)
    guiding = chosen_guidance(params.spec, guidance, guidance_interval, guide, emphasis)
    return _batches(params, key, num, labels, settings, guiding, batch_size, progress)


def _batches(
    params: Params,
    key: jax.Array,
    num: int | None,
    labels: Labels | None,
    settings: Settings,
    guidance: Guidance | None,
    batch_size: int | None,
    progress: bool | None,
) -> Iterator[np.ndarray]:
    indices = label_indices(params.spec, labels)
    num = image_count(num, indices, NUM, stacklevel=3)
    return in_batches(draw, settings, params, key, guidance, num, (indices,), batch_size, progress)


def draw(
    settings: Settings,
    params: Params,
    key: jax.Array,
    guidance: Guidance | None,
    indices: jax.Array,
    labels: jax.Array | None,
    trajectory: bool = False,
) -> jax.Array:
    """One batch of `sample`, from checked arguments."""
    if labels is None and params.class_names:
        labels = random_labels(params.spec, image_keys(key, indices))
    denoiser = guided_denoiser(params, labels, guidance)
    shape = (len(indices), *params.image_shape)
    options = {"indices": indices, "trajectory": trajectory, **settings._asdict()}
    return to_unit_range(generate(params.process, denoiser, key, shape, **options))
