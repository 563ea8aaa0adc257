"""Enlarging photos to twice their size: hdm-jax --config=enlarge --config.data.source=photos

It trains on crops, each with a given image that is the crop shrunk, by one of four
filters, and sometimes compressed. The bundled "enlarge2" model was trained with it.
"""

from ml_collections import ConfigDict

from hdm_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("cifar10_fast")
    config.data.update(source="./photos", fit="crop", held_out="auto")
    config.degrade.update(scale=2, jpeg=0.3, filter="auto")
    # Little is left to draw beside the given image, so the schedule needs fine steps at low noise.
    config.diffusion.update(schedule="scaled_linear", beta_start=1e-6, power_floor=1e-5, kappa=1.0)
    config.model.update(local=True, channels=64, multipliers=(1,))
    config.train.update(steps=32_000, batch_size=32, noise_mean=-2.0)
    config.train.update(learning_rate=2e-3, weight_decay=0.03, ema_decay=0.999)
    config.train.update(validate_every="auto", checkpoint_every=500)
    config.sample.update(sampler="spectral", steps=None, emphasis=1.0, temperature=0.8)
    return config
