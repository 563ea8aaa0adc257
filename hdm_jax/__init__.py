"""Heat Diffusion Models in JAX: DDPM with the heat equation in its forward and reverse process."""

from hdm_jax.config import default_config, load_config
from hdm_jax.data import read_image, read_mask
from hdm_jax.diffusion.generation import generate
from hdm_jax.diffusion.losses import elbo_loss, simple_loss
from hdm_jax.diffusion.operator import HeatOperator, K_from_gamma, apply_heat, heat_operator
from hdm_jax.diffusion.process import (
    HeatProcess,
    clean_estimate,
    diffuse,
    heat_process,
    reverse_step,
)
from hdm_jax.diffusion.stencil import dense_heat
from hdm_jax.errors import InputError
from hdm_jax.evaluation.plots import plot_response
from hdm_jax.model.editing import inpaint, reconstruct
from hdm_jax.model.params import Params
from hdm_jax.model.sampling import sample, sample_batches
from hdm_jax.model.storage import export, load
from hdm_jax.model.trajectories import forward_trajectory, reverse_trajectory
from hdm_jax.pictures import image_grid, image_strip, save_gif
from hdm_jax.training import train

__version__ = "0.1.0"

__all__ = [
    "HeatOperator",
    "HeatProcess",
    "InputError",
    "K_from_gamma",
    "Params",
    "apply_heat",
    "clean_estimate",
    "default_config",
    "dense_heat",
    "diffuse",
    "elbo_loss",
    "export",
    "forward_trajectory",
    "generate",
    "heat_operator",
    "heat_process",
    "image_grid",
    "image_strip",
    "inpaint",
    "load",
    "load_config",
    "plot_response",
    "read_image",
    "read_mask",
    "reconstruct",
    "reverse_step",
    "reverse_trajectory",
    "sample",
    "sample_batches",
    "save_gif",
    "simple_loss",
    "train",
]
