"""From a config to a checked model and its data, before anything is compiled or written."""

from collections.abc import Mapping
from typing import Any

import jax
from ml_collections import ConfigDict, FrozenConfigDict

from hdm_jax import devices
from hdm_jax.config import resolve
from hdm_jax.config.images import source_fields
from hdm_jax.data import Dataset, open_dataset
from hdm_jax.diffusion.losses import LOSSES
from hdm_jax.errors import InputError, check_choice, check_number
from hdm_jax.model.params import ModelSpec
from hdm_jax.model.settings import sampler_settings


def prepare(config: Mapping[str, Any] | ConfigDict) -> tuple[ModelSpec, Dataset]:
    spec = ModelSpec(fit_to_devices(resolve(config), jax.device_count()))
    _check_settings(spec)
    fields = source_fields(spec.config.data)
    dataset = open_dataset(shape=spec.image_shape, **fields)
    if not spec.config.model.conditional:
        return spec, dataset
    if not dataset.class_names:
        raise InputError(
            f"model.conditional needs labels, and data.source={fields['source']} has none. Put "
            "each class in a subfolder, or set --config.model.conditional=False."
        )
    return ModelSpec(spec.config, dataset.class_names), dataset


def fit_to_devices(config: FrozenConfigDict, count: int) -> FrozenConfigDict:
    """Raises `train.accumulate` until each of `count` devices keeps to `train.device_batch`."""
    train = config.train
    if train.device_batch is None:
        return config
    working = devices.largest_divisor(train.batch_size // train.accumulate, count)
    share = train.batch_size // working
    most = min(train.device_batch, share // train.accumulate)
    fitted = config.to_dict()
    fitted["train"]["accumulate"] = share // devices.largest_divisor(share, most)
    return resolve(fitted)


def _check_settings(spec: ModelSpec) -> None:
    config = spec.config
    _ = spec.process  # Building it checks the heat and diffusion settings.
    check_choice("train.loss", config.train.loss, LOSSES)
    check_number("sample.guidance", config.sample.guidance, 0)
    try:
        sampler_settings(spec)
    except InputError as error:
        raise InputError(f"sample.{error}") from None
    if config.model.cudnn_attention and jax.default_backend() != "gpu":
        raise InputError("model.cudnn_attention needs an NVIDIA GPU. Set it to False.")
