"""Progress bars, on the first host only."""

import sys
from typing import Any

from tqdm import tqdm

from hdm_jax.devices import is_first_host


def progress_bar(show: bool = True, **options: Any) -> tqdm:
    # A log file keeps every redraw, so it gets few.
    is_live = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        disable=not (show and is_first_host()),
        mininterval=0.5 if is_live else 10,
        dynamic_ncols=True,
        **options,
    )
