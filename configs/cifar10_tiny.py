"""CIFAR-10 at 32×32 with a network small enough to run whole studies on a CPU."""

from ml_collections import ConfigDict

from hdm_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(source="cifar10", held_out=2000)
    config.model.update(channels=16, multipliers=(1, 1, 2), blocks=1, attention_levels=())
    config.model.update(groups=8, dropout=0.0)
    config.train.update(steps=4000, batch_size=16, learning_rate=2e-3, warmup_steps=100)
    config.train.update(ema_decay=0.999, checkpoint_every=1000, sample_every=0)
    config.sample.update(sampler="ddpm", steps=20)
    return config
