"""CIFAR-10 enlarged to 64×64, as in the paper."""

from ml_collections import ConfigDict

from hdm_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.image_size = 64
    config.model.attention_levels = (2,)  # 16×16
    config.train.device_batch = config.model.remat = "auto"
    return config
