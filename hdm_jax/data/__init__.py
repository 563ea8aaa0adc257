"""Images on disk in, batches out.

Data passes four stages once: `discover` finds which files are meant, one of the `readers` gives
their records, `decode` makes images of those, and `pipeline` makes batches.
"""

from hdm_jax.data.dataset import Dataset, open_dataset, reader_threads
from hdm_jax.data.decode.images import image_size, read_image
from hdm_jax.data.decode.masks import read_mask
from hdm_jax.data.discover.images import image_files
from hdm_jax.data.fields import read_fields, write_fields
from hdm_jax.data.options import NO_LABELS, Shape
from hdm_jax.data.pipeline import batches, finished_batch, raw_batches
from hdm_jax.data.readers.memory import as_array, is_array
from hdm_jax.data.report import Survey, survey
from hdm_jax.data.table import digest

__all__ = [
    "NO_LABELS",
    "Dataset",
    "Shape",
    "Survey",
    "as_array",
    "batches",
    "digest",
    "finished_batch",
    "image_files",
    "image_size",
    "is_array",
    "open_dataset",
    "raw_batches",
    "read_fields",
    "read_image",
    "read_mask",
    "reader_threads",
    "survey",
    "write_fields",
]
