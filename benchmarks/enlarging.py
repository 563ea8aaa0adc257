"""Scores models that double a photo's size, against the true photos and beside bicubic."""

import argparse
import io
import json
from typing import Any

import jax
import numpy as np
from PIL import Image
from scipy.fft import dctn, idctn

import hdm_jax
from benchmarks.quality import FEATURES, cached_features
from hdm_jax.cli import runtime
from hdm_jax.evaluation.metrics.paired import psnr
from hdm_jax.evaluation.pairs import bicubic, block_means
from hdm_jax.pictures import to_bytes

SHAPE, HELD_OUT = (256, 256, 3), 50
# Papers score the luma of BT.601, on smooth photos such as Set5's, where bicubic has 34 dB.
LUMA, SMOOTH = np.array([65.481, 128.553, 24.966]) / 255, 31.0


class PhotoJudge:
    """Holds photos and their halves, shrunk by a Pillow filter and saved at any JPEG `quality`."""

    def __init__(
        self,
        source: str,
        held_out: int = HELD_OUT,
        quality: int | None = None,
        shrinking: str = "box",
    ) -> None:
        part: dict[str, Any] = {"held_out": held_out, "part": "held_out"} if held_out else {}
        photos = np.stack([image for image, _ in hdm_jax.open_dataset(source, SHAPE, **part)])
        small = np.stack([halved(photo, shrinking) for photo in to_bytes(photos)])
        if quality:
            small = np.stack([compressed(image, quality) for image in small])
        self.truth, self.small = to_bytes(photos), small.astype(np.float32) / 255
        self.network = hdm_jax.feature_network(FEATURES)
        self.features = cached_features(self.network, self.truth)
        self.plain = np.stack([bicubic(image, 2, (False, False)) for image in self.small])
        self.is_smooth = self.luma_psnr(to_bytes(self.plain)) > SMOOTH

    def luma_psnr(self, images: np.ndarray) -> np.ndarray:
        return psnr(images @ LUMA[:, None], self.truth @ LUMA[:, None], 255)

    def bicubic(self) -> dict[str, float]:
        return self.scores(self.plain)

    def low_frequencies(self) -> dict[str, float]:
        """Scores the true photos, cut to the frequencies that the small ones can hold."""
        modes = dctn(self.truth / 255, axes=(1, 2))
        modes[:, SHAPE[0] // 2 :] = modes[:, :, SHAPE[1] // 2 :] = 0
        return self.scores(idctn(modes, axes=(1, 2)).clip(0, 1))

    def model(self, params: hdm_jax.Params, seed: int = 0, **options: Any) -> dict[str, float]:
        key = jax.random.key(seed)
        large = hdm_jax.restore(params, key, self.small, scale=2, progress=False, **options)
        return self.scores(np.asarray(large))

    def scores(self, large: np.ndarray) -> dict[str, float]:
        images = to_bytes(large)
        errors = cached_features(self.network, images) - self.features
        found = {
            "psnr": psnr(images, self.truth, 255).mean(),
            "smooth_luma_psnr": self.luma_psnr(images)[self.is_smooth].mean(),
            "feature_distance": (errors**2).sum(axis=1).mean(),
            "detail": detail(images) / detail(self.truth),
        }
        return {name: round(float(value), 3) for name, value in found.items()}


def halved(image: np.ndarray, shrinking: str) -> np.ndarray:
    if shrinking == "box":  # Pillow would round once for each axis.
        return to_bytes(block_means(image[None] / np.float32(255), 2))[0]
    size = (image.shape[1] // 2, image.shape[0] // 2)
    return np.asarray(Image.fromarray(image).resize(size, Image.Resampling[shrinking.upper()]))


def compressed(image: np.ndarray, quality: int) -> np.ndarray:
    Image.fromarray(image).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def detail(images: np.ndarray) -> float:
    """Returns the mean squared difference between neighbouring pixels."""
    return sum(float((np.diff(images.astype("f4"), axis=axis) ** 2).mean()) for axis in (1, 2))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.enlarging", description=__doc__)
    parser.add_argument("source", help="the photos, of which the held-out ones are scored")
    parser.add_argument("models", nargs="+", help="what `load` takes")
    parser.add_argument("--held_out", type=int, default=HELD_OUT, help="0 scores every photo")
    parser.add_argument("--quality", type=int, help="save the small photos as JPEG first")
    parser.add_argument("--filter", default="box", help="or bicubic, lanczos or bilinear")
    parser.add_argument("--temperatures", nargs="+", type=float, default=[None])
    args = parser.parse_args()
    hdm_jax.tune_cpu()
    runtime.cache_compilations()
    judge = PhotoJudge(args.source, args.held_out, args.quality, args.filter)
    print(f"{judge.is_smooth.sum()} of the {len(judge.truth)} photos are smooth.")
    print(json.dumps({"model": "bicubic", **judge.bicubic()}), flush=True)
    print(json.dumps({"model": "low frequencies", **judge.low_frequencies()}), flush=True)
    for name in args.models:
        params = hdm_jax.load(name)
        for temperature in args.temperatures:
            scores = judge.model(params, temperature=temperature)
            print(json.dumps({"model": name, "temperature": temperature, **scores}), flush=True)


if __name__ == "__main__":
    main()
