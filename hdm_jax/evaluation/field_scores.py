"""Scores that need no feature network, for each channel in its own units, and their plot."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdm_jax.data import fields
from hdm_jax.evaluation.metrics import paired
from hdm_jax.evaluation.metrics.spectra import histogram_distance, power_spectrum, spectrum_distance
from hdm_jax.evaluation.scores import Score, named
from hdm_jax.evaluation.text import PLAIN, visible
from hdm_jax.files import replacing
from hdm_jax.pictures import MAX_PANELS

HISTOGRAM_VALUES = 2**21  # of each channel
BINS = 60
REFERENCE = "reference"

# Sets of `(count, height, width, channels)` images. The scored one has no name, a baseline has one.
Sets = Mapping[str, np.ndarray]


def channel_names(metadata: Mapping[str, Any] | None, channels: int) -> list[str]:
    """Names the channels by their variables and levels, or else by number, for a table."""
    return list(map(visible, fields.channel_names(metadata, channels)))


def distribution_scores(
    sets: Sets,
    reference: np.ndarray,
    channels: Sequence[str],
    metrics: Collection[str],
    plot: Path | None,
) -> Iterator[Score]:
    """Compares each set's spectra and histograms with the reference's, and may `plot` them."""
    everything = {REFERENCE: reference, **sets}
    powers = {name: power_spectrum(images) for name, images in everything.items()}
    for name, images in sets.items():
        distances = {}
        if "spectrum" in metrics:
            distances["Spectrum distance"] = spectrum_distance(powers[name], powers[REFERENCE])
        if "histogram" in metrics:
            values = ((_values(images, c), _values(reference, c)) for c in range(len(channels)))
            distances["Histogram distance"] = np.array([histogram_distance(*v) for v in values])
        yield from _by_channel(distances, channels, name, len(images), len(reference))
    if plot:
        with replacing(plot) as file:
            _figure(everything, powers, channels).savefig(file, format="png", dpi=120)


def ensemble_scores(
    members: Sequence[np.ndarray], truth: np.ndarray, channels: Sequence[str], name: str = ""
) -> Iterator[Score]:
    """Yields the CRPS, the error of the mean and, for several members, spread over error."""
    measures = [paired.crps, paired.squared_error] + [paired.squared_spread] * (len(members) > 1)
    sums, cells = np.zeros((len(measures), len(channels))), np.zeros(len(channels))
    for index in range(len(truth)):  # One field at a time, so that any number fit in memory.
        ensemble = np.stack([member[index : index + 1] for member in members])
        # A model leaves out the cells that its training data never had.
        field = np.where(np.isnan(ensemble[0]), np.nan, truth[index])
        known = (~np.isnan(field)).sum(axis=(0, 1, 2))
        sums += known * np.array([measure(ensemble, field) for measure in measures])
        cells += known
    crps, error, *spread = sums / cells
    found = {"CRPS": crps, "RMSE": np.sqrt(error)}
    if spread:
        found["Spread over error"] = np.sqrt(spread[0] / np.where(error > 0, error, np.nan))
    yield from _by_channel(found, channels, name, len(truth), len(truth))


def _by_channel(
    found: Mapping[str, np.ndarray], channels: Sequence[str], name: str, *counts: int
) -> Iterator[Score]:
    for metric, values in found.items():
        for channel, value in zip(channels, values, strict=True):
            yield Score(named(metric, channel, name), float(value), None, *counts)


def _values(images: np.ndarray, channel: int) -> np.ndarray:
    """Returns a channel's known values, from evenly spaced images if there are very many."""
    values = images[:: 1 + images[..., 0].size // HISTOGRAM_VALUES, :, :, channel]
    return values[~np.isnan(values)] / np.float64(255 if images.dtype == np.uint8 else 1)


def _figure(sets: Sets, powers: Mapping[str, np.ndarray], channels: Sequence[str]) -> Any:
    from matplotlib.figure import Figure

    shown = np.linspace(0, len(channels) - 1, min(len(channels), MAX_PANELS)).round().astype(int)
    figure = Figure(figsize=(9, 0.4 + 2.8 * len(shown)), layout="constrained")
    rows = figure.subplots(len(shown), 2, squeeze=False)
    for channel, (spectra, histograms) in zip(shown, rows, strict=True):
        values = {name: _values(images, channel) for name, images in sets.items()}
        extremes = [extreme(each) for each in values.values() for extreme in (np.min, np.max)]
        edges = np.histogram_bin_edges(extremes, BINS)
        for name, colour in zip(sets, ("black", "C0", "C1"), strict=False):
            power = powers[name][1:, channel]
            line = (np.arange(1, len(power) + 1), np.where(power > 0, power, np.nan))
            spectra.plot(*line, ".-", color=colour, label=name or "samples")
            histograms.stairs(*np.histogram(values[name], edges, density=True), color=colour)
        spectra.set(xlabel="Wavenumber", xscale="log", yscale="log")
        spectra.set_ylabel(f"Power of {channels[channel]}", **PLAIN)
        histograms.set(ylabel="Density", yscale="log")
        histograms.set_xlabel(channels[channel], **PLAIN)
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
