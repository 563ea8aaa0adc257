"""Files of a model on Hugging Face, through its client and that client's cache."""

import contextlib
import functools
import re
from collections.abc import Callable
from pathlib import Path

from hdm_jax.errors import InputError

# Gives the local copy of a model's file, or None if the model has no such file.
Files = Callable[[str], Path | None]


def could_be_hub_name(path: Path) -> bool:
    """OWNER/NAME, unless it looks more like a slip in a local path."""
    if not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", path.as_posix(), re.ASCII):
        return False
    return not (path.parent.exists() or path.parent.name == "runs" or path.suffix == ".npz")


def hub_files(name: str, first: str) -> Files:
    """All from one commit, the latest that has the file `first`."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    if not isinstance(try_to_load_from_cache(name, first), str):
        _check_exists(name, first)

    def download(file: str, snapshot: Path | None) -> Path | None:
        # The cache keeps each commit's files in a folder of its name.
        commit = snapshot.name if snapshot else None
        cached = try_to_load_from_cache(name, file, revision=commit)
        if commit and cached and not isinstance(cached, str):  # It is known to be missing.
            return None
        try:
            return Path(hf_hub_download(name, file, revision=commit))
        except Exception as error:  # Its HTTP client's errors share no base with its own.
            if snapshot and _is_not_found(error):
                _mark_missing(snapshot, file)
                return None
            cause = getattr(error, "strerror", None) or type(error).__name__
            raise InputError(
                f"{file} could not be fetched from Hugging Face ({cause}). Check the connection "
                "and the free space, and try again."
            ) from error

    found = download(first, None)
    return functools.partial(download, snapshot=found.parent if found else None)


def _is_not_found(error: BaseException) -> bool:
    """A mirror's 404 lacks the Hub's own headers, so the client takes it for a lost connection."""
    responses = (getattr(each, "response", None) for each in (error, error.__cause__))
    return any(getattr(response, "status_code", None) == 404 for response in responses)


def _mark_missing(snapshot: Path, file: str) -> None:
    """As the client does for the Hub itself, so that the model opens without a connection."""
    mark = snapshot.parents[1] / ".no_exist" / snapshot.name / file
    with contextlib.suppress(OSError):  # A shared cache may be read-only.
        mark.parent.mkdir(parents=True, exist_ok=True)
        mark.touch()


def _check_exists(name: str, file: str) -> None:
    """Asks once. Without a connection, a download would keep trying for half a minute."""
    from huggingface_hub import errors, get_hf_file_metadata, hf_hub_url

    try:
        get_hf_file_metadata(hf_hub_url(name, file))
    except errors.RemoteEntryNotFoundError:
        raise InputError(f"it has no {file}, so it is not a diffusers pipeline.") from None
    except errors.GatedRepoError:
        raise InputError("it is gated. Ask for access, and run `hf auth login`.") from None
    except Exception as error:
        is_absent = isinstance(error, errors.RepositoryNotFoundError | errors.HFValidationError)
        hub = (
            "Hugging Face has no public model of that name"
            if is_absent or _is_not_found(error)
            else f"Hugging Face could not be asked for it ({type(error).__name__})"
        )
        raise FileNotFoundError(
            f"There is no folder or file {name}, and {hub}. Check the path or the name."
        ) from None
