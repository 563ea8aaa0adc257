"""Drawing new images from a model."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from hdm_jax.diffusion.arrays import image_keys
from hdm_jax.diffusion.generation import generate
from hdm_jax.model.batching import in_batches, joined
from hdm_jax.model.guidance import (
    Labels,
    guidance_scale,
    guided_denoiser,
    label_indices,
    random_labels,
)
from hdm_jax.model.images import to_unit_range
from hdm_jax.model.params import Params, check_params
from hdm_jax.model.settings import Settings, sampler_settings


def sample(
    params: Params,
    key: jax.Array,
    num: int = 16,
    sampler: str | None = None,
    steps: int | None = None,
    labels: Labels | None = None,
    guidance: float | None = None,
    **options: Any,
) -> jax.Array:
    """Draws `(num, height, width, channels)` images in [0, 1]. Works under `jit` and `pmap`.

    Image i depends on `key` and i alone, not on `num`, the batch size or the devices.

    Args:
      sampler: "ddpm", "ddim" or "dpm++". The default is the model's `config.sample.sampler`.
      steps: The number of network calls, from 1 to N. Each sampler has its own default.
      labels: Class indices or names. One image is drawn for each, and `num` is ignored. Without
        labels, a conditional model picks each image's class at random.
      guidance: 1 is unguided, and more follows the label more closely. The default is the model's.
      **options: `spacing`, `eta`, `variance` and `clip`, as for `generate`; `batch_size` and
        `progress`, as for `sample_batches`.
    """
    return joined(sample_batches(params, key, num, sampler, steps, labels, guidance, **options))


def sample_batches(
    params: Params,
    key: jax.Array,
    num: int = 16,
    sampler: str | None = None,
    steps: int | None = None,
    labels: Labels | None = None,
    guidance: float | None = None,
    *,
    batch_size: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Iterator[np.ndarray]:
    """The images of `sample`, a batch at a time, so that any number fit in memory.

    Args:
      batch_size: Images in flight, over all devices. The default suits the image size.
      progress: Whether to show a bar. By default there is one if there are several batches.
    """
    check_params(params)
    settings = sampler_settings(params.spec, sampler, steps, **options)
    indices = label_indices(params.spec, labels)
    num = num if indices is None else len(indices)
    scale = guidance_scale(params.spec, guidance)
    return in_batches(draw, settings, params, key, scale, num, (indices,), batch_size, progress)


def draw(
    settings: Settings,
    params: Params,
    key: jax.Array,
    guidance: jax.Array | None,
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
