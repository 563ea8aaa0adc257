"""The options that every function which draws or edits images takes."""

from collections.abc import Mapping
from typing import Any, TypedDict

from hdm_jax.diffusion.guidance import Interval
from hdm_jax.diffusion.samplers import Sampler
from hdm_jax.diffusion.steering import Cost
from hdm_jax.errors import InputError, spell, suggestion
from hdm_jax.model.images import Size
from hdm_jax.model.labels import Labels
from hdm_jax.model.params import Params, check_params


class KeywordOptions(TypedDict, total=False):
    """The options that are always passed by name. None stands for the default.

    Attributes:
      given: The given images, if the model was trained with them: one for all images or one for
        each, as an array or as files. Continuous labels are `(batch, values)`.
      size: Of the result: a side, (height, width), or "own" for that of the files. An edit keeps
        its files' own size by default, and new images have the model's.
      tiles: Whether a model of whole objects may draw another `size`, as a patchwork of them.
      spacing: Where the steps fall: "uniform", "quadratic", "logsnr", "tapered" or "spectral". The
        default is chosen as for `steps`.
      eta: The share of fresh noise in "ddim", from 0, the default, to 1.
      variance: Of the "ddpm" sampler: "posterior" for β̃ₙ, or "beta" for βₙ. The default is the
        model's.
      clip: Whether to clip each estimate of the clean image to the range of pixels. The default is
        the model's. Fields are never clipped.
      guidance_interval: The lowest and highest noise level σ = √((1−ᾱ)/ᾱ) to guide, such as
        (0.3, 5). `(0, math.inf)` is every level. The default is the model's, or every level with a
        `guide`.
      guide: A weaker model with the same image shape and process, such as an earlier checkpoint.
        Guidance then moves away from its prediction, and needs no labels.
      emphasis: A scale from 0. Above 1, each prediction is also moved away from the Wiener
        filter's, which costs no network call. The default is the model's.
      temperature: A scale from 0 for all the noise that is drawn. The default is the model's,
        or 1 with `noise`.
      steer: A JAX function that takes a batch of images in your units and returns a cost for each,
        as a negative log-likelihood. Its gradient guides every step.
      batch_size: Images in flight, over all devices. The default suits the image size.
      progress: Whether to show a bar. By default there is one if there are several batches.
    """

    given: Any
    size: Size | None
    tiles: bool | None
    spacing: str | None
    eta: float | None
    variance: str | None
    clip: bool | None
    guidance_interval: Interval | None
    guide: Params | None
    emphasis: float | None
    temperature: float | None
    steer: Cost | None
    batch_size: int | None
    progress: bool | None


class Options(KeywordOptions, total=False):
    """Every option: the `KeywordOptions`, and four that `sample` also takes by position.

    Attributes:
      sampler: "spectral", "unipc", "dpm++", "dpm++sde", "ddim", "ddpm", or a `Sampler` of your own.
        The default is the model's `config.sample.sampler`.
      steps: The number of steps, from 1 to N. Each calls the network once, or twice if it is
        guided. The default is the model's for its own sampler, and otherwise the sampler's.
      labels: One class for all images or one for each, as indices or names. Without any, an edit
        assumes no class.
      guidance: A scale from 0. 1 is unguided, and more follows the label more closely, or moves
        further from `guide`. The default is the model's, or 2 with a `guide`.
    """

    sampler: str | Sampler | None
    steps: int | None
    labels: Labels | None
    guidance: float | None


OPTIONS = tuple(Options.__annotations__)


def checked_options(params: object, options: Mapping[str, Any], **more: Any) -> Options:
    """Checks a call's model and the names of its options. Returns those that are not None."""
    check_params(params)
    for name in options:
        if name not in OPTIONS:
            raise InputError(
                f"There is no option {name!r}.{suggestion(name, OPTIONS)} The options are "
                f"{', '.join(OPTIONS)}."
            )
    chosen: Any = {name: value for name, value in {**options, **more}.items() if value is not None}
    return chosen


def refuse_options(options: Mapping[str, Any], names: tuple[str, ...], why: str) -> None:
    """Refuses those of `names` that were given, since they would have no effect."""
    if unused := [spell(name) for name in names if options.get(name) is not None]:
        raise InputError(f"Leave out {' and '.join(unused)}: {why}.")
