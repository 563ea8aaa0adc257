"""A pipeline's files: where they are, and reading and writing them."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import safetensors.numpy
from ml_collections import FrozenConfigDict

from hdm_jax.checkpoints.description import Description
from hdm_jax.checkpoints.diffusers import settings
from hdm_jax.checkpoints.diffusers.hub import Files, could_be_hub_name, hub_files
from hdm_jax.checkpoints.diffusers.weights import Tensors, from_tensors, to_tensors
from hdm_jax.errors import InputError
from hdm_jax.files import replacing
from hdm_jax.torch_files import read_state_dict

INDEX, UNET, SCHEDULER = "model_index.json", "config.json", "scheduler_config.json"
# In order of preference.
WEIGHTS = [
    f"diffusion_pytorch_model{variant}.{kind}"
    for variant in ("", ".fp16")
    for kind in ("safetensors", "bin")
]
# The release that the written files were checked against. diffusers needs one to be named.
VERSION = {"_diffusers_version": "0.43.0"}


@dataclasses.dataclass(frozen=True)
class Pipeline:
    """Its settings have been read and accepted. Its weights are fetched only when asked for."""

    source: Path
    description: Description
    files: Files
    unet_folder: str
    cosines_first: bool

    def read_weights(self, shapes: Any) -> Any:
        levels = len(self.description.config["model"]["multipliers"])
        with _opening(self.source):
            path = _first(self.files, [self.unet_folder + name for name in WEIGHTS])
            return from_tensors(_read_tensors(path), shapes, levels, self.cosines_first)


def find_pipeline(source: Path) -> Pipeline | None:
    """The pipeline in a folder or on Hugging Face, or None if `source` does not stand for one."""
    with _opening(source):
        if could_be_hub_name(source):
            files = hub_files(source.as_posix(), INDEX)
        elif any((source / name).is_file() for name in (INDEX, f"unet/{UNET}", *WEIGHTS)):
            files = lambda name: source / name if (source / name).is_file() else None  # noqa: E731
        else:
            return None
        settings.check_index(_read_json(files, [INDEX]))
        # The earliest pipelines keep every file at the top.
        folder = "" if files(UNET) and not files(f"unet/{UNET}") else "unet/"
        unet = _read_json(files, [folder + UNET])
        config = settings.our_config(unet, _read_json(files, [f"scheduler/{SCHEDULER}", SCHEDULER]))
    description = Description(config.to_dict(), class_names=())
    return Pipeline(source, description, files, folder, settings.has_cosines_first(unet))


def write_pipeline(folder: Path, config: FrozenConfigDict, weights: Any) -> None:
    """A `DDPMPipeline`. Its index, without which nothing opens it, is written last."""
    unet, scheduler = settings.their_settings(config)
    tensors = to_tensors(weights, len(config.model.multipliers))
    with replacing(folder / "unet" / WEIGHTS[0]) as file:
        file.write(safetensors.numpy.save(tensors, {"format": "pt"}))
        (folder / INDEX).unlink(missing_ok=True)
    index = {
        "_class_name": "DDPMPipeline",
        "unet": ["diffusers", unet["_class_name"]],
        "scheduler": ["diffusers", scheduler["_class_name"]],
    }
    for name, record in {
        f"unet/{UNET}": unet,
        f"scheduler/{SCHEDULER}": scheduler,
        INDEX: index,
    }.items():
        with replacing(folder / name) as file:
            file.write(json.dumps(record | VERSION, indent=2, sort_keys=True).encode() + b"\n")


@contextlib.contextmanager
def _opening(source: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot open the diffusers model {source}: {error}") from error


def _first(files: Files, names: Sequence[str]) -> Path:
    if path := next(filter(None, map(files, names)), None):
        return path
    raise InputError(
        f"it has no {names[0]}. Give the whole folder that a pipeline's save_pretrained wrote."
    )


def _read_json(files: Files, names: Sequence[str]) -> dict[str, Any]:
    path = _first(files, names)
    with contextlib.suppress(ValueError):
        if isinstance(record := json.loads(path.read_bytes()), dict):
            return record
    raise InputError(f"{path} is damaged: it does not hold settings as JSON. Get it again.")


def _read_tensors(path: Path) -> Tensors:
    with path.open("rb") as file:
        if file.read(64).startswith(b"version https://git-lfs"):
            raise InputError(f"{path} only points to the weights. Run `git lfs pull` beside it.")
    if path.suffix == ".bin":
        return read_state_dict(path)
    try:
        return safetensors.numpy.load_file(path)
    except (safetensors.SafetensorError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is damaged, or holds an unknown type of number ({error}). Get it again."
        ) from None
