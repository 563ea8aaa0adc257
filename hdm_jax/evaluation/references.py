"""The real side of a comparison, with its features cached by content."""

import contextlib
import dataclasses
import functools
import logging

import numpy as np

from hdm_jax.data import digest
from hdm_jax.errors import InputError
from hdm_jax.evaluation.exchange import StoredStatistics
from hdm_jax.evaluation.features import FeatureNetwork
from hdm_jax.evaluation.image_sets import ImageSet
from hdm_jax.files import cache_folder, replacing

logger = logging.getLogger(__name__)

# Raise it when a network's output changes for the same weights and pixels.
CACHE_VERSION = "1"


@dataclasses.dataclass(frozen=True)
class Reference:
    """What scores are measured against: real images, their stored statistics, both or neither."""

    images: ImageSet | None = None
    stored: StoredStatistics | None = None

    @functools.cached_property
    def checksum(self) -> str:
        assert self.images
        return digest([str(self.images.shape)], (image.tobytes() for image in self.images))

    def stored_for(self, network: FeatureNetwork) -> StoredStatistics | None:
        """Returns the stored statistics if they fit `network`, and raises if nothing else can."""
        stored = self.stored
        if stored and not stored.fits(network) and not self.images:
            raise InputError(stored.misfit(network))
        return stored if stored and stored.fits(network) else None

    def features(self, network: FeatureNetwork, progress: bool) -> np.ndarray:
        """Computes the images' features, or reads them from the cache."""
        assert self.images
        key = digest([CACHE_VERSION, network.checksum, self.checksum])
        path = cache_folder("features") / f"{key}.npy"
        with contextlib.suppress(OSError, ValueError, EOFError):
            return np.load(path, mmap_mode="r")
        features = network.extract(self.images, self.images.count, progress)
        try:
            with replacing(path) as file:
                np.save(file, features)
        except OSError as error:
            logger.warning(f"The reference's features are not cached: {error}")
        return features
