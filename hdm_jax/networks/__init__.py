"""The U-Net and its layers. Nothing here knows of heat."""

from hdm_jax.networks.unet import UNet

__all__ = ["UNet"]
