"""A study's plot and example images."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hdm_jax.evaluation.studies.grids import Study
from hdm_jax.evaluation.studies.measuring import Measurement
from hdm_jax.evaluation.studies.results import REAL, Result, metrics_of, over_seeds
from hdm_jax.pictures import image_grid

if TYPE_CHECKING:
    from matplotlib.container import Container
    from matplotlib.figure import Figure

_GAP_INCHES = 0.05


def scores(study: Study, results: list[Result], real: Measurement) -> "Figure":
    from matplotlib.figure import Figure

    metrics = metrics_of(results)
    figure = Figure(figsize=(1 + 3.4 * len(metrics), 3.6), layout="constrained")
    panels = figure.subplots(1, len(metrics), squeeze=False)[0]
    for axes, metric in zip(panels, metrics, strict=True):
        for series in dict.fromkeys(cell.series for cell in study.cells):
            points = [
                (cell.x, *summary)
                for cell in study.cells
                if cell.series == series and (summary := over_seeds(results, cell, metric))
            ]
            if points:
                x, means, deviations = zip(*points, strict=True)
                style = "o" if isinstance(x[0], str) else "o-"
                axes.errorbar(
                    x, means, np.nan_to_num(deviations), fmt=style, capsize=3, label=series
                )
        _set_side_by_side(figure, axes.containers)
        for score in real.scores:
            if score.metric == metric:
                axes.axhline(score.value, color="grey", linestyle=":", label=REAL)
        axes.set(xlabel=study.x_label, ylabel=metric)
        if _spans_decades([cell.x for cell in study.cells]):
            axes.set_xscale("log")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def _spans_decades(places: list[float | str]) -> bool:
    numbers = [x for x in places if not isinstance(x, str)]
    return numbers == places and 0 < 20 * min(numbers) <= max(numbers)


def _set_side_by_side(figure: "Figure", series: Sequence["Container"]) -> None:
    """Series that score alike would hide each other's error bars."""
    from matplotlib.transforms import ScaledTranslation

    for index, artists in enumerate(series):
        inches = (index - (len(series) - 1) / 2) * _GAP_INCHES
        shift = ScaledTranslation(inches, 0, figure.dpi_scale_trans)
        for artist in artists.get_children():
            artist.set_transform(artist.get_transform() + shift)


def examples(study: Study, results: list[Result], real: Measurement) -> "Figure":
    """A row for each cell at the first seed, from the same noise or the same originals."""
    from matplotlib.figure import Figure

    rows = [(REAL, real)]
    rows += [(f"{r.cell.series}, {r.cell.x}", r.found) for r in results[: len(study.cells)]]
    figure = Figure(figsize=(8, 0.65 * len(rows) + 0.2), layout="constrained")
    for axes, (label, found) in zip(figure.subplots(len(rows)), rows, strict=True):
        axes.imshow(image_grid(found.examples, len(found.examples)).convert("RGB"))
        axes.set_ylabel(label, rotation=0, ha="right", va="center")
        axes.set(xticks=[], yticks=[])
    return figure
