"""The `params` pytree: weights, and a static description of everything else."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from ml_collections import FrozenConfigDict

from hdm_jax.config import flatten, image_shape
from hdm_jax.config.parts import CUSTOM
from hdm_jax.config.validation import without
from hdm_jax.data.codec import Codec
from hdm_jax.data.pictures.codec import Pictures
from hdm_jax.diffusion.arrays import HashedByValue, enlarged
from hdm_jax.diffusion.bases import axis_boundaries
from hdm_jax.diffusion.levels import default_mean
from hdm_jax.diffusion.operator import HeatOperator, heat_operator, random_operator
from hdm_jax.diffusion.preconditioning import MEASURED, PRECONDITIONINGS, Preconditioning
from hdm_jax.diffusion.preconditioning.heat_adapter import HeatAdapter
from hdm_jax.diffusion.preconditioning.wiener import Wiener
from hdm_jax.diffusion.process import HeatProcess, heat_process
from hdm_jax.diffusion.schedules import log_alpha_bars
from hdm_jax.diffusion.spectrum import BOUNDED, EDM_VARIANCE, Periodic, Spectrum
from hdm_jax.errors import InputError, check_choice, spell
from hdm_jax.networks import Network, as_network, shipped_network

Weights = dict[str, Any]
# Fields that reach a compiled step through its `Variant`, or not at all.
_NOT_COMPILED = (
    *("heat.", "seed", "train.noise_mean", "train.keep_checkpoints"),
    *("train.log_every", "train.checkpoint_every", "train.sample_every"),
)


class Variant(NamedTuple):
    """The settings that enter compiled code as arguments, so that new values compile nothing."""

    H: HeatOperator
    seed: ArrayLike
    noise_mean: ArrayLike


class Condition(NamedTuple):
    """What each image of a batch is conditioned on: a class index, a given image, or both."""

    labels: Any = None
    given: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class OwnOperator(HashedByValue):
    """A user's operator A, made hashable."""

    A: HeatOperator


@dataclasses.dataclass(frozen=True)
class ModelSpec:
    """A resolved config, what was measured of the data, and the network and process they describe.

    Attributes:
      spectrum: Of the training images, if it was measured.
      own_network: The user's, in place of the one that the config describes. So too are
        `own_operator` and `own_preconditioning`.
      units: Of the images, and `given_units` of the given images.
      given_shape: Of the given image that goes with one image, if the model takes one. A vector of
        continuous labels is a given image of one pixel.
    """

    config: FrozenConfigDict = dataclasses.field(repr=False)
    class_names: tuple[str, ...] = ()
    spectrum: Spectrum | None = dataclasses.field(default=None, repr=False)
    own_network: Network | None = dataclasses.field(default=None, repr=False)
    own_operator: OwnOperator | None = dataclasses.field(default=None, repr=False)
    own_preconditioning: Preconditioning | None = dataclasses.field(default=None, repr=False)
    units: Codec = dataclasses.field(default=Pictures(), repr=False)
    given_shape: tuple[int, int, int] | None = None
    given_units: Codec = dataclasses.field(default=Pictures(), repr=False)
    _variant: Variant | None = dataclasses.field(default=None, repr=False, compare=False)

    @property
    def image_shape(self) -> tuple[int, int, int]:
        return image_shape(self.config)

    @property
    def periodic(self) -> Periodic:
        if "boundary" not in self.config.heat:  # The static config keeps only a periodic one.
            return BOUNDED
        rows, columns = axis_boundaries(self.config.heat.boundary)
        return rows == "periodic", columns == "periodic"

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
        derived = {
            "remat": model.remat is True,
            "num_classes": len(self.class_names),
            "out_channels": self.image_shape[2] if self.given_shape else None,
            "periodic": self.periodic,
        }
        return as_network(shipped_network(model.network, model.to_dict() | derived))

    @functools.cached_property
    def process(self) -> HeatProcess:
        noise = self.config.diffusion
        if self._variant:
            betas = (noise.beta_start, noise.beta_end, noise.schedule)
            return HeatProcess(self._variant.H, log_alpha_bars(noise.num_steps, *betas))
        heat = self.config.heat
        A = heat_operator(self.image_shape[:2], heat.K, heat.theta, heat.boundary)
        A = self.own_operator.A if self.own_operator else A
        A = random_operator(A, self.config.seed) if heat.random_basis else A
        return self.process_of(A, heat.steps, heat.max_gain)

    def process_of(self, A: HeatOperator, steps: float, max_gain: float | None) -> HeatProcess:
        """Returns the process with this model's noise schedule and other heat."""
        noise = self.config.diffusion
        betas = (noise.beta_start, noise.beta_end, noise.schedule)
        return heat_process(A, noise.num_steps, steps, max_gain, *betas)

    @property
    def noise_scale(self) -> float:
        """How much lower than usual the noise should be, since a given image explains so much."""
        if not (self.given_shape and self.spectrum):
            return 1.0
        return float(np.sqrt(self.spectrum.power.mean() / EDM_VARIANCE))

    @functools.cached_property
    def variant(self) -> Variant:
        if self._variant:
            return self._variant
        mean = self.config.train.noise_mean
        if mean is None:
            mean = default_mean(self.image_shape) + np.log(self.noise_scale)
        return Variant(self.process.H, np.uint32(self.config.seed), np.float64(mean))

    def split(self) -> tuple["ModelSpec", Variant]:
        """Splits the spec into the static part, by which `jit` finds its code, and the variant.

        The static config lacks the variant's fields, so reading one there raises AttributeError.
        """
        return self._static, self.variant

    def merge(self, variant: Variant | None) -> "ModelSpec":
        """Joins what `split` returned into a spec that computes what the whole one does."""
        return dataclasses.replace(self, _variant=variant) if variant else self

    @functools.cached_property
    def _static(self) -> "ModelSpec":
        unused = _NOT_COMPILED + ("train.steps",) * (not self.config.train.final_decay)
        names = {name for name in flatten(self.config) if name.startswith(unused)}
        names -= {"heat.boundary"} if any(self.periodic) else set()  # It shapes the network.
        config = without(self.config, names)
        return dataclasses.replace(self, config=config, own_operator=None, _variant=None)

    @property
    def preconditioning(self) -> Preconditioning:
        return self._preconditioning(None)

    def _preconditioning(self, given: jax.Array | None) -> Preconditioning:
        diffusion, spectrum = (
            self.config.diffusion,
            self.spectrum and self.spectrum.conditioned(given),
        )
        name, inner = diffusion.preconditioning, self.own_preconditioning
        if spectrum is None and (name in MEASURED or diffusion.trained_heat):
            raise InputError(
                f"diffusion.preconditioning={name} needs the spectrum of the training images. Get "
                "the model from hdm_jax.train, hdm_jax.load or hdm_jax.training.setup.prepare."
            )
        if inner is None:
            check_choice("diffusion.preconditioning", name, PRECONDITIONINGS)
            inner = PRECONDITIONINGS[name](self.image_shape, spectrum, diffusion.kappa)
        if not (spectrum and diffusion.trained_heat):
            return inner
        K, theta, boundary, steps, max_gain = diffusion.trained_heat
        A = heat_operator(self.image_shape[:2], K, theta, boundary)
        return HeatAdapter(inner, self.process_of(A, steps, max_gain), spectrum)

    def denoise(
        self,
        weights: Weights,
        u_n: jax.Array,
        n: jax.Array,
        labels: jax.Array | None = None,
        dropout_key: jax.Array | None = None,
        given: jax.Array | None = None,
    ) -> jax.Array:
        """Returns ê(uₙ, n). With a `dropout_key`, the network is in training."""
        if (given is None) != (self.given_shape is None):
            need = (
                f"needs a given image of shape {self.given_shape}"
                if given is None
                else "takes none"
            )
            raise InputError(f"given does not suit this model, which {need}.")

        def F(x: jax.Array, m: jax.Array = n) -> jax.Array:
            inputs = self._network_inputs(x, m, Condition(labels, given))
            return self.functions.apply(weights, *inputs, dropout_key, x.shape[-1])

        return self._preconditioning(given).denoise(
            self.process, F, jnp.asarray(u_n), jnp.asarray(n)
        )

    def bare_filter(
        self, u_n: jax.Array, n: jax.Array, given: jax.Array | None = None
    ) -> jax.Array:
        """Returns ê from the exact Wiener filter of the `spectrum` alone, with no network."""
        assert self.spectrum is not None
        return Wiener(self.spectrum.conditioned(given)).denoise(
            self.process, jnp.zeros_like, u_n, n
        )

    def init(self, key: jax.Array) -> Weights:
        """Makes new, untrained weights."""
        x, condition = jnp.zeros((1, *self.image_shape)), Condition(given=self.blank_given(1))
        return self.functions.init(key, *self._network_inputs(x, 1, condition))

    def blank_given(self, count: int) -> jax.Array | None:
        """Returns zeros in the shape of `count` given images, or None if the model takes none."""
        return jnp.zeros((count, *self.given_shape)) if self.given_shape else None

    @functools.cached_property
    def weight_shapes(self) -> Weights:
        return jax.eval_shape(lambda: self.init(jax.random.key(0)))

    @property
    def num_weights(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.weight_shapes))

    def _network_inputs(self, x: jax.Array, n: Any, condition: Condition) -> tuple[Any, Any, Any]:
        """Returns x with any given image as further channels, and a step and label for each."""
        (labels, given), classes = condition, len(self.class_names)
        if given is not None:
            x = jnp.concatenate([x, enlarged(given, x.shape[1:3])], axis=-1)
        labels = (
            jnp.broadcast_to(classes if labels is None else labels, len(x)) if classes else None
        )
        return x, jnp.broadcast_to(n, len(x)), labels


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
