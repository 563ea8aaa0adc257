"""What the network predicts: how its output becomes ê, and the loss that suits that output."""

from collections.abc import Callable
from typing import Any

from hdm_jax.diffusion.preconditioning.image import ImagePrediction
from hdm_jax.diffusion.preconditioning.interface import Network, Preconditioning
from hdm_jax.diffusion.preconditioning.noise import NoisePrediction
from hdm_jax.diffusion.preconditioning.velocity import VelocityPrediction
from hdm_jax.diffusion.preconditioning.wiener import Wiener, edm

__all__ = ["MEASURED", "PRECONDITIONINGS", "Network", "Preconditioning"]

# Each is made from the images' shape, their measured spectrum if there is one, and κ.
PRECONDITIONINGS: dict[str, Callable[[tuple[int, ...], Any, float], Preconditioning]] = {
    "noise": lambda *_: NoisePrediction(),
    "velocity": lambda *_: VelocityPrediction(),
    "image": lambda *_: ImagePrediction(),
    "edm": lambda shape, *_: edm(shape),
    "wiener": lambda _, spectrum, kappa: Wiener(spectrum, kappa),
}
# Those that need the spectrum.
MEASURED = ("wiener",)
