"""Released names, whose code is in `containers.lsun`."""

from hdm_jax.data.containers.lsun import DATA_FILE, LmdbImages, missing_lsun

__all__ = ["DATA_FILE", "LmdbImages", "missing_lsun"]
