"""Images on disk in, batches out.

`dataset.open_dataset` picks a reader for the source (`lookup`), chooses a subset and guards
against bad images. `pipeline.batches` shuffles, shards and prefetches it.
"""

from hdm_jax.data.contents import image_files
from hdm_jax.data.dataset import Dataset, open_dataset
from hdm_jax.data.images import image_size, read_image
from hdm_jax.data.masks import read_mask
from hdm_jax.data.pipeline import batches
from hdm_jax.data.surveys import Survey, survey

__all__ = [
    "Dataset",
    "Survey",
    "batches",
    "image_files",
    "image_size",
    "open_dataset",
    "read_image",
    "read_mask",
    "survey",
]
