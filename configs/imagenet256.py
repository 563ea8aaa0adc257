"""Class-conditional ImageNet at 256×256.

The paper gives only a size, 376M parameters. This is DDPM's U-Net, widened and deepened to match.
"""

from ml_collections import ConfigDict

from hdm_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("lsun_church")
    config.data.source = "imagenet2012"
    config.model.update(channels=192, multipliers=(1, 1, 2, 3, 4, 4), blocks=3, conditional=True)
    return config
