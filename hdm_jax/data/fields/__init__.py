"""Physical fields: xarray in, xarray out."""

from hdm_jax.data.fields.codec import Fields, measure_fields
from hdm_jax.data.fields.files import metadata_of_edit, read_fields, write_fields

__all__ = ["Fields", "measure_fields", "metadata_of_edit", "read_fields", "write_fields"]
