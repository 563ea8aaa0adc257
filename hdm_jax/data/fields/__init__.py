"""Physical fields: xarray in, xarray out.

A field stays an xarray object until the model's door. A `Template` says what some fields are.
Whatever meets other fields is aligned to their template, and every result is built from one.
"""

from hdm_jax.data.fields.alignment import aligner
from hdm_jax.data.fields.codec import Fields, measure_fields
from hdm_jax.data.fields.files import read_fields, write_fields, write_netcdf
from hdm_jax.data.fields.history import History
from hdm_jax.data.fields.opening import holds_fields, opens_as_fields
from hdm_jax.data.fields.table import field_table
from hdm_jax.data.fields.template import Template, channel_names, resized_metadata

__all__ = [
    "Fields",
    "History",
    "Template",
    "aligner",
    "channel_names",
    "field_table",
    "holds_fields",
    "measure_fields",
    "opens_as_fields",
    "read_fields",
    "resized_metadata",
    "write_fields",
    "write_netcdf",
]
