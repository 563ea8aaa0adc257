"""Class-conditional Fashion-MNIST at 28×28, small enough to train on a CPU."""

from ml_collections import ConfigDict

from hdm_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(source="fashion_mnist", image_size=28, channels=1, flip=False)
    config.model.update(channels=16, multipliers=(1, 3, 6), blocks=1, attention_levels=(2,))
    config.model.update(groups=8, dropout=0.0, conditional=True)
    config.train.update(steps=5000, batch_size=64, learning_rate=2e-3, warmup_steps=200)
    config.train.update(ema_decay=0.999, checkpoint_every=500, sample_every=2000, grid_images=100)
    config.sample.update(sampler="ddpm", steps=25)
    return config
