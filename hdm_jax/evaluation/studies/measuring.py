"""Scores one cell, or finds that it has been scored."""

import dataclasses
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import FrozenConfigDict

from hdm_jax.data import digest
from hdm_jax.diffusion.editing import matched_strength
from hdm_jax.evaluation import image_sets
from hdm_jax.evaluation.features import FeatureNetwork
from hdm_jax.evaluation.references import Reference
from hdm_jax.evaluation.scores import Score, feature_scores
from hdm_jax.evaluation.studies.grids import Cell
from hdm_jax.evaluation.studies.runs import SCORES
from hdm_jax.files import replacing
from hdm_jax.model.editing import reconstruct
from hdm_jax.model.params import Params
from hdm_jax.pictures import to_bytes

METRICS = ("frechet", "kernel", "precision_recall")
SHOWN_IMAGES = 10
MAX_RECONSTRUCTED = 1000


class Measurement(NamedTuple):
    scores: list[Score]
    examples: np.ndarray  # uint8


@dataclasses.dataclass(frozen=True)
class Scorer:
    """Scores a study's cells alike, and stores each result. Reconstruction needs no network."""

    network: FeatureNetwork | None
    reference: Reference
    num: int

    def cell(
        self, folder: Path, config: FrozenConfigDict, cell: Cell, trained: Callable[[], Params]
    ) -> Measurement:
        """Scores a cell. It calls `trained` for the model only if `folder` lacks the result."""
        asked = [config.train.steps, config.sample.to_dict(), cell.steps, cell.strength]
        asked += ["matched noise"] * cell.match_noise
        return self._cached(folder, asked, lambda: self._measure(trained(), cell))

    def real(self, folder: Path, images: image_sets.ImageSet) -> Measurement:
        """Scores real images against the reference, which shows the best score to expect."""
        return self._cached(
            folder, [Reference(images).checksum], lambda: self._score_images(images)
        )

    def originals(self) -> np.ndarray:
        """Returns the reference images that reconstruction starts from."""
        assert self.reference.images
        return image_sets.spread_images(self.reference.images, min(self.num, MAX_RECONSTRUCTED))

    def _measure(self, params: Params, cell: Cell) -> Measurement:
        # The runs of one seed draw the same noise. Training's keys have step numbers folded in.
        key = jax.random.fold_in(jax.random.key(params.config.seed), 2**32 - 1)
        if cell.strength is None:
            return self._score_images(
                image_sets.drawn_images(params, key, self.num, steps=cell.steps)
            )
        before, strength = self.originals(), cell.strength
        if cell.match_noise:
            strength = matched_strength(params.process, strength)
        after = np.asarray(reconstruct(params, key, before, strength, steps=cell.steps))
        error = Score("Mean squared error", float(((after - before) ** 2).mean()), None, len(after))
        return Measurement([error], to_bytes(shown(after)))

    def _score_images(self, images: image_sets.ImageSet) -> Measurement:
        assert self.network
        pixels = image_sets.on_disk(images, "Images", progress=True)
        features = self.network.extract(pixels, len(pixels), progress=True)
        scores = feature_scores(self.network, features, self.reference, METRICS, progress=True)
        return Measurement(list(scores), shown(pixels))

    def _cached(
        self, folder: Path, asked: list[Any], measure: Callable[[], Measurement]
    ) -> Measurement:
        scorer = [self.network and self.network.checksum, self.reference.checksum, self.num]
        path = folder / SCORES / f"{digest([json.dumps([scorer, asked], sort_keys=True)])}.npz"
        if not path.exists():
            scores, examples = measure()
            record = json.dumps([dataclasses.asdict(score) for score in scores])
            with replacing(path) as file:
                np.savez(file, scores=record, examples=examples)
        with np.load(path) as stored:
            return Measurement(
                [Score(**s) for s in json.loads(str(stored["scores"]))], stored["examples"]
            )


def shown(images: np.ndarray) -> np.ndarray:
    """Picks a few evenly spaced images to show in the report."""
    count = min(SHOWN_IMAGES, len(images))
    return images[np.arange(count) * len(images) // count]
