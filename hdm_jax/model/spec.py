"""A model without its weights: a frozen value of its parts. `building` makes one from a config."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from ml_collections import FrozenConfigDict

from hdm_jax.data import Dataset
from hdm_jax.data.codec import Codec
from hdm_jax.diffusion.arrays import HashedByValue, enlarged
from hdm_jax.diffusion.degradation import Degradation
from hdm_jax.diffusion.guidance import Interval
from hdm_jax.diffusion.operator import HeatOperator
from hdm_jax.diffusion.preconditioning.interface import Preconditioning, conditioned
from hdm_jax.diffusion.preconditioning.wiener import Wiener
from hdm_jax.diffusion.process import HeatProcess
from hdm_jax.diffusion.spectrum import Periodic, Spectrum
from hdm_jax.errors import InputError, spell
from hdm_jax.networks import Network

Weights = dict[str, Any]
Shape = tuple[int, int, int]
STATIC = {"static": True}
# The names of a cascade's stages, under which their weights stand.
FIRST, DOUBLER = "first", "doubler"


@dataclasses.dataclass(frozen=True)
class Conditioning:
    """What a model is told beside the noisy image.

    Attributes:
      class_names: The name of each label. Empty for an unconditional model.
      label_dropout: The share of training images whose label was hidden.
      given_shape: Of the given image that goes with one image, if the model takes one. A vector of
        continuous labels is a given image of one pixel.
      given_units: Their codec.
      degradation: What makes the given images from the images, if anything does.
    """

    class_names: tuple[str, ...]
    label_dropout: float
    given_shape: Shape | None
    given_units: Codec
    degradation: Degradation | None


class Sampling(NamedTuple):
    """The model's defaults for the `Options` of these names."""

    sampler: str
    steps: int | None
    spacing: str | None
    guidance: float
    guidance_interval: Interval | None
    emphasis: float
    temperature: float
    variance: str
    clip: bool


class Optimisation(NamedTuple):
    """The `train` fields that shape an update. `steps` is 0 unless the rate decays towards it."""

    loss: str
    noise_levels: str
    noise_spread: float
    crop: float
    optimiser: str
    learning_rate: float
    beta2: float
    weight_decay: float
    warmup_steps: int
    final_decay: float
    steps: int
    clip_norm: float
    ema_decay: float
    accumulate: int
    shard_weights: bool
    remat: bool


class TrainingData(NamedTuple):
    """What identifies the images that a model was trained on, as far as it is known."""

    fingerprint: str | None = None
    size: int | None = None

    def difference(self, dataset: Dataset) -> str | None:
        """Says how a training set differs from the model's, if it does."""
        if self.size not in (None, len(dataset)):
            return f"there were {self.size:,} to train on, and there are now {len(dataset):,}"
        if self.fingerprint not in (None, dataset.fingerprint):
            return "it gives other images or labels than before"
        return None

    def check(self, dataset: Dataset) -> None:
        """Refuses a changed training set, since the held-out part has then changed with it."""
        if difference := self.difference(dataset):
            raise InputError(
                f"The data have changed since the model was trained on them: {difference}."
            )


@dataclasses.dataclass(frozen=True, eq=False)
class Record(HashedByValue):
    """How a model came about. It is stored with the model, and no computation reads it.

    Attributes:
      network: The user's own, if any. So too are `operator` and `preconditioning`.
      temperature: As calibrated on held-out data, if it was.
    """

    config: FrozenConfigDict
    network: Network | None = None
    operator: HeatOperator | None = None
    preconditioning: Preconditioning | None = None
    trained_on: TrainingData = TrainingData()  # noqa: RUF009
    temperature: float | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cascade:
    """What follows a first stage.

    Attributes:
      doubler: The model that draws each larger scale, given the one below.
      size: Of the finished pictures.
      given_noise: The largest deviation of the noise on the doubler's given images, in training.
      steps: The doubler's network calls at each scale. The last number holds for any further ones.
    """

    doubler: "ModelSpec"
    doublings: int = dataclasses.field(metadata=STATIC)
    size: tuple[int, int] = dataclasses.field(metadata=STATIC)
    given_noise: float = dataclasses.field(metadata=STATIC)
    steps: tuple[int, ...] = dataclasses.field(metadata=STATIC)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ModelSpec(HashedByValue):
    """The parts of a model. It is hashable, and so may be a static argument of `jit`.

    It is also a pytree whose leaves are the process and the two numbers that a study varies. Passed
    `without_record` as an ordinary argument, other values of those compile nothing.

    Attributes:
      noise_mean: The mean of ln σ in training.
      shape: Of the images that the network sees.
      preconditioning: None while the spectrum that it needs is still to be measured.
      units: The codec of the images.
      spectrum: Of the training images, if it was measured.
      periodic: Whether the rows, and whether the columns, wrap round.
      on_crops: Whether the training images were crops, and not whole objects.
      cascade: With one, the other parts are those of the first stage.
    """

    process: HeatProcess = dataclasses.field(repr=False)
    seed: ArrayLike
    noise_mean: ArrayLike
    shape: Shape = dataclasses.field(metadata=STATIC)
    network: Network = dataclasses.field(metadata=STATIC, repr=False)
    preconditioning: Preconditioning | None = dataclasses.field(metadata=STATIC, repr=False)
    units: Codec = dataclasses.field(metadata=STATIC, repr=False)
    conditioning: Conditioning = dataclasses.field(metadata=STATIC, repr=False)
    spectrum: Spectrum | None = dataclasses.field(metadata=STATIC, repr=False)
    periodic: Periodic = dataclasses.field(metadata=STATIC)
    on_crops: bool = dataclasses.field(metadata=STATIC)
    sampling: Sampling = dataclasses.field(metadata=STATIC, repr=False)
    optimisation: Optimisation = dataclasses.field(metadata=STATIC, repr=False)
    record: Record = dataclasses.field(metadata=STATIC, repr=False)
    cascade: Cascade | None = dataclasses.field(default=None, repr=False)

    def without_record(self) -> "ModelSpec":
        """Returns the parts alone, by which compiled code is found."""
        cascade = self.cascade and dataclasses.replace(
            self.cascade, doubler=self.cascade.doubler.without_record()
        )
        return dataclasses.replace(self, record=None, cascade=cascade)  # type: ignore[arg-type]

    @property
    def stages(self) -> dict[str, "ModelSpec"]:
        """The two ordinary models of a cascade."""
        assert self.cascade is not None
        return {FIRST: dataclasses.replace(self, cascade=None), DOUBLER: self.cascade.doubler}

    @property
    def doublings(self) -> int:
        return self.cascade.doublings if self.cascade else 0

    def refuse_cascade(self, task: str) -> None:
        if self.cascade:
            raise InputError(
                f"{task} needs one diffusion process for the whole picture, and a cascade has one "
                f"for each scale. Use a model that was trained with {spell('model.doublings', 0)}."
            )

    @property
    def config(self) -> FrozenConfigDict:
        return self.record.config

    @property
    def trained_on(self) -> TrainingData:
        return self.record.trained_on

    @property
    def image_shape(self) -> Shape:
        return (*self.cascade.size, self.shape[2]) if self.cascade else self.shape

    @property
    def class_names(self) -> tuple[str, ...]:
        return self.conditioning.class_names

    @property
    def given_shape(self) -> Shape | None:
        return self.conditioning.given_shape

    @property
    def given_units(self) -> Codec:
        return self.conditioning.given_units

    @property
    def degradation(self) -> Degradation | None:
        return self.conditioning.degradation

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
        self.refuse_cascade("denoise")
        if (given is None) != (self.given_shape is None):
            need = f"needs one of shape {self.given_shape}" if given is None else "takes none"
            raise InputError(f"given does not suit this model, which {need}.")
        if self.preconditioning is None:
            raise InputError(
                "This preconditioning needs the spectrum of the training images. Get the model "
                "from hdm_jax.train, hdm_jax.load or hdm_jax.training.setup.prepare."
            )

        def F(x: jax.Array, m: jax.Array = n) -> jax.Array:
            inputs = self._network_inputs(x, m, labels, given)
            return self.network.apply(weights, *inputs, dropout_key, x.shape[-1])

        preconditioning = conditioned(self.preconditioning, given)
        return preconditioning.denoise(self.process, F, jnp.asarray(u_n), jnp.asarray(n))

    def bare_filter(
        self, u_n: jax.Array, n: jax.Array, given: jax.Array | None = None
    ) -> jax.Array:
        """Returns ê from the exact Wiener filter of the `spectrum` alone, with no network."""
        assert self.spectrum is not None
        exact = Wiener(self.spectrum.conditioned(given))
        return exact.denoise(self.process, jnp.zeros_like, u_n, n)

    def init(self, key: jax.Array) -> Weights:
        """Makes new, untrained weights."""
        if self.cascade:
            stages = zip(self.stages.items(), jax.random.split(key), strict=True)
            return {name: stage.init(own_key) for (name, stage), own_key in stages}
        x = jnp.zeros((1, *self.shape))
        return self.network.init(key, *self._network_inputs(x, 1, None, self.blank_given(1)))

    def blank_given(self, count: int) -> jax.Array | None:
        """Returns zeros in the shape of `count` given images, or None if the model takes none."""
        return jnp.zeros((count, *self.given_shape)) if self.given_shape else None

    @functools.cached_property
    def weight_shapes(self) -> Weights:
        return jax.eval_shape(lambda: self.init(jax.random.key(0)))

    @property
    def num_weights(self) -> int:
        return sum(int(np.prod(leaf.shape)) for leaf in jax.tree.leaves(self.weight_shapes))

    def _network_inputs(
        self, x: jax.Array, n: Any, labels: Any, given: Any
    ) -> tuple[jax.Array, jax.Array, Any]:
        """Returns x with any given image as further channels, and a step and label for each."""
        if given is not None:
            x = jnp.concatenate([x, enlarged(given, x.shape[1:3])], axis=-1)
        if classes := len(self.class_names):
            labels = jnp.broadcast_to(classes if labels is None else labels, len(x))
        return x, jnp.broadcast_to(n, len(x)), labels if classes else None
