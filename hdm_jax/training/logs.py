"""What a run leaves in its work folder for people to read."""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import FrozenConfigDict
from PIL import Image

from hdm_jax.files import replacing
from hdm_jax.pictures import save_png
from hdm_jax.training.plots import loss_figure

CONFIG = "config.json"
METRICS = "metrics.jsonl"
EVENTS = "tensorboard"
LOSS_PLOT = "loss.png"
GRIDS = "samples"
LATEST_GRID = "samples.png"


def grid_path(workdir: Path, step: int) -> Path:
    return workdir / GRIDS / f"step_{step:07d}.png"


class RunLog:
    """The log of a run that continues from `step`. Entries past it are dropped, to be made anew."""

    def __init__(self, workdir: Path, config: FrozenConfigDict, step: int) -> None:
        from tensorboardX import SummaryWriter

        self._workdir = workdir
        self._rows = [row for row in _read_rows(workdir / METRICS) if row["step"] <= step]
        with replacing(workdir / METRICS) as file:
            file.writelines(_line(row) for row in self._rows)
        with replacing(workdir / CONFIG) as file:
            file.write(json.dumps(config.to_dict(), indent=2).encode() + b"\n")
        # Event files are named by the second, so a quick restart could overwrite the last one.
        self._events = SummaryWriter(
            str(workdir / EVENTS), purge_step=step + 1, filename_suffix=f".{time.time_ns()}"
        )

    def scalars(self, step: int, values: dict[str, float]) -> None:
        self._rows.append({"step": step, **values})
        with (self._workdir / METRICS).open("ab") as file:
            file.write(_line(self._rows[-1]))
        for name, value in values.items():
            self._events.add_scalar(name, value, step)
        self._events.flush()

    def grid(self, step: int, picture: Image.Image) -> None:
        save_png(picture, self._workdir / LATEST_GRID)
        save_png(picture, grid_path(self._workdir, step))
        pixels = np.asarray(picture.convert("RGB"))
        self._events.add_image("samples", pixels, step, dataformats="HWC")

    def plot_loss(self) -> None:
        figure = loss_figure(self._rows)
        with replacing(self._workdir / LOSS_PLOT) as file:
            figure.savefig(file, format="png", dpi=120)

    def close(self) -> None:
        self._events.close()


def _line(row: dict[str, Any]) -> bytes:
    return json.dumps(row).encode() + b"\n"


def _read_rows(path: Path) -> list[dict[str, Any]]:
    rows = []
    for line in path.read_bytes().splitlines() if path.exists() else []:
        try:
            rows.append(json.loads(line))
        except ValueError:  # A kill or a full disk can cut a line short.
            continue
    return rows
