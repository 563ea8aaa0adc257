"""Scores of forecasts by lead time, beside three baselines, and their plot."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hdm_jax.data import Dataset
from hdm_jax.data.fields import History, channel_names
from hdm_jax.errors import check_integer
from hdm_jax.evaluation.metrics import paired
from hdm_jax.evaluation.scores import Score, named
from hdm_jax.evaluation.text import PLAIN, visible
from hdm_jax.files import replacing
from hdm_jax.model.forecasting import MAX_MEMBERS, MEMBERS, Hindcast, hindcasts, history_of
from hdm_jax.model.params import Params
from hdm_jax.pictures import MAX_PANELS
from hdm_jax.progress import progress_bar

STARTS, LEADS = 16, 24
# The plot shows every lead, and the scores these and the last.
LISTED_LEADS = (1, 2, 4, 6, 12)
MEASURES = ("CRPS", "RMSE", "Spread over error")
FORECASTERS = ("", "linear part", "persistence", "climatology")
_TIME_UNITS = {"d": 86_400, "h": 3600, "min": 60, "s": 1}


def score_forecasts(
    params: Params,
    held_out: Dataset,
    key: jax.Array,
    num: int = STARTS,
    members: int = MEMBERS,
    plot: Path | None = None,
    progress: bool | None = None,
    training: Dataset | None = None,
    **options: Any,
) -> list[Score]:
    """Scores forecasts from `num` starts in `held_out`.

    Climatology is an ensemble of the `training` fields, by default the rest of the source.
    """
    check_integer("num", num, 1)
    check_integer("members", members, 2, MAX_MEMBERS)
    cases = hindcasts(params, held_out, num, LEADS)
    training = training or held_out.source.dataset(held_out.shape)
    sums: Any = 0
    with progress_bar(bool(progress), total=len(cases), desc="Forecasts", unit="start") as bar:
        for case in cases:
            ensembles = _ensembles(params, case, key, members, training, options)
            sums += np.array(list(map(_sums, case.truth(), ensembles)))
            bar.update()
    cells, crps, error, spread = np.moveaxis(sums, 2, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Each is (leads, forecasters, channels).
        found = np.array([crps / cells, np.sqrt(error / cells), np.sqrt(spread / error)])

    channels = channel_names(params.spec.units.metadata, held_out.shape[2])
    channels = list(map(visible, channels))
    leads, unit = _lead_times(history_of(params), len(cells))
    if plot:
        with replacing(plot) as file:
            _figure(found, leads, unit, channels).savefig(file, format="png", dpi=120)
    by_name = found.transpose(0, 3, 1, 2)
    return [
        Score(
            named(f"{MEASURES[m]} at {leads[lead]:g}{unit}", channels[c], FORECASTERS[f]),
            float(value),
            None,
            len(cases),
        )
        for (m, c, lead, f), value in np.ndenumerate(by_name)
        if lead + 1 in (*LISTED_LEADS, len(leads)) and np.isfinite(value)
    ]


def _ensembles(
    params: Params, case: Hindcast, key: jax.Array, members: int, training: Dataset, options: Any
) -> Iterator[Sequence[np.ndarray]]:
    """Yields the members of each of the `FORECASTERS`, lead by lead."""
    # With no emphasis only the regression on the given fields is left, which one step solves.
    # The model's temperature was calibrated for the network, and would handicap it.
    linear = {"sampler": "spectral", "spacing": "spectral", "steps": 1}
    picks = np.random.default_rng(case.records[0]).integers(len(training), size=members)
    return zip(
        case.drawn(params, key, members, **options),
        case.drawn(params, key, members, emphasis=0, temperature=1.0, **linear),
        itertools.repeat(case.before[None, ..., -training.shape[2] :]),
        itertools.repeat(np.stack([training.decoded(index).image for index in picks])),
    )


def _sums(truth: np.ndarray, ensembles: Sequence[np.ndarray]) -> np.ndarray:
    """Counts the cells that are known, and sums the three measures over them, for each ensemble."""
    sums = []
    for members in ensembles:
        field = np.where(np.isnan(members).any(axis=0), np.nan, truth)[None]
        pair, cells = (members[:, None], field), (~np.isnan(field)).sum(axis=(0, 1, 2))
        spread = paired.squared_spread(*pair) if len(members) > 1 else np.nan * cells
        means = [paired.crps(*pair), paired.squared_error(*pair), spread]
        sums.append([cells, *(cells * mean for mean in means)])
    return np.array(sums)


def _lead_times(history: History, count: int) -> tuple[np.ndarray, str]:
    """Returns the leads, in the longest unit that the step is a whole number of."""
    leads = history.interval * np.arange(1, count + 1)
    if not history.is_dated:
        return leads, ""
    unit = next((u for u, seconds in _TIME_UNITS.items() if history.interval % seconds == 0), "s")
    return leads / _TIME_UNITS[unit], f" {unit}"


def _figure(found: np.ndarray, leads: np.ndarray, unit: str, channels: Sequence[str]) -> Any:
    from matplotlib.figure import Figure

    shown = np.linspace(0, len(channels) - 1, min(len(channels), MAX_PANELS)).round().astype(int)
    figure = Figure(figsize=(10, 0.4 + 2.8 * len(shown)), layout="constrained")
    rows = figure.subplots(len(shown), len(MEASURES), squeeze=False)
    for channel, row in zip(shown, rows, strict=True):
        for axes, measure, values in zip(row, MEASURES, found[..., channel], strict=True):
            axes.plot(leads, values, ".-", label=[name or "model" for name in FORECASTERS])
            axes.set(xlabel=f"Lead ({unit.strip()})" if unit else "Lead", ylim=(0, None))
            axes.set_ylabel(f"{measure} of {channels[channel]}", **PLAIN)
        row[-1].axhline(1, color="black", linewidth=0.5)
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
