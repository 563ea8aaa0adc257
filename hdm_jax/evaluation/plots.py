"""A released import path. The function lives in `hdm_jax.model.response`."""

from hdm_jax.model.response import plot_response

__all__ = ["plot_response"]
