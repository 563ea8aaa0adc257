"""Released names, whose code is in `stores` and `containers.files`."""

from hdm_jax.data.containers.files import ImageFiles
from hdm_jax.data.stores import MAX_FILE_BYTES, Folder, Zip

__all__ = ["MAX_FILE_BYTES", "Folder", "ImageFiles", "Zip"]
