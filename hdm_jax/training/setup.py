"""From a config to a checked model and its data, before anything is compiled or written."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict, FrozenConfigDict

from hdm_jax.checkpoints import Description
from hdm_jax.config import image_shape, replaced, resolve
from hdm_jax.config.cascade import refuse_cascade_with
from hdm_jax.config.images import DATA_DEFAULTS, source_fields
from hdm_jax.config.parts import CUSTOM, IN_MEMORY, Parts, built, given_parts
from hdm_jax.config.validation import AUTO
from hdm_jax.data import Dataset, Source, Survey, open_source
from hdm_jax.diffusion.levels import LEVELS
from hdm_jax.diffusion.losses import LOSSES
from hdm_jax.diffusion.operator import HeatOperator
from hdm_jax.diffusion.preconditioning.interface import checked_preconditioning
from hdm_jax.errors import InputError, check_choice, check_number, known_as, spell
from hdm_jax.model.building import build_spec, rebuilt
from hdm_jax.model.kernels import choose_kernels, suited_to_machine
from hdm_jax.model.settings import sampler_settings
from hdm_jax.model.spec import ModelSpec, Record, TrainingData
from hdm_jax.model.storage import check_own_preconditioning, measured
from hdm_jax.networks import as_network
from hdm_jax.training.auto import fill_auto_fields
from hdm_jax.training.finetuning import heat_to_adapt
from hdm_jax.training.optimisers import OPTIMISERS
from hdm_jax.training.plans import fit_to_devices
from hdm_jax.training.statistics import data_spectra, data_units


class Run(NamedTuple):
    """`held_out` is open only if the run needs it, and `optimiser` is the user's own, if any."""

    spec: ModelSpec
    dataset: Dataset
    held_out: Dataset | None
    optimiser: optax.GradientTransformation | None


def prepare(config: Mapping[str, Any] | ConfigDict) -> tuple[ModelSpec, Dataset]:
    """Returns the model and the data of a config, for a loop of your own."""
    spec, dataset, *_ = prepare_run(config, given_parts(config))
    return rebuilt(spec, config=fit_to_devices(spec.config, jax.device_count())), dataset


def prepare_run(
    config: Mapping[str, Any] | ConfigDict, parts: Parts, stored: Description | None = None
) -> Run:
    """Builds the model and opens the data. What a `stored` run chose or measured is kept."""
    config, source = _chosen_config(config, parts, resolve(stored.config) if stored else None)
    config = suited_to_machine(config)
    preconditioning = checked_preconditioning(built(parts.preconditioning, config))
    if stored:
        check_own_preconditioning("This run", stored.preconditioning, preconditioning)
    spec = build_spec(
        config,
        network=None if parts.network is None else as_network(built(parts.network, config)),
        operator=_checked_operator(built(parts.operator, config), config, stored),
        preconditioning=preconditioning,
    )
    optimiser = _checked_optimiser(built(parts.optimiser, config))
    _check_settings(spec, optimiser is not None)

    dataset = source.dataset(config, "train")
    uses_held_out = config.train.validate_every or (is_calibrated(config) and config.data.held_out)
    held_out = source.dataset(config, "held_out") if uses_held_out else None
    # Other data than a stored run's is refused later, which is then the real cause.
    if config.model.conditional and not (dataset.class_names or (stored and stored.class_names)):
        how = "Put each class in a subfolder" if is_path(source.data) else "Give (images, labels)"
        raise InputError(
            f"model.conditional needs labels, and data.source={config.data.source} has none. "
            f"{how}, or set {spell('model.conditional', False)}."
        )
    if spec.cascade and dataset.given_shape:
        raise refuse_cascade_with("data.given")
    spec = _fitted_to_data(spec, dataset, stored)
    if spec.record.network:
        _try_network(spec)
    return Run(spec, dataset, held_out, optimiser)


def is_calibrated(config: FrozenConfigDict) -> bool:
    """Whether the model forecasts, at a temperature that the held-out data are to decide."""
    return bool(config.data.history) and config.sample.temperature is None


def _fitted_to_data(spec: ModelSpec, dataset: Dataset, stored: Description | None) -> ModelSpec:
    """Adds the data's classes and units, and its spectrum if anything will use it."""
    config = spec.config
    is_measured = stored and _shape(stored) == dataset.shape
    spec = rebuilt(
        spec,
        class_names=dataset.class_names if config.model.conditional else (),
        trained_on=TrainingData(dataset.fingerprint, len(dataset)),
        **(measured(stored) if stored and is_measured else data_units(config, dataset)),
    )
    users = (
        spec.preconditioning is None or spec.cascade,
        config.train.validate_every or config.sample.emphasis != 1,
        sampler_settings(spec).needs_spectrum,
        spec.given_shape or config.data.standardise,
    )
    if spec.spectrum or not any(users):
        return spec
    return rebuilt(spec, **data_spectra(spec, dataset))


def run_config(
    config: Mapping[str, Any] | ConfigDict, parts: Parts, earlier: FrozenConfigDict | None = None
) -> tuple[FrozenConfigDict, Any]:
    """Returns the config as it will be stored, and its data: a path, a name or the user's own."""
    chosen, source = _chosen_config(config, parts, earlier)
    return chosen, source.data


def _chosen_config(
    config: Mapping[str, Any] | ConfigDict, parts: Parts, earlier: FrozenConfigDict | None
) -> tuple[FrozenConfigDict, "_RunSource"]:
    asked = resolve(config)
    data = built(parts.data, asked)
    data = asked.data.source if data is None else data
    if is_path(data) and data == IN_MEMORY:
        raise InputError(f"This run's images were given in Python. Give them as {spell('data')}.")
    changes = {"data.source": data if is_path(data) else IN_MEMORY} | _marks(asked, parts)
    if earlier:
        if earlier.train.optimiser == CUSTOM and parts.optimiser is None:
            raise InputError(
                f"This run has an optimiser of your own. Give it as {spell('optimiser')}."
            )
        changes["diffusion.trained_heat"] = earlier.diffusion.trained_heat
        for name in ("hold_out", "match"):  # Another rule would mix its two parts.
            if asked.data[name] == DATA_DEFAULTS[name]:
                changes[f"data.{name}"] = earlier.data[name]
    elif asked.train.init_from:
        changes["diffusion.trained_heat"] = heat_to_adapt(asked)
    asked = replaced(asked, changes)
    source = _RunSource(data, built(parts.given, asked), asked)
    return choose_kernels(fill_auto_fields(asked, source.survey, earlier), earlier), source


def _marks(config: FrozenConfigDict, parts: Parts) -> dict[str, Any]:
    """Returns what the stored config says in the fields that a user's own parts replace."""
    marks: dict[str, Any] = {}
    if parts.network is not None:
        marks["model.network"] = CUSTOM
    if parts.optimiser is not None:
        marks |= {"train.optimiser": CUSTOM, "train.final_decay": 0.0}
    if parts.preconditioning is not None:
        marks["diffusion.preconditioning"] = CUSTOM
    for name in ("given", "operator"):
        if getattr(parts, name) is not None:
            if config.model.doublings not in (0, AUTO):
                raise refuse_cascade_with(name)
            marks["model.doublings"] = 0
    return marks


@dataclasses.dataclass
class _RunSource:
    """A run's data, which are opened once, and only after its cheaper settings are checked."""

    data: Any
    given: Any
    asked: FrozenConfigDict

    def survey(self) -> Survey:
        with self._named():
            return self._opened.survey()

    def dataset(self, config: FrozenConfigDict, part: str) -> Dataset:
        with self._named():
            data = config.data
            return self._opened.dataset(image_shape(config), part, data.held_out, data.fit)

    @functools.cached_property
    def _opened(self) -> Source:
        fields = source_fields(self.asked.data) | {"source": self.data}
        fields |= {} if self.given is None else {"given": self.given}
        fields = {name: value for name, value in fields.items() if not _is_auto(value)}
        size, channels = self.asked.data.image_size, self.asked.data.channels
        sides = (None, None) if size == AUTO else image_shape(self.asked)[:2]
        return open_source(shape=None if channels == AUTO else (*sides, channels), **fields)

    def _named(self) -> contextlib.AbstractContextManager[None]:
        return known_as({} if is_path(self.data) else {"data.source": "data"})


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == AUTO


def is_path(data: Any) -> bool:
    return isinstance(data, str) or hasattr(data, "__fspath__")


def _shape(stored: Description) -> tuple[int, int, int]:
    return image_shape(resolve(stored.config))


def _check_settings(spec: ModelSpec, has_own_optimiser: bool) -> None:
    config, train = spec.config, spec.config.train
    check_choice("train.loss", train.loss, LOSSES)
    check_choice("train.noise_levels", train.noise_levels, LEVELS)
    if not has_own_optimiser:
        if train.optimiser == CUSTOM:
            raise InputError(f"train.optimiser is {CUSTOM!r}. Give yours as {spell('optimiser')}.")
        check_choice("train.optimiser", train.optimiser, OPTIMISERS)
    check_number("sample.guidance", config.sample.guidance, 0)
    with known_as({name: f"sample.{name}" for name in config.sample}):
        sampler_settings(spec)


def _checked_operator(
    A: Any, config: FrozenConfigDict, stored: Description | None
) -> HeatOperator | None:
    """Returns the user's operator. A stored run has its own, which it keeps."""
    kept = stored.operator if stored else None
    if A is None:
        return kept
    size = image_shape(config)[:2]
    if not (isinstance(A, HeatOperator) and A.shape == size):
        found = f"one for {A.shape}" if isinstance(A, HeatOperator) else f"a {type(A).__name__}"
        raise InputError(
            f"{spell('operator')} must be a HeatOperator for images of {size}; got {found}."
        )
    own = jax.tree.map(np.asarray, A)
    if not np.isfinite(own.log_eigenvalues).all():
        raise InputError(
            f"{spell('operator')} must have finite log_eigenvalues, and so positive eigenvalues."
        )
    if stored and Record(config, operator=own) != Record(config, operator=kept):
        raise InputError(
            f"This run began with another operator. Leave out {spell('operator')} to resume it, or "
            f"choose another {spell('workdir')}."
        )
    return own


def _checked_optimiser(optimiser: Any) -> optax.GradientTransformation | None:
    if optimiser is None or isinstance(optimiser, optax.GradientTransformation):
        return optimiser
    raise InputError(
        f"{spell('optimiser')} must be an optax transformation, such as optax.lamb(1e-3); got "
        f"{optimiser!r:.80}."
    )


def _try_network(spec: ModelSpec) -> None:
    """Makes one call, so that a fault shows before the work folder is made."""
    name = f"{spell('network')} {spec.network.name}"
    if not spec.num_weights:
        raise InputError(f"{name} has no parameters to train.")

    @jax.jit
    def is_finite(key: jax.Array) -> jax.Array:
        images = jax.random.normal(key, (2, *spec.image_shape))
        noise_hat = spec.denoise(
            spec.init(key), images, jnp.array(1), None, key, spec.blank_given(2)
        )
        return jnp.isfinite(noise_hat).all()

    if not is_finite(jax.random.key(0)):
        classes = len(spec.class_names)
        hint = (
            f' The label {classes} means "no class", so an embedding needs {classes + 1} rows.'
            if classes
            else ""
        )
        raise InputError(f"{name} gives NaN or infinite values before any training.{hint}")
