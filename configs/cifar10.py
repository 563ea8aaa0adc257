"""CIFAR-10 at 32×32, as DDPM trained it. These are the defaults."""

from ml_collections import ConfigDict

from hdm_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.source = "cifar10"
    return config
