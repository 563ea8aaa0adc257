"""For forecasts of physical fields: hdm-jax --config=forecast --config.data.source=era5.nc

The model is that of `fields`, and is given the two states before the one that it draws. At the end
of training, its spread is calibrated on the last block of time, which it has not seen.
"""

from ml_collections import ConfigDict

from hdm_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("fields")
    config.data.history = 2
    config.sample.temperature = None
    return config
