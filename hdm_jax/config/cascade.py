"""`model.doublings` and the `doubler` section, and the configs of a cascade's two stages."""

import math
from typing import Any

from ml_collections import ConfigDict

from hdm_jax.config.degradation import degrades
from hdm_jax.config.images import CROP
from hdm_jax.config.networks import MODEL_DEFAULTS
from hdm_jax.config.parts import CUSTOM
from hdm_jax.errors import InputError, check_integer, check_number, spell

MAX_DOUBLINGS = 6

DOUBLER_DEFAULTS: dict[str, Any] = {
    "channels": 48,
    "multipliers": (1, 1),
    "blocks": 1,
    "patch": 2,
    "crop": 32,
    "given_noise": 0.04,
    "noise_mean": -1.7,
    "steps": (6, 4, 3),
    "emphasis": 1.0,
    "temperature": 0.9,
}
# These say how the doubler samples. The others shape it, and are fixed once it has been trained.
DOUBLER_SAMPLING = ("doubler.steps", "doubler.emphasis", "doubler.temperature")


def first_size(size: tuple[int, ...], doublings: int) -> tuple[int, int]:
    """Returns the first stage's size. Doubled, it may overshoot `size`, and is then cut to it."""
    return math.ceil(size[0] / 2**doublings), math.ceil(size[1] / 2**doublings)


def first_stage_fields(config: ConfigDict, size: tuple[int, ...]) -> dict[str, Any]:
    """Returns the changes that make a cascade's config that of its first stage."""
    return {"data.image_size": first_size(size, config.model.doublings), "model.doublings": 0}


def doubler_fields(config: ConfigDict, size: tuple[int, ...]) -> dict[str, Any]:
    """Returns the changes that make it the doubler's, an ordinary model of crops."""
    doubler, small = config.doubler, first_size(size, config.model.doublings)
    network = MODEL_DEFAULTS | {name: doubler[name] for name in MODEL_DEFAULTS if name in doubler}
    network |= {"attention_levels": (), "groups": math.gcd(doubler.channels, 8), "dropout": 0.0}
    network |= {"conditional": True, "dtype": config.model.dtype, "remat": config.model.remat}
    sections = {
        "model": network,
        "data": {"image_size": tuple(min(doubler.crop, 2 * side) for side in small), "fit": CROP},
        # Little is left to draw beside the given image, so the steps must be fine at low noise.
        "diffusion": {
            "schedule": "scaled_linear",
            "beta_start": 1e-6,
            "preconditioning": "wiener",
            "kappa": 1.0,
            "power_floor": 1e-5,
        },
        "train": {
            "noise_levels": "lognormal",
            "noise_mean": doubler.noise_mean,
            "crop": 1.0,
            "label_dropout": 0.0,
        },
        "sample": {
            "sampler": "spectral",
            "steps": None,
            "spacing": None,
            "emphasis": doubler.emphasis,
            "temperature": doubler.temperature,
        },
    }
    return {
        f"{s}.{name}": value for s, fields in sections.items() for name, value in fields.items()
    }


def is_periodic(heat: ConfigDict) -> bool:
    return "periodic" in str(heat.boundary)


def cascade_obstacle(config: ConfigDict) -> str | None:
    """Names the setting that rules a cascade out, if one does."""
    obstacles = {
        "data.standardise": config.data.standardise,
        "data.given": config.data.given is not None,
        "data.fit": config.data.fit == CROP,
        "degrade": degrades(config.degrade),
        "heat.random_basis": config.heat.random_basis,
        "heat.boundary": is_periodic(config.heat),
        "network": config.model.network == CUSTOM,
        "preconditioning": config.diffusion.preconditioning == CUSTOM,
    }
    return next(filter(obstacles.get, obstacles), None)


def refuse_cascade_with(setting: str) -> InputError:
    return InputError(
        f"A cascade draws whole pictures from noise alone with the shipped parts, so it does not "
        f"go with {spell(setting)}. Set {spell('model.doublings', 0)}."
    )


def check_cascade(config: ConfigDict, size: tuple[int, ...]) -> None:
    check_integer("model.doublings", config.model.doublings, 0, MAX_DOUBLINGS)
    if not config.model.doublings:
        return
    if obstacle := cascade_obstacle(config):
        raise refuse_cascade_with(obstacle)
    if min(first_size(size, config.model.doublings)) < 2:
        raise InputError(
            f"Pictures of {size[0]} by {size[1]} cannot be halved {config.model.doublings} times. "
            f"Lower {spell('model.doublings')}."
        )
    doubler = config.doubler
    for name, least in {"channels": 4, "blocks": 1, "patch": 1, "crop": 4}.items():
        check_integer(f"doubler.{name}", doubler[name], least)
    if doubler.crop % 2:
        raise InputError(f"{spell('doubler.crop')} must be even; got {doubler.crop}.")
    for name in ("multipliers", "steps"):
        values = doubler[name] if isinstance(doubler[name], tuple) and doubler[name] else [None]
        for value in values:
            check_integer(f"Each of {spell(f'doubler.{name}')}", value, 1)
    check_number("doubler.given_noise", doubler.given_noise, 0, 1)
    check_number("doubler.noise_mean", doubler.noise_mean, -10, 10)
    for name in ("emphasis", "temperature"):
        check_number(f"doubler.{name}", doubler[name], 0)
