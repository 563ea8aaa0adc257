"""LSUN's bridges at 256×256, with the settings of lsun_church."""

from ml_collections import ConfigDict

from hdm_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("lsun_church")
    config.data.source = "bridge_train_lmdb"
    return config
