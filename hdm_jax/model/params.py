"""The `params` pytree: weights, and a static description of everything else."""

import dataclasses

import jax
from ml_collections import FrozenConfigDict

from hdm_jax.diffusion.process import HeatProcess
from hdm_jax.errors import InputError
from hdm_jax.model.spec import ModelSpec, Weights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Params:
    """A trained model, from `load` or `train`. It is a pytree, and may pass through `jit`.

    Attributes:
      weights: The averaged (EMA) weights, as nested dicts. They are the only leaves.
      spec: Everything else, which is static.

    Example:
      >>> import hdm_jax
      >>> params = hdm_jax.load("fashion_mnist")
      >>> params.image_shape, params.class_names[8]
      ((28, 28, 1), 'Bag')
    """

    weights: Weights = dataclasses.field(repr=False)
    spec: ModelSpec = dataclasses.field(metadata={"static": True})

    @property
    def config(self) -> FrozenConfigDict:
        """The resolved config that the model was trained with."""
        return self.spec.config

    @property
    def class_names(self) -> tuple[str, ...]:
        """The name of each label. Empty for an unconditional model."""
        return self.spec.class_names

    @property
    def image_shape(self) -> tuple[int, int, int]:
        """Height, width and channels."""
        return self.spec.image_shape

    @property
    def process(self) -> HeatProcess:
        """The heat and the noise schedule."""
        return self.spec.process

    def denoise(
        self,
        u_n: jax.Array,
        n: jax.Array,
        labels: jax.Array | None = None,
        given: jax.Array | None = None,
    ) -> jax.Array:
        """Returns ê(uₙ, n), whatever the network predicts, in the form that `generate` takes.

        Args:
          u_n: Noisy images, `(batch, height, width, channels)`.
          n: The step, from 1 to N: a scalar, or one for each image.
          labels: A class index for each image. None, or the number of classes, means no class.
          given: The given images, if the model takes them, in its own units: [-1, 1] for pictures.
        """
        return self.spec.denoise(self.weights, u_n, n, labels, given=given)


def check_params(params: object) -> None:
    if not isinstance(params, Params):
        raise InputError(
            f"Expected a model from hdm_jax.load or hdm_jax.train; got a {type(params).__name__}."
        )
