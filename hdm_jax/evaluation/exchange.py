"""guided-diffusion's `.npz` files: uint8 RGB images in `arr_0`, statistics in `mu` and `sigma`.

Our statistics also carry `count`, and the network's name and checksum as `features` and `weights`.
Without a name, they are taken to be the standard Inception's.
"""

import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdm_jax.errors import InputError
from hdm_jax.evaluation.features import FeatureNetwork, inception
from hdm_jax.evaluation.metrics.frechet import Statistics, checked_statistics, feature_statistics
from hdm_jax.files import local_path, replacing
from hdm_jax.spelling import spell


class StoredStatistics(NamedTuple):
    path: Path
    statistics: Statistics
    features: str
    size: int | None  # how many images they come from
    has_images: bool
    weights: str | None = None  # The same weights get another name when read from a folder.

    def fits(self, network: FeatureNetwork) -> bool:
        is_same = (
            self.weights == network.checksum if self.weights else self.features == network.name
        )
        return is_same and len(self.statistics.mu) == network.dimensions

    def misfit(self, network: FeatureNetwork) -> str:
        """Why these statistics cannot stand in for `network`'s, and what to do about it."""
        if self.weights and self.features == network.name:
            return (
                f"{self.path} holds statistics from another version of {network.name}, whose "
                f"features differ. Give the images as {spell('reference')}, or save their "
                "statistics again."
            )
        return (
            f"{self.path} holds {len(self.statistics.mu)} statistics of {self.features}, which do "
            f"not match the {network.dimensions} features of {network.name}. Give "
            f"{spell('features')} that match, or the images themselves as {spell('reference')}. "
            "Statistics are taken to be Inception's unless the file names their network in "
            "`features`."
        )


def write_images(path: Path, images: np.ndarray) -> None:
    with replacing(path) as file:
        is_grey = images.shape[3] == 1
        np.savez(file, np.broadcast_to(images, (*images.shape[:3], 3)) if is_grey else images)


def write_statistics(path: Path, features: np.ndarray, network: FeatureNetwork) -> None:
    mu, sigma = feature_statistics(features)
    origin: dict[str, Any] = {"features": network.name, "weights": network.checksum}
    with replacing(path) as file:
        np.savez(file, mu=mu, sigma=sigma, count=len(features), **origin)


def read_statistics(source: Any) -> StoredStatistics | None:
    """None unless `source` is an `.npz` file with statistics in it."""
    if not isinstance(source, str | os.PathLike):
        return None
    path = local_path(source)
    if not (path.suffix.lower() == ".npz" and path.is_file()):
        return None
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if "mu" not in archive and "sigma" not in archive:
                return None
            mu, sigma = archive["mu"], archive["sigma"]
            features = str(archive.get("features", inception.STANDARD))
            count = int(archive["count"]) if "count" in archive else None
            weights = str(archive["weights"]) if "weights" in archive else None
            has_images = "arr_0" in archive
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged, or lacks mu or sigma ({error}). Save it again."
        ) from None
    statistics = checked_statistics(str(path), mu, sigma)
    return StoredStatistics(path, statistics, features, count, has_images, weights)
