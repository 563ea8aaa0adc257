"""Images on disk in, batches out.

`open` gives a source to one of the readers in `sources`, which returns a `table`. `source` finds
its images, labels and given images, `dataset` decodes them, and `batches` shuffles them.
"""

from hdm_jax.data.batches import batches, finished_batch, raw_batches
from hdm_jax.data.dataset import Dataset, reader_threads
from hdm_jax.data.fields import read_fields, write_fields
from hdm_jax.data.open import image_files
from hdm_jax.data.options import NO_LABELS
from hdm_jax.data.pictures import Shape, image_size, read_image, read_mask
from hdm_jax.data.source import Source, Survey, open_dataset, open_source
from hdm_jax.data.sources.memory import as_array, is_array
from hdm_jax.data.table import digest

__all__ = [
    "NO_LABELS",
    "Dataset",
    "Shape",
    "Source",
    "Survey",
    "as_array",
    "batches",
    "digest",
    "finished_batch",
    "image_files",
    "image_size",
    "is_array",
    "open_dataset",
    "open_source",
    "raw_batches",
    "read_fields",
    "read_image",
    "read_mask",
    "reader_threads",
    "write_fields",
]
