"""The `params` pytree: weights, and a static description of everything else."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from ml_collections import FrozenConfigDict

from hdm_jax.config import default_config, flatten, image_shape, replaced
from hdm_jax.config.parts import CUSTOM
from hdm_jax.diffusion.levels import default_mean
from hdm_jax.diffusion.operator import HeatOperator, heat_operator, random_operator
from hdm_jax.diffusion.preconditioning import MEASURED, PRECONDITIONINGS, Preconditioning
from hdm_jax.diffusion.preconditioning.wiener import Wiener
from hdm_jax.diffusion.process import HeatProcess, heat_process
from hdm_jax.diffusion.spectrum import Spectrum
from hdm_jax.errors import InputError, check_choice
from hdm_jax.networks import Network, as_network, shipped_network
from hdm_jax.spelling import spell

Weights = dict[str, Any]
# Fields that reach a compiled step through its `Variant`, or not at all.
_NOT_COMPILED = (
    *("heat.", "seed", "train.noise_mean", "train.keep_checkpoints"),
    *("train.log_every", "train.checkpoint_every", "train.sample_every"),
)


class Variant(NamedTuple):
    """What differs between the arms of a study. Passed as an argument, it compiles nothing."""

    H: HeatOperator
    seed: ArrayLike
    noise_mean: ArrayLike


@dataclasses.dataclass(frozen=True)
class ModelSpec:
    """A resolved config, and the network and process that it describes.

    Attributes:
      spectrum: Of the training images, if the run measured it.
      own_network: The user's, in place of the one that the config describes.
      traced: Inside `jit`, what stands in for the config's heat, seed and mean noise level.
    """

    config: FrozenConfigDict = dataclasses.field(repr=False)
    class_names: tuple[str, ...] = ()
    spectrum: Spectrum | None = dataclasses.field(default=None, repr=False)
    own_network: Network | None = dataclasses.field(default=None, repr=False)
    traced: Variant | None = dataclasses.field(default=None, repr=False, compare=False)

    @property
    def image_shape(self) -> tuple[int, int, int]:
        return image_shape(self.config)

    @property
    def network(self) -> Any:
        """The Flax module."""
        return self.functions.module

    @property
    def functions(self) -> Network:
        if self.own_network:
            return self.own_network
        model = self.config.model
        if model.network == CUSTOM:
            raise InputError(f"model.network is {CUSTOM!r}. Give yours as {spell('network')}.")
        settled = {"remat": model.remat is True, "num_classes": len(self.class_names)}
        return as_network(shipped_network(model.network, model.to_dict() | settled))

    @functools.cached_property
    def process(self) -> HeatProcess:
        heat, noise = self.config.heat, self.config.diffusion
        op = heat_operator(self.image_shape[:2], heat.K, heat.theta, heat.boundary)
        if heat.random_basis:
            op = random_operator(op, self.config.seed)
        betas = (noise.beta_start, noise.beta_end, noise.schedule)
        process = heat_process(op, noise.num_steps, heat.steps, heat.max_gain, *betas)
        return dataclasses.replace(process, H=self.traced.H) if self.traced else process

    @functools.cached_property
    def variant(self) -> Variant:
        mean = self.config.train.noise_mean
        mean = default_mean(self.image_shape) if mean is None else mean
        return self.traced or Variant(self.process.H, np.uint32(self.config.seed), np.float64(mean))

    @functools.cached_property
    def generic(self) -> "ModelSpec":
        """The same spec for every `variant`, by which `jit` finds what it has compiled."""
        unused = _NOT_COMPILED + ("train.steps",) * (not self.config.train.final_decay)
        defaults = flatten(default_config()).items()
        blank = {name: value for name, value in defaults if name.startswith(unused)}
        return dataclasses.replace(self, config=replaced(self.config, blank))

    def given(self, variant: Variant | None) -> "ModelSpec":
        """`spec.generic.given(spec.variant)` computes what `spec` does."""
        return dataclasses.replace(self, traced=variant) if variant else self

    @property
    def preconditioning(self) -> Preconditioning:
        name, kappa = self.config.diffusion.preconditioning, self.config.diffusion.kappa
        check_choice("diffusion.preconditioning", name, PRECONDITIONINGS)
        if name in MEASURED and self.spectrum is None:
            raise InputError(
                f"diffusion.preconditioning={name} needs the spectrum of the training images. Get "
                "the model from hdm_jax.train, hdm_jax.load or hdm_jax.training.setup.prepare."
            )
        return PRECONDITIONINGS[name](self.image_shape, self.spectrum, kappa)

    def denoise(
        self,
        weights: Weights,
        u_n: jax.Array,
        n: jax.Array,
        labels: jax.Array | None = None,
        dropout_key: jax.Array | None = None,
    ) -> jax.Array:
        """ê(uₙ, n). With a `dropout_key`, the network is in training."""
        given = self._per_image(len(u_n), n, labels)

        def F(x: jax.Array) -> jax.Array:
            return self.functions.apply(weights, x, *given, dropout_key)

        return self.preconditioning.denoise(self.process, F, jnp.asarray(u_n), jnp.asarray(n))

    def bare_filter(self, u_n: jax.Array, n: jax.Array) -> jax.Array:
        """ê from the exact Wiener filter of the `spectrum` alone, with no network."""
        assert self.spectrum is not None
        return Wiener(self.spectrum).denoise(self.process, jnp.zeros_like, u_n, n)

    def init(self, key: jax.Array) -> Weights:
        """New, untrained weights."""
        return self.functions.init(key, jnp.zeros((1, *self.image_shape)), *self._per_image(1, 1))

    @functools.cached_property
    def weight_shapes(self) -> Weights:
        return jax.eval_shape(lambda: self.init(jax.random.key(0)))

    @property
    def num_weights(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.weight_shapes))

    def _per_image(self, count: int, n: Any, labels: Any = None) -> tuple[jax.Array, Any]:
        """A network always gets a step for each image, and a label if the model has classes."""
        n = jnp.broadcast_to(n, (count,))
        if not self.class_names:
            return n, None
        return n, jnp.broadcast_to(len(self.class_names) if labels is None else labels, (count,))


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

    def denoise(self, u_n: jax.Array, n: jax.Array, labels: jax.Array | None = None) -> jax.Array:
        """The model's ê(uₙ, n), whatever its network predicts, in the form that `generate` takes.

        Args:
          u_n: Noisy images, `(batch, height, width, channels)`.
          n: The step, from 1 to N: a scalar, or one for each image.
          labels: A class index for each image. None, or the number of classes, means no class.
        """
        return self.spec.denoise(self.weights, u_n, n, labels)


def check_params(params: object) -> None:
    if not isinstance(params, Params):
        raise InputError(
            f"Expected a model from hdm_jax.load or hdm_jax.train; got a {type(params).__name__}."
        )
