"""Scores a model of 256² cats against those that it held out, and looks for copies among them."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn.neighbors import NearestNeighbors

import hdm_jax
from benchmarks.quality import FEATURES, cached_features
from benchmarks.timing import alternate
from hdm_jax.cli import runtime
from hdm_jax.evaluation.pairs import block_means
from hdm_jax.pictures import to_bytes

SHAPE, SAMPLES, SHOWN, COLUMNS = (256, 256, 3), 100, 12, 6
# A copy would be made by the first stage, so neighbours are sought at its size.
FACTOR = 8


def cats(source: str, held_out: int, part: str) -> hdm_jax.data.Dataset:
    return hdm_jax.open_dataset(source, SHAPE, held_out=held_out, part=part)


def as_bytes(items: Iterable[Any]) -> np.ndarray:
    return np.stack([to_bytes(image) for image, _ in items])


def distance(images: np.ndarray, real: np.ndarray) -> float:
    network = hdm_jax.feature_network(FEATURES)
    return hdm_jax.frechet_distance(*(cached_features(network, each) for each in (images, real)))


def shrunk(images: np.ndarray) -> np.ndarray:
    return block_means(images / np.float32(255), FACTOR)


def neighbours(queries: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each query's least distance, and its row among the images and then their mirrors."""
    both = np.concatenate([among, among[:, :, ::-1]])  # It saw them mirrored too.
    search = NearestNeighbors(n_neighbors=1).fit(both.reshape(len(both), -1))
    distances, indices = search.kneighbors(queries.reshape(len(queries), -1))
    return distances[:, 0], indices[:, 0]


def nearest(samples: np.ndarray, unseen: np.ndarray, training: hdm_jax.data.Dataset) -> np.ndarray:
    """Prints how near each set comes to the training cats, and returns the closest pairs."""
    small = np.concatenate([block_means(image[None], FACTOR) for image, _ in training])
    for name, images in {"Unseen cats": unseen[:SAMPLES], "Samples": samples}.items():
        distances, indices = neighbours(shrunk(images), small)
        print(f"{name}: median {np.median(distances):.1f}, least {distances.min():.1f}")
    # A plain picture is near to every cat, but a copy is nearer to those that were seen.
    share = np.mean(distances < neighbours(shrunk(samples), shrunk(unseen))[0])
    chance = len(small) / (len(small) + len(unseen))
    print(f"Nearer to a training cat than to any unseen one: {share:.0%}; by chance, {chance:.0%}")
    closest = np.argsort(distances)[:COLUMNS]
    places = (divmod(int(index), len(small)) for index in indices[closest])
    twins = [training[row][0][:, :: -1 if is_mirrored else 1] for is_mirrored, row in places]
    return np.concatenate([samples[closest] / 255, twins])


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.cards.cats", description=__doc__)
    parser.add_argument("source", help="the cats that it trained on")
    parser.add_argument("--model", default="cats")
    parser.add_argument("--out", type=Path, help="also time it, and draw the card's pictures here")
    args = parser.parse_args()
    hdm_jax.tune_cpu()
    runtime.cache_compilations()
    params, key = hdm_jax.load(args.model), jax.random.key(0)
    held_out = params.config.data.held_out
    real = as_bytes(cats(args.source, held_out, "held_out"))
    samples = to_bytes(hdm_jax.sample(params, key, SAMPLES, progress=False))
    print(f"Fréchet distance to {held_out} held-out cats: {distance(samples, real):.0f}")
    if not args.out:
        return
    training = cats(args.source, held_out, "train")
    rows = np.random.default_rng(0).choice(len(training), SAMPLES, replace=False)
    others = as_bytes(training[int(row)] for row in rows)
    print(f"The same for {SAMPLES} training cats: {distance(others, real):.0f}")
    pairs = nearest(samples, real, training)
    for name, images in {"cats": samples[:SHOWN] / 255, "cats_nearest": pairs}.items():
        hdm_jax.image_grid(images, COLUMNS).save(args.out / f"{name}.jpg", quality=90)
    seconds = alternate({"": lambda: hdm_jax.sample(params, key, 4, progress=False)}, 3)[""] / 4
    print(f"A picture: {np.median(seconds):.2f} s ({seconds.min():.2f} to {seconds.max():.2f})")


if __name__ == "__main__":
    main()
