"""scikit-learn's 8×8 handwritten digits: a few minutes on a CPU, with nothing to download."""

from ml_collections import ConfigDict

from hdm_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(source="digits", image_size=8, channels=1, flip=False)
    # At this size, the linear schedule would spend most of its steps on pure noise.
    config.diffusion.schedule = "cosine"
    config.model.update(channels=32, multipliers=(1, 1), blocks=1, attention_levels=())
    config.model.update(groups=8, dropout=0.0)
    config.train.update(steps=1200, batch_size=64, learning_rate=4e-3, warmup_steps=100)
    config.train.update(ema_decay=0.999, checkpoint_every=400, sample_every=1200, grid_images=64)
    config.sample.update(sampler="ddpm", steps=50)
    return config
