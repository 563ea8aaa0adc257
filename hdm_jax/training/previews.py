"""Sample grids and held-out losses, which show how a run is going and never end it."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from PIL import Image

from hdm_jax.data import Dataset
from hdm_jax.model.params import Params
from hdm_jax.model.sampling import sample
from hdm_jax.model.spec import ModelSpec
from hdm_jax.training.examples import fixed_examples, spread_batch
from hdm_jax.training.setup import Run
from hdm_jax.training.validation import Validator

logger = logging.getLogger(__name__)


class Previews:
    """Runs the model beside the training state, on at most `batch_size` images at a time."""

    def __init__(self, run: Run, batch_size: int | None) -> None:
        self._batch_size = batch_size
        self._seed, count = run.spec.config.seed, run.spec.config.train.grid_images
        held_out = run.held_out if run.spec.config.train.validate_every else None
        self._validator = held_out and Validator(run.spec, run.dataset, held_out)
        self._conditions = _grid_conditions(run.spec, run.held_out or run.dataset, count)

    def grid(self, step: int, params: Params) -> Image.Image | None:
        """Draws samples from the same noise every time, to show what training has changed."""
        with _warning_on_failure(f"draw the sample grid of step {step:,}"):
            key = jax.random.key(self._seed)
            images = sample(
                params, key, **self._conditions, batch_size=self._batch_size, progress=False
            )
            return params.spec.units.grid(images)
        return None

    def losses(self, step: int, params: Params) -> dict[str, float]:
        """Returns the validation losses, or nothing if the run holds out no images."""
        if self._validator:
            with _warning_on_failure(f"validate at step {step:,}"):
                return self._validator.losses(step, params, self._batch_size)
        return {}


def _grid_conditions(spec: ModelSpec, dataset: Dataset, count: int) -> dict[str, Any]:
    """Spreads a grid's images over the classes, or takes their given images from the data."""
    classes = len(spec.class_names)
    if not spec.given_shape:
        return {"num": count, "labels": np.arange(count) * classes // count if classes else None}
    batch = spread_batch(dataset, count)
    given = spec.given_units.from_model(fixed_examples(spec, batch).given)
    return {"given": given, "labels": batch["label"] if classes else None}


@contextlib.contextmanager
def _warning_on_failure(task: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = str(error).partition("\n")[0][:300]
        logger.warning(f"Could not {task}, and training goes on. {type(error).__name__}: {cause}")
