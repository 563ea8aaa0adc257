"""GRIB, through cfgrib, whose defaults would skip variables and damaged messages."""

from __future__ import annotations

import logging
import tempfile
from pathlib import Path
from typing import Any

from hdm_jax.data.fields.libraries import xr
from hdm_jax.errors import InputError, spell


def open_grib(path: Path, **decoding: Any) -> list[xr.Dataset]:
    """Opens each group of variables that share their levels, at the times when they are valid."""
    import cfgrib
    from eccodes import CodesInternalError

    # It logs a traceback before each error that it raises.
    log = logging.getLogger("cfgrib.messages")
    log.addFilter(silence := lambda record: False)
    try:
        with tempfile.TemporaryDirectory() as folder:
            options = {
                "errors": "raise",
                # The index is a pickle, so one that lies beside the file must never be read.
                "indexpath": str(Path(folder, "{short_hash}.idx")),
                "time_dims": ["valid_time"],
                # This fails if two forecasts share a valid time, where one would be dropped.
                "extra_coords": {"time": "valid_time"},
            }
            datasets = cfgrib.open_datasets(str(path), options, cache=False, **decoding)
    except (EOFError, CodesInternalError) as error:
        raise ValueError(error) from error
    except ValueError as error:
        if "cannot be indexed by dimension" not in str(error):
            raise
        raise InputError(
            f"{path} holds several forecasts for the same time. Split them with ecCodes, as in "
            "grib_copy FILE 'runs/[dataDate]_[dataTime].grib', and then give one, or their folder "
            f"with {spell('data.match', 'place')}."
        ) from None
    finally:
        log.removeFilter(silence)
    return [dataset.drop_vars("time") for dataset in datasets]
