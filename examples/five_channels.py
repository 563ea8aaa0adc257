"""Learns a simulated field of five channels from arrays: a hot spot, seen at five times.

python five_channels.py [STEPS]
"""

import sys

import jax
import numpy as np

import hdm_jax

SIDE, TIMES = 16, 5


def simulate(count):
    """`(count, SIDE, SIDE, TIMES)` temperatures from 0 to 1."""
    centres = np.random.default_rng(0).uniform(3, SIDE - 4, (count, 1, 1, 2))
    distances = ((np.indices((SIDE, SIDE)).transpose(1, 2, 0) - centres) ** 2).sum(axis=-1)
    variances = np.linspace(3, 9, TIMES)
    return variances[0] / variances * np.exp(-distances[..., None] / (2 * variances))


if __name__ == "__main__":
    config = hdm_jax.load_config("images")  # It takes the size and the channels from the data.
    config.model.update(channels=32, multipliers=(1,))
    config.train.update(steps=int(sys.argv[1]) if sys.argv[1:] else 600, sample_every=0)
    params = hdm_jax.train(config, "runs/five_channels", data=simulate(2000))

    fields = np.asarray(hdm_jax.sample(params, jax.random.key(0), num=6))
    np.save("five_channels.npy", fields)
    panels = fields.transpose(0, 3, 1, 2).reshape(-1, SIDE, SIDE, 1)  # A row for each field.
    hdm_jax.image_grid(panels, columns=TIMES).save("five_channels.png")
