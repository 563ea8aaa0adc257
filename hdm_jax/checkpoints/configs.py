"""Opens a config, which may be one that an earlier run stored."""

import os

from ml_collections import ConfigDict

from hdm_jax.checkpoints.migrations import current_config
from hdm_jax.config.files import read_config
from hdm_jax.config.validation import complete


def load_config(name: str | os.PathLike[str]) -> ConfigDict:
    """Loads a shipped config, a Python file with `get_config()`, or a run's `config.json`.

    Args:
      name: The name or the path. A Python file is run, so open only those that you trust.

    Returns:
      A config to change and pass to `train`, with defaults for the fields that the file lacks.

    Example:
      >>> load_config("digits").data.image_size
      8
    """
    config = read_config(name)
    return complete(config if isinstance(config, ConfigDict) else current_config(config))
