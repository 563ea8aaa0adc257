"""Heat Diffusion Models in JAX: DDPM with the heat equation in its forward and reverse process."""

from hdm_jax.checkpoints.configs import load_config
from hdm_jax.config import default_config
from hdm_jax.data import open_dataset, read_image, read_mask
from hdm_jax.data.pictures import Photo
from hdm_jax.diffusion.generation import generate
from hdm_jax.diffusion.losses import elbo_loss, simple_loss
from hdm_jax.diffusion.operator import (
    HeatOperator,
    K_from_gamma,
    apply_heat,
    heat_operator,
    random_operator,
)
from hdm_jax.diffusion.process import (
    HeatProcess,
    clean_estimate,
    diffuse,
    heat_process,
    reverse_step,
)
from hdm_jax.diffusion.samplers import Estimate, Sampler
from hdm_jax.diffusion.schedules import Level
from hdm_jax.diffusion.stencil import dense_heat
from hdm_jax.errors import InputError
from hdm_jax.evaluation.features import feature_network, load_inception
from hdm_jax.evaluation.metrics.frechet import Statistics, feature_statistics, frechet_distance
from hdm_jax.evaluation.metrics.manifolds import precision_recall
from hdm_jax.evaluation.metrics.spectra import power_spectrum
from hdm_jax.evaluation.metrics.subsets import inception_score, kernel_distance
from hdm_jax.evaluation.scores import Score
from hdm_jax.evaluation.scoring import evaluate
from hdm_jax.evaluation.studies import run_study
from hdm_jax.evaluation.watching import watch_frechet
from hdm_jax.model.assimilation import assimilate
from hdm_jax.model.editing import inpaint, reconstruct
from hdm_jax.model.forecasting import forecast
from hdm_jax.model.inversion import invert
from hdm_jax.model.likelihood import bits_per_dim
from hdm_jax.model.params import Params
from hdm_jax.model.response import plot_response
from hdm_jax.model.restoration import restore
from hdm_jax.model.sampling import sample, sample_batches
from hdm_jax.model.storage import export, load
from hdm_jax.model.trajectories import forward_trajectory, reverse_trajectory
from hdm_jax.pictures import field_grid, image_grid, image_strip, save_gif
from hdm_jax.training import train
from hdm_jax.training.adapting import with_heat, with_spectrum
from hdm_jax.training.finetuning import finetune_config
from hdm_jax.tuning import tune_cpu

__version__ = "0.4.0"

__all__ = [
    "Estimate",
    "HeatOperator",
    "HeatProcess",
    "InputError",
    "K_from_gamma",
    "Level",
    "Params",
    "Photo",
    "Sampler",
    "Score",
    "Statistics",
    "apply_heat",
    "assimilate",
    "bits_per_dim",
    "clean_estimate",
    "default_config",
    "dense_heat",
    "diffuse",
    "elbo_loss",
    "evaluate",
    "export",
    "feature_network",
    "feature_statistics",
    "field_grid",
    "finetune_config",
    "forecast",
    "forward_trajectory",
    "frechet_distance",
    "generate",
    "heat_operator",
    "heat_process",
    "image_grid",
    "image_strip",
    "inception_score",
    "inpaint",
    "invert",
    "kernel_distance",
    "load",
    "load_config",
    "load_inception",
    "open_dataset",
    "plot_response",
    "power_spectrum",
    "precision_recall",
    "random_operator",
    "read_image",
    "read_mask",
    "reconstruct",
    "restore",
    "reverse_step",
    "reverse_trajectory",
    "run_study",
    "sample",
    "sample_batches",
    "save_gif",
    "simple_loss",
    "train",
    "tune_cpu",
    "watch_frechet",
    "with_heat",
    "with_spectrum",
]
