"""The released import path of `hdm_jax.torch_files`."""

from hdm_jax.torch_files import read_state_dict

__all__ = ["read_state_dict"]
