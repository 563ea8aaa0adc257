"""Data sets on the Hugging Face Hub. One split's files are fetched to Hugging Face's own cache."""

import re
from pathlib import Path
from typing import Any

from hdm_jax.data import splits
from hdm_jax.data.faults import unusable
from hdm_jax.data.request import Request
from hdm_jax.spelling import spell

PREFIX = "hf://datasets/"
REPOSITORY = r"(?P<repository>\w[\w.-]*/\w[\w.-]*)"
ADDRESS = re.compile(rf"{PREFIX}{REPOSITORY}(@(?P<revision>[^/]+))?(/(?P<folder>.*))?", re.ASCII)
# The Hub keeps a Parquet copy of most data sets that are in some other form.
CONVERTED = "refs/convert/parquet"
SHARD_SUFFIXES = (".parquet", ".tar")


def is_hub_name(source: str) -> bool:
    """A bare owner/name must not look like a path, so that few mistyped ones reach the network."""
    if source.startswith(PREFIX):
        return True
    is_file = re.search(r"\.[a-z][a-z0-9]{1,6}$", source) is not None
    is_name = re.fullmatch(REPOSITORY, source, re.ASCII) is not None
    return is_name and not is_file and not Path(source).parent.exists()


def fetch(source: str, request: Request) -> Path:
    """Returns a folder that has the requested split. Without the Hub, an earlier copy serves."""
    import huggingface_hub.errors

    address = ADDRESS.fullmatch(PREFIX + source.removeprefix(PREFIX))
    if not address:
        raise unusable(f"{source} must have the form {PREFIX}OWNER/NAME[@REVISION][/FOLDER].")
    folder = (address["folder"] or "").strip("/")
    revisions = [address["revision"]] if address["revision"] else [None, CONVERTED]
    where: dict[str, Any] = {"repo_id": address["repository"], "repo_type": "dataset"}
    failure: Exception | str = "it has no Parquet files or tar shards there"
    for revision in revisions:
        try:
            info = huggingface_hub.HfApi().dataset_info(
                where["repo_id"], revision=revision, timeout=10
            )
        except huggingface_hub.errors.RevisionNotFoundError as error:
            failure = failure if revision == CONVERTED else error
            continue
        except Exception as error:  # Each HTTP client that it has used has its own exceptions.
            failure = error
            break
        names = [file.rfilename for file in info.siblings or ()]
        if shards := _shards(names, folder, source, request):
            try:
                for name in shards:
                    path = huggingface_hub.hf_hub_download(
                        **where, filename=name, revision=revision
                    )
            except Exception as error:
                raise unusable(f"{source} could not be fetched ({_reason(error)}).") from error
            return Path(path).parents[name.count("/")] / folder
    if cached := _earlier_copy(where, revisions, folder):
        return cached
    local = "" if source.startswith(PREFIX) else f"{Path(source).absolute()} does not exist, and "
    raise FileNotFoundError(
        f"{spell('data.source')}: {local}the Hugging Face Hub cannot give {source} "
        f"({_reason(failure)}). Check the name and the network. For a private or gated data set, "
        "run `hf auth login` first."
    )


def _shards(names: list[str], folder: str, source: str, request: Request) -> list[str]:
    prefix = f"{folder}/" if folder else ""
    inside = [name.removeprefix(prefix) for name in names if name.startswith(prefix)]
    for suffix in SHARD_SUFFIXES:
        if shards := [name for name in inside if name.endswith(suffix)]:
            origin = PREFIX + source.removeprefix(PREFIX)
            return [prefix + name for name in splits.select_shards(shards, origin, request)]
    return []


def _earlier_copy(where: dict[str, Any], revisions: list[Any], folder: str) -> Path | None:
    import huggingface_hub

    for revision in revisions:
        try:
            root = huggingface_hub.snapshot_download(
                **where, revision=revision, local_files_only=True
            )
        except (OSError, ValueError):
            continue
        if Path(root, folder).is_dir():
            return Path(root, folder)
    return None


def _reason(error: Exception | str) -> str:
    return " ".join(str(error).split())[:200].rstrip(".")
