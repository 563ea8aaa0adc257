"""Scores a CIFAR-10 model's samples by Fréchet distance, colour spread and class accuracy."""

import argparse
import functools
import json
from typing import Any

import jax
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import hdm_jax
from hdm_jax.cli import runtime
from hdm_jax.evaluation.features import FeatureNetwork
from hdm_jax.evaluation.image_sets import ImageSet
from hdm_jax.evaluation.references import Reference
from hdm_jax.pictures import to_bytes

FEATURES = "facebook/dinov2-small"
SAMPLES, REAL = 500, 1000
# The 2,000 images that the CIFAR-10 configs hold out, taken alternately.
HALVES = ("choosing", "reporting")


class Judge:
    """Scores images against one half of the held-out images. The other half is for tuning."""

    def __init__(self, source: str, half: str = "reporting", num: int = SAMPLES) -> None:
        self.num = num
        self.network = hdm_jax.feature_network(FEATURES)
        held_out = hdm_jax.open_dataset(source, (32, 32, 3), held_out=2 * REAL, part="held_out")
        images, labels = map(np.stack, zip(*held_out, strict=True))
        mine = np.arange(2 * REAL) % 2 == HALVES.index(half)
        self.images, self.labels = to_bytes(images[mine]), labels[mine]
        self.others = to_bytes(images[~mine][::2]), labels[~mine][::2]
        self.features = cached_features(self.network, self.images)

    def model(self, params: hdm_jax.Params, seed: int = 0, **options: Any) -> dict[str, float]:
        labels = np.arange(self.num) % len(params.class_names) if params.class_names else None
        key = jax.random.key(seed)
        images = hdm_jax.sample(params, key, self.num, labels=labels, progress=False, **options)
        return self.scores(to_bytes(images), labels)

    def scores(self, images: np.ndarray, labels: np.ndarray | None = None) -> dict[str, float]:
        features = cached_features(self.network, images)
        found = {
            "distance": hdm_jax.frechet_distance(features, self.features),
            "colour_spread": colour_spread(images) / colour_spread(self.images),
        }
        if labels is not None:
            found["right_class"] = self._classifier.score(features, labels)
        return {name: round(float(value), 3) for name, value in found.items()}

    @functools.cached_property
    def _classifier(self) -> Any:
        regression = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
        return regression.fit(self.features, self.labels)


def cached_features(network: FeatureNetwork, images: np.ndarray) -> np.ndarray:
    found = Reference(ImageSet(len(images), images.shape[1:], lambda: iter(images)))
    return np.asarray(found.features(network, progress=False))


def colour_spread(images: np.ndarray) -> float:
    """Returns the standard deviation of the images' mean colours."""
    return float(np.sqrt(images.mean(axis=(1, 2)).var(axis=0).mean()))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.quality", description=__doc__)
    parser.add_argument("source", help="CIFAR-10's training images")
    parser.add_argument("models", nargs="+", help="what `load` takes, or `real` for real images")
    parser.add_argument("--half", choices=HALVES, default="reporting")
    parser.add_argument("--sampler", help="in its default steps, instead of the model's own")
    args = parser.parse_args()
    hdm_jax.tune_cpu()
    runtime.cache_compilations()
    judge = Judge(args.source, args.half)
    for name in args.models:
        if name == "real":
            scores = judge.scores(*judge.others)
        else:
            scores = judge.model(hdm_jax.load(name), sampler=args.sampler)
        print(json.dumps({"model": name, **scores}), flush=True)


if __name__ == "__main__":
    main()
