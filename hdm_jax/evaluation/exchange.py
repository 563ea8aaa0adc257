"""guided-diffusion's `.npz` files: uint8 RGB images in `arr_0`, statistics in `mu` and `sigma`.

Our statistics also carry `count`, the network's name and checksum as `features` and `weights`, and
the `image_size` and `preprocessing`. Without a name, they are taken to be the standard Inception's.
"""

import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdm_jax.config.images import CROP
from hdm_jax.errors import InputError, spell
from hdm_jax.evaluation.features import FeatureNetwork, inception
from hdm_jax.evaluation.metrics.frechet import Statistics, checked_statistics, feature_statistics
from hdm_jax.files import local_path, replacing


class Preparation(NamedTuple):
    """How images were made ready for the feature network. None is what a file does not say."""

    image_size: tuple[int, ...] | None = None
    preprocessing: str | None = None


def preparation(shape: tuple[int, ...], colour_profiles: bool, fit: str) -> Preparation:
    """Describes how `evaluate` prepares the images that it fits to `shape`."""
    profiles = "applied" if colour_profiles else "ignored"
    cut = "random crop" if fit == CROP else "centre crop, bicubic"
    return Preparation(shape[:2], f"colour profiles {profiles}, {cut}, 8 bits")


class StoredStatistics(NamedTuple):
    """The mean and covariance in a file, with what the file says of their origin."""

    path: Path
    statistics: Statistics
    features: str | None
    image_count: int | None
    has_images: bool
    weights: str | None = None  # The same weights get another name when read from a folder.
    prepared: Preparation = Preparation()

    def fits(self, network: FeatureNetwork) -> bool:
        """Returns whether these are statistics of the features of `network`."""
        name = self.features or inception.STANDARD
        is_same = self.weights == network.checksum if self.weights else name == network.name
        return is_same and len(self.statistics.mu) == network.dimensions

    def check_prepared(self, wanted: Preparation) -> None:
        """Refuses statistics of images that were prepared otherwise, if the file says how."""
        names = ("image size", "preprocessing")
        for name, theirs, ours in zip(names, self.prepared, wanted, strict=True):
            if theirs not in (None, ours):
                raise InputError(
                    f"The statistics in {self.path} are for the {name} {_shown(theirs)}, and the "
                    f"scored images have {_shown(ours)}. That alone would give a large distance. "
                    f"Give the images themselves as {spell('reference')}."
                )

    def misfit(self, network: FeatureNetwork) -> str:
        """Says why these statistics cannot stand in for `network`'s, and what to do about it."""
        return (
            f"{self.path} holds {len(self.statistics.mu)} statistics of "
            f"{self.features or 'an unnamed network, taken to be Inception'}, which do not match "
            f"the {network.dimensions} features or the weights of {network.name}. Give "
            f"{spell('features')} that match, or the images themselves as {spell('reference')}."
        )


def write_images(path: Path, images: np.ndarray) -> None:
    """Saves uint8 images as `arr_0`. Grey ones become RGB."""
    with replacing(path) as file:
        is_grey = images.shape[3] == 1
        np.savez(file, np.broadcast_to(images, (*images.shape[:3], 3)) if is_grey else images)


def write_statistics(
    path: Path, features: np.ndarray, network: FeatureNetwork, prepared: Preparation
) -> None:
    """Saves the mean and covariance of `features`, with a record of how they were made."""
    mu, sigma = feature_statistics(features)
    origin: dict[str, Any] = {"features": network.name, "weights": network.checksum}
    origin |= prepared._asdict()
    with replacing(path) as file:
        np.savez(file, mu=mu, sigma=sigma, count=len(features), **origin)


def read_statistics(source: Any) -> StoredStatistics | None:
    """Reads the statistics in `source`, or returns None if it is no `.npz` file with any."""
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
            features, weights, preprocessing = (
                str(archive[name]) if name in archive else None
                for name in ("features", "weights", "preprocessing")
            )
            size = tuple(map(int, archive["image_size"])) if "image_size" in archive else None
            count = int(archive["count"]) if "count" in archive else None
            has_images = "arr_0" in archive
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged, or lacks mu or sigma ({error}). Save it again."
        ) from None
    statistics = checked_statistics(str(path), mu, sigma)
    prepared = Preparation(size, preprocessing)
    return StoredStatistics(path, statistics, features, count, has_images, weights, prepared)


def _shown(value: object) -> str:
    return "×".join(map(str, value)) if isinstance(value, tuple) else f"{value!r:.200}"
