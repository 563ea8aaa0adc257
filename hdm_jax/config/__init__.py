"""Every setting: its default, its valid values, and how files and flags change it."""

from hdm_jax.config.defaults import changed_fields, default_config, flatten, image_shape, meanings
from hdm_jax.config.files import override, shipped_configs
from hdm_jax.config.validation import replaced, resolve

__all__ = [
    "changed_fields",
    "default_config",
    "flatten",
    "image_shape",
    "meanings",
    "override",
    "replaced",
    "resolve",
    "shipped_configs",
]
