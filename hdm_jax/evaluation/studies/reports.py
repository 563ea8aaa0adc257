"""A study's tables, plot and example images."""

import csv
import dataclasses
import io
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hdm_jax.evaluation.scores import Score, count_warning
from hdm_jax.evaluation.studies.grids import Cell, Study
from hdm_jax.evaluation.studies.measuring import Measurement
from hdm_jax.files import replacing
from hdm_jax.pictures import image_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REAL = "Real images"


class Result(NamedTuple):
    cell: Cell
    seed: int
    found: Measurement


def write(
    folder: Path, study: Study, results: list[Result], real: Measurement, steps: int, split: str
) -> None:
    tables = {
        "table.csv": _csv(study, results, real),
        "table.md": _markdown(study, results, real, steps, split),
    }
    for name, text in tables.items():
        with replacing(folder / name) as file:
            file.write(text.encode("utf-8-sig" if name.endswith(".csv") else "utf-8"))
    for name, figure in [
        ("plot", _plot(study, results, real)),
        ("images", _examples(study, results, real)),
    ]:
        with replacing(folder / f"{name}.png") as file:
            figure.savefig(file, format="png", dpi=120, bbox_inches="tight")


def _over_seeds(results: list[Result], cell: Cell, metric: str) -> tuple[float, float] | None:
    """The mean, and the standard deviation between seeds, which is NaN for one seed."""
    scores = (s for result in results if result.cell == cell for s in result.found.scores)
    values = [score.value for score in scores if score.metric == metric]
    if not values:
        return None
    return float(np.mean(values)), float(np.std(values, ddof=1)) if len(values) > 1 else np.nan


def _metrics(results: list[Result]) -> list[str]:
    return list(dict.fromkeys(s.metric for result in results for s in result.found.scores))


def _csv(study: Study, results: list[Result], real: Measurement) -> str:
    fields = [field.name for field in dataclasses.fields(Score)]
    rows: list[list[object]] = [["series", study.x_label, "seed", *fields]]
    labelled = [((r.cell.series, r.cell.x, r.seed), r.found) for r in results]
    for labels, found in [*labelled, ((REAL, "", ""), real)]:
        rows += [[*labels, *dataclasses.astuple(score)] for score in found.scores]
    text = io.StringIO()
    csv.writer(text).writerows([_as_text(value) for value in row] for row in rows)
    return text.getvalue()


def _as_text(value: object) -> object:
    """A spreadsheet would run a label that starts like a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def _markdown(
    study: Study, results: list[Result], real: Measurement, steps: int, split: str
) -> str:
    def entry(summary: tuple[float, float] | None) -> str:
        if summary is None:
            return ""
        return f"{summary[0]:.4g}" + (
            "" if np.isnan(summary[1]) else f" ± {_two_digits(summary[1])}"
        )

    metrics, first = _metrics(results), results[0].found.scores[0]
    rows = [["", study.x_label, *metrics], ["---"] * (2 + len(metrics))]
    for cell in study.cells:
        rows.append(
            [cell.series, str(cell.x), *(entry(_over_seeds(results, cell, m)) for m in metrics)]
        )
    if floor := {score.metric: f"{score.value:.4g}" for score in real.scores}:
        rows.append([REAL, "", *(floor.get(metric, "") for metric in metrics)])
    seeds = len({result.seed for result in results})
    notes = [
        f"Mean ± standard deviation over {seeds} seeds." if seeds > 1 else "One seed.",
        f"Each model trained for {steps:,} steps, and is scored on {first.count:,} images.",
    ]
    if first.features:
        notes.append(
            f"Features are {first.features}'s. The reference is {first.reference_count:,} images, "
            f"and the real row scores {real.scores[0].count:,} training images against it."
        )
    if split == "train":
        notes.append("The reference is itself drawn from the training images, so the sets overlap.")
    notes.append(count_warning([first]) or "")
    lines = ["| " + " | ".join(map(_escaped, row)) + " |" for row in rows]
    return "\n".join([*lines, "", _escaped(" ".join(notes).strip()), ""])


def _two_digits(value: float) -> str:
    return np.format_float_positional(value, 2, fractional=False, trim="-")


def _escaped(text: str) -> str:
    return "".join(f"\\{c}" if c in "\\|<[*`" else c for c in " ".join(text.splitlines()))


def _plot(study: Study, results: list[Result], real: Measurement) -> "Figure":
    from matplotlib.figure import Figure

    metrics = _metrics(results)
    figure = Figure(figsize=(1 + 3.4 * len(metrics), 3.6), layout="constrained")
    panels = figure.subplots(1, len(metrics), squeeze=False)[0]
    for axes, metric in zip(panels, metrics, strict=True):
        for series in dict.fromkeys(cell.series for cell in study.cells):
            points = [
                (cell.x, *summary)
                for cell in study.cells
                if cell.series == series and (summary := _over_seeds(results, cell, metric))
            ]
            if points:
                x, means, deviations = zip(*points, strict=True)
                style = "o" if isinstance(x[0], str) else "o-"
                axes.errorbar(
                    x, means, np.nan_to_num(deviations), fmt=style, capsize=3, label=series
                )
        for score in real.scores:
            if score.metric == metric:
                axes.axhline(score.value, color="grey", linestyle=":", label=REAL)
        axes.set(xlabel=study.x_label, ylabel=metric)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def _examples(study: Study, results: list[Result], real: Measurement) -> "Figure":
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
