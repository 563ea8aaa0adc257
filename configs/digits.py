"""scikit-learn's 8×8 handwritten digits: a few minutes on a CPU, with nothing to download."""

from ml_collections import ConfigDict

from hdm_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(source="digits", image_size=8, channels=1, flip=False)
    config.model.update(
        channels=32, multipliers=(1, 2), blocks=1, attention_levels=(), groups=8, dropout=0.0
    )
    config.train.update(steps=4000, batch_size=32, learning_rate=2e-3, warmup_steps=100)
    config.train.update(ema_decay=0.999, checkpoint_every=1000, sample_every=1000, grid_images=64)
    return config
