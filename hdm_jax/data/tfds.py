"""Released names, whose code is in `containers.tfds`."""

from hdm_jax.data.containers.tfds import TfdsImages, is_tfds_name

__all__ = ["TfdsImages", "is_tfds_name"]
