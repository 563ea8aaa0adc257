"""Networks that turn images into features, in plain JAX."""

from hdm_jax.errors import InputError
from hdm_jax.evaluation.features.dinov2 import load_dinov2
from hdm_jax.evaluation.features.inception import load_inception
from hdm_jax.evaluation.features.network import FeatureNetwork

__all__ = ["FeatureNetwork", "feature_network", "load_dinov2", "load_inception"]


def feature_network(name: str | FeatureNetwork) -> FeatureNetwork:
    """Opens "inception", "dinov2", or a DINOv2 model by its Hugging Face name or its folder."""
    if isinstance(name, FeatureNetwork):
        return name
    if not isinstance(name, str):
        raise InputError(f"features must be a name, such as 'inception'; got {name!r}.")
    if name == "inception":
        return load_inception()
    return load_dinov2() if name == "dinov2" else load_dinov2(name)
