"""Trains a network of your own with an optimiser of your own, and opens it again.

python own_network.py [STEPS]
"""

import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import hdm_jax


class Perceptron(nn.Module):
    """Anything will do that maps images and their steps to an array of the images' shape."""

    width: int = 512

    @nn.compact
    def __call__(self, x, n, labels=None, train=False):
        pixels = x.reshape(len(x), -1)
        h = nn.Dense(self.width)(jnp.concatenate([pixels, jnp.log(n)[:, None] - 5], axis=-1))
        h += nn.Embed(11, self.width)(labels)  # Ten digits, and one row for "no class".
        for _ in range(2):
            h += nn.Dense(self.width)(nn.silu(nn.LayerNorm()(h)))
        return nn.Dense(pixels.shape[-1], kernel_init=nn.initializers.zeros)(h).reshape(x.shape)


def report(step, metrics, params):
    print(f"Step {step}: loss {metrics['loss']:.3f}")


if __name__ == "__main__":
    config = hdm_jax.load_config("digits")
    config.model.conditional = True
    config.diffusion.preconditioning = "wiener"
    config.train.update(steps=int(sys.argv[1]) if sys.argv[1:] else 2000, log_every=500)
    config.train.update(noise_levels="lognormal", noise_mean=-0.5, sample_every=0)
    optimiser = optax.lamb(1e-2)
    hdm_jax.train(
        config, "runs/own_network", network=Perceptron(), optimiser=optimiser, callback=report
    )

    params = hdm_jax.load("runs/own_network", network=Perceptron())
    digits = hdm_jax.sample(params, jax.random.key(0), labels=list(range(10)) * 4)
    hdm_jax.image_grid(digits, columns=10).save("own_network.png")
