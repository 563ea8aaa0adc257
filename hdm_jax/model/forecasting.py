"""Forecasts: a model that is given the states before draws the next, again and again."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np

from hdm_jax.data import Dataset
from hdm_jax.data.fields import Fields, History
from hdm_jax.data.fields.libraries import xr
from hdm_jax.errors import InputError, check_integer, spell
from hdm_jax.model.assimilation import MAX_MEMBERS, MEMBERS
from hdm_jax.model.batching import typed_key
from hdm_jax.model.options import KeywordOptions, checked_options, refuse_options
from hdm_jax.model.params import Params
from hdm_jax.model.sampling import sample
from hdm_jax.progress import progress_bar

MAX_STEPS = 10**6
# Calibration makes small ensembles from as many starts as hold so many values, up to a limit.
CALIBRATION_VALUES, CALIBRATION_STARTS, CALIBRATION_MEMBERS, CALIBRATION_LEADS = 2**16, 12, 4, 6
CALIBRATION_ROUNDS, TEMPERATURES = 2, (0.5, 2.5)


def forecast(
    params: Params,
    key: jax.Array,
    start: Any,
    steps: int,
    members: int = MEMBERS,
    **options: Unpack[KeywordOptions],
) -> xr.Dataset:
    """Draws an ensemble of the states that follow the last times of `start`.

    A member depends only on `key` and its number, so a longer or larger forecast extends a smaller.

    Args:
      params: A model that was trained with `data.history`, as by the config `forecast`.
      key: A random key.
      start: An xarray object or a file, whose last times are the states to go on from.
      steps: How many states to draw, each a step of the training data's time after the last.
      members: How many forecasts to make, from 1 to 10,000.
      **options: Any of the `KeywordOptions` but `size`. `given` is an xarray object or a file with
        the variables of `data.given` at the times to forecast. Static ones may be in `start`.

    Returns:
      The model's variables on its grid, with the dimensions `time` and `member`.

    Example:
      >>> import hdm_jax
      >>> params, key = hdm_jax.load("runs/forecast"), jax.random.key(0)  # doctest: +SKIP
      >>> forecast(params, key, "latest.nc", steps=24).mean("member")  # doctest: +SKIP
    """
    states = list(forecast_steps(params, key, start, steps, members, **options))
    return xr.concat(states, history_of(params).time, "all", "minimal", "override", join="override")


def forecast_steps(
    params: Params, key: jax.Array, start: Any, steps: int, members: int, **options: Any
) -> Iterator[xr.Dataset]:
    """Yields what `forecast` returns one time at a time, so that any number fit in memory."""
    options = dict(checked_options(params, options))
    history, units = history_of(params), params.spec.units
    assert isinstance(units, Fields)
    refuse_options(options, ("size",), "a forecast has the model's grid")
    if not history.given:
        refuse_options(options, ("given",), "this model is given only the states before")
    check_integer("steps", steps, 1, MAX_STEPS)
    check_integer("members", members, 1, MAX_MEMBERS)
    states, times = history.start(units, start)
    times, source = history.times_after(times, steps), options.pop("given", start)

    def forcing(step: int) -> np.ndarray:
        return history.forcing(source, times[step : step + 1], states.shape[1:3])[0]

    forcing(steps - 1)  # One that ends too early must fail now.
    with progress_bar(
        options.pop("progress", None), total=steps, desc="Forecasting", unit="step"
    ) as bar:
        before = np.concatenate(states, axis=-1)
        drawn = roll_out(params, key, before, map(forcing, range(steps)), members, **options)
        for step, fields in enumerate(drawn):
            coords = {history.time: times.variable[step : step + 1], "member": np.arange(members)}
            yield units.template.labelled(fields[None], list(coords), coords)
            bar.update()


def history_of(params: Params) -> History:
    return History.of(params.spec.given_units.metadata)


def roll_out(
    params: Params,
    key: jax.Array,
    before: np.ndarray,
    forcings: Iterable[np.ndarray],
    members: int,
    **options: Any,
) -> Iterator[np.ndarray]:
    """Yields the members' next states for each of `forcings`.

    `before` has the states to start from along its channels, oldest first.
    """
    before = np.broadcast_to(before, (members, *before.shape))
    for step, forcing in enumerate(forcings):
        given = np.concatenate([before, np.broadcast_to(forcing, (members, *forcing.shape))], -1)
        own_key = jax.random.fold_in(typed_key(key), step)
        states = np.asarray(sample(params, own_key, given=given, progress=False, **options))
        before = np.concatenate([before[..., states.shape[-1] :], states], axis=-1)
        yield states


class Hindcast(NamedTuple):
    """A stretch of one run of held-out data, which a forecast can be compared with.

    Attributes:
      records: The places in `dataset` of the states to forecast.
      clock: The model's clock at each. The data set's own depends on how long it is.
      ends: The channels of a record's given image at which the states and the forcing end.
    """

    dataset: Dataset
    records: list[int]
    clock: np.ndarray
    ends: tuple[int, int]

    @property
    def before(self) -> np.ndarray:
        return self._given(self.records[0])[0]

    def truth(self) -> Iterator[np.ndarray]:
        return (self.dataset.decoded(index).image for index in self.records)

    def drawn(self, params: Params, key: jax.Array, members: int, **options: Any) -> Iterator[Any]:
        key = jax.random.fold_in(typed_key(key), self.records[0])
        forcings = map(self._forcing, self.records, self.clock)
        return roll_out(params, key, self.before, forcings, members, **options)

    def _forcing(self, index: int, clock: np.ndarray) -> np.ndarray:
        forcing = self._given(index)[1]
        return np.concatenate([forcing, np.tile(clock, (*forcing.shape[:2], 1))], axis=-1)

    def _given(self, index: int) -> list[np.ndarray]:
        return np.split(np.asarray(self.dataset.decoded(index).given), self.ends, axis=-1)


def hindcasts(params: Params, dataset: Dataset, count: int, leads: int) -> list[Hindcast]:
    """Spreads up to `count` stretches over the data, of `leads` steps or half the longest run."""
    history, own = history_of(params), History.of(dataset.given_metadata)
    if own.is_dated != history.is_dated or abs(own.interval / history.interval - 1) > 0.05:
        raise InputError(
            f"This model's time step is {history.step}, and these fields are {own.step} apart. "
            f"Give a {spell('reference')} with the model's step."
        )
    windows, times = [tuple(window) for window in dataset.column("window")], dataset.column("time")
    by_start = {window[:-1]: index for index, window in enumerate(windows)}

    def onwards(index: int | None) -> Iterator[int]:
        while index is not None:
            yield index
            index = by_start.get(windows[index][1:])

    runs = [list(itertools.islice(onwards(index), 2 * leads)) for index in range(len(windows))]
    leads = math.ceil(max(map(len, runs)) / 2)
    runs = [run[:leads] for run in runs if len(run) >= leads]
    chosen = np.unique(np.linspace(0, len(runs) - 1, count).round().astype(int))
    ends = (
        history.states * dataset.shape[2],
        len(params.spec.given_units.offset) - 2 * len(history.clock),
    )
    return [
        Hindcast(dataset, runs[index], history.clock_at([times[i] for i in runs[index]]), ends)
        for index in chosen
    ]


def calibrated_temperature(params: Params, held_out: Dataset) -> float:
    """Finds the temperature at which the spread of short forecasts equals their error.

    A model is too sure of itself on days unlike those that it learned from, so `held_out` should
    come after them.
    """
    values = held_out.decoded(0).image.size
    count = min(max(CALIBRATION_VALUES // values, 1), CALIBRATION_STARTS)
    cases, temperature = hindcasts(params, held_out, count, CALIBRATION_LEADS), 1.0
    for _ in range(CALIBRATION_ROUNDS):
        sums = [_variance_and_error(params, case, temperature) for case in cases]
        variance, error = np.sum(sums, axis=0).swapaxes(0, 1)
        if not (is_scored := (variance > 0) & (error > 0)).any():
            break
        # Each lead and channel counts alike. Part of the mean's error is the members' own variance.
        excess = np.exp(np.log(error[is_scored] / variance[is_scored]).mean())
        factor = math.sqrt(max(excess - 1 / CALIBRATION_MEMBERS, 0))
        temperature = float(np.clip(temperature * factor, *TEMPERATURES))
    return round(temperature, 2)


def _variance_and_error(params: Params, case: Hindcast, temperature: float) -> np.ndarray:
    """Returns their sums over the known cells, as `(leads, 2, channels)`."""
    drawn = case.drawn(params, jax.random.key(0), CALIBRATION_MEMBERS, temperature=temperature)
    errors = (
        np.float64(members) - truth for members, truth in zip(drawn, case.truth(), strict=True)
    )
    return np.array([np.nansum([e.var(0, ddof=1), e.mean(0) ** 2], axis=(1, 2)) for e in errors])
