"""The bundled cats: a cascade from 32² to 256², for hours on a CPU. Name AFHQ's cats as data."""

from ml_collections import ConfigDict

from hdm_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("cifar10_fast")
    config.data.update(source="cats.zip", image_size=256, flip=True, held_out=500)
    # The strong heat of docs/results.md, with the noise levels that suit it.
    config.heat.update(theta=0.0, K=15.0, steps=0.25)
    config.train.noise_mean, config.doubler.noise_mean = -1.2, -2.34
    config.model.update(doublings=3, channels=64, multipliers=(1, 2), attention_levels=(1,))
    config.model.heads, config.doubler.channels = 2, 64
    config.train.update(steps=32_000, batch_size=32, learning_rate=3e-3, weight_decay=0.02)
    config.train.update(warmup_steps=100, final_decay=0.5, ema_decay=0.998)
    config.train.update(validate_every=2000, checkpoint_every=1000)
    config.sample.update(spacing="spectral", temperature=0.9)  # Hotter, more faces are harsh.
    config.doubler.update(steps=(6, 3, 2), temperature=1.1)  # Cooler, the fur is too smooth.
    return config
