"""The statistics of a run's images."""

import math

import numpy as np

from hdm_jax import devices
from hdm_jax.data import Dataset
from hdm_jax.data.dataset import reader_threads
from hdm_jax.diffusion.spectrum import Spectrum, measure_spectrum

MAX_IMAGES, MIN_IMAGES = 4096, 64
MAX_VALUES = 2**27


def data_spectrum(dataset: Dataset, flip: bool) -> Spectrum:
    """Hosts could round differently, so all take the first one's. All must call this together."""
    most = int(np.clip(MAX_VALUES // math.prod(dataset.shape), MIN_IMAGES, MAX_IMAGES))
    found = measure_spectrum(spread_examples(dataset, most)[0], flip)
    arrays = (found.mean, found.colours, found.power)
    return Spectrum(*(np.asarray(devices.from_every_host(array)[0]) for array in arrays))


def spread_examples(dataset: Dataset, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Images in [-1, 1] and their labels, the same ones whatever the run's seed."""
    chosen = np.sort(np.random.RandomState(0).permutation(len(dataset))[:most])
    images = np.empty((len(chosen), *dataset.shape), np.float32)
    labels = np.empty(len(chosen), np.int32)
    with reader_threads() as pool:
        each = pool.map if dataset.reads_slowly else map
        for row, (image, label) in enumerate(each(dataset.__getitem__, chosen)):
            images[row], labels[row] = 2 * image - 1, label
    return images, labels
