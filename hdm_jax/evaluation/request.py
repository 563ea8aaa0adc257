"""What `evaluate` is asked for, and the real data that this names."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdm_jax.config.images import CROP
from hdm_jax.data import Dataset, Shape
from hdm_jax.data.fields import aligner
from hdm_jax.errors import InputError, known_as, spell
from hdm_jax.evaluation import image_sets
from hdm_jax.evaluation.features import FeatureNetwork
from hdm_jax.model.spec import ModelSpec

# What `evaluate` calls the `data.*` fields of the reference.
REFERENCE_NAMES = {"data.source": "reference", "data.split": "split", "data.given": "given"}


class Aligned(NamedTuple):
    """Real data, and what brings its images and given images to the form of those that it meets."""

    dataset: Dataset
    metadata: dict[str, Any] | None = None
    image: Callable[[np.ndarray], np.ndarray] = np.asarray
    given: Callable[[np.ndarray], np.ndarray] = np.asarray


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `evaluate` that hold whatever is scored. No `metrics` is all that apply."""

    reference: Any
    reference_num: int
    split: str | None
    data: Mapping[str, Any]
    features: Sequence[str | FeatureNetwork]
    metrics: list[str]
    save_images: Path | None
    save_statistics: Path | None
    save_plot: Path | None
    progress: bool

    def real_data(self, spec: ModelSpec | None, shape: Shape | None) -> Dataset:
        """Opens the reference, as any model would read it, at `shape` or else at its own size."""
        split = self.split or "train"
        with known_as(REFERENCE_NAMES):
            # A model's held-out part is always that of its own data, which may have moved.
            if spec and (self.reference is None or split == "held_out"):
                moved = {} if self.reference is None else {"source": self.reference}
                return image_sets.model_data(spec, split, shape, **{**self.data, **moved})
            if self.reference is None:
                raise InputError(f"Give the real data to compare with as {spell('reference')}.")
            usual = image_sets.inherited_fields(spec.config.data, self.reference) if spec else {}
            return image_sets.open_images(self.reference, shape, split, **{**usual, **self.data})

    def real_fields(self, spec: ModelSpec | None, shape: Shape, metadata: Any) -> Aligned:
        """Opens the reference for fields of this `shape` and `metadata`. It is never resized."""
        names = ("the reference", "the model's fields" if spec else "the scored fields")
        is_cropped = spec and self.data.get("fit", spec.config.data.fit) == CROP
        dataset = self.real_data(spec, shape if is_cropped else None)
        image = aligner(dataset.metadata, dataset.shape, metadata, shape, *names)
        real = Aligned(dataset, metadata or dataset.metadata, image)
        if not (spec and spec.given_shape and dataset.given_shape):
            return real
        theirs = dataset.given_metadata, dataset.given_shape
        given = aligner(*theirs, spec.given_units.metadata, spec.given_shape, *names)
        return real._replace(given=given)

    def unseen_by(self, spec: ModelSpec) -> "Request":
        """Makes the held-out data the default, for scores that memorising would flatter."""
        if self.split or self.reference is not None:
            return self
        if not spec.config.data.held_out:
            raise image_sets.nothing_held_out(spec)
        return dataclasses.replace(self, split="held_out")
