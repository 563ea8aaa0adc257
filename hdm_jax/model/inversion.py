"""Finding the noise from which a model draws an image."""

from typing import Unpack

import jax

from hdm_jax.diffusion.inversion import invert_flow
from hdm_jax.model.batching import joined
from hdm_jax.model.drawing import Inputs, Scene, draw
from hdm_jax.model.images import (
    Images,
    given_for,
    input_images,
)
from hdm_jax.model.labels import Labels
from hdm_jax.model.options import KeywordOptions, Options, checked_options, refuse_options
from hdm_jax.model.params import Params

STEPS = 50


def invert(
    params: Params,
    images: Images,
    labels: Labels | None = None,
    steps: int | None = None,
    *,
    guidance: float | None = None,
    **options: Unpack[KeywordOptions],
) -> jax.Array:
    """Finds the unit noise that draws these images, by running the probability flow backwards.

    `sample(noise=...)` returns to them with a deterministic sampler, enough steps, and the same
    labels, guidance and emphasis.

    Args:
      params: A model, from `load` or `train`.
      images: `(batch, height, width, channels)` floats of the model's size, or image files.
      labels: As in the `Options`.
      steps: The number of steps, 50 by default.
      guidance: As in the `Options`.
      **options: Those of the `Options` that guide, `given`, `batch_size` and `progress`.

    Returns:
      Noise of the images' shape.

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("fashion_mnist"), jax.random.key(0)
      >>> invert(params, hdm_jax.sample(params, key, 1, steps=2), steps=2).shape
      (1, 28, 28, 1)
    """
    chosen, spec = checked_options(params, options, labels=labels, guidance=guidance), params.spec
    spec.refuse_cascade("invert")
    unused = ("sampler", "size", "tiles", "spacing", "eta", "variance", "temperature", "steer")
    refuse_options(chosen, unused, "inversion follows one fixed path")
    u0 = spec.units.encode(input_images(spec, images, spec.image_shape[:2]))
    steps = min(STEPS, params.process.num_steps) if steps is None else steps
    # The task has its own sampler and steps. Naming another spares a model without a spectrum.
    chosen |= Options(sampler="ddim", spacing="uniform", steps=steps)
    inputs = Inputs(u0, given=given_for(spec, chosen.get("given"), len(u0), u0.shape[1:3]))
    return joined(draw(_invert, params, jax.random.key(0), chosen, inputs, len(u0)))


def _invert(scene: Scene, inputs: Inputs) -> jax.Array:
    parts = (scene.gaussian, scene.denoiser, scene.keys)
    return invert_flow(*parts, inputs.images, scene.settings.steps, scene.correct)
