"""What a forecaster is given: the states before, any forcing, and the time of day and of year."""

from __future__ import annotations

import dataclasses
import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from hdm_jax.data.fields import labels
from hdm_jax.data.fields.alignment import align
from hdm_jax.data.fields.libraries import pd, xr
from hdm_jax.data.fields.opening import open_files
from hdm_jax.data.fields.series import Series, open_series
from hdm_jax.data.fields.template import Metadata, Template
from hdm_jax.errors import InputError, known_as, spell

if TYPE_CHECKING:
    from hdm_jax.data.fields.codec import Fields

DAY = 86_400  # seconds
CYCLES = {"day": DAY, "year": 360 * DAY}  # at their shortest
# With a single cycle, a model would learn that day's weather as the time of day.
FEWEST_CYCLES = 2
# By how much of a step the times may be off. Months differ in length.
JITTER, MONTHLY_JITTER = 0.01, 0.15


@dataclasses.dataclass(frozen=True)
class History:
    """The given image is the `states` before, oldest first, then the forcing, then the clock.

    Attributes:
        states: How many earlier states there are.
        time: The name of the time's coordinate.
        interval: From one state to the next: seconds between dates, or else a plain number.
        is_dated: Whether times are dates.
        clock: The cycles, of "day" and "year", that each give a sine and a cosine.
        given: The `metadata` of the forcing, or None if there is none.
    """

    states: int
    time: str
    interval: float
    is_dated: bool
    clock: list[str]
    given: Metadata | None = None

    @classmethod
    def of(cls, metadata: Metadata | None) -> History:
        """Reads it from the `metadata` of a model's given fields."""
        if not (metadata and "history" in metadata):
            raise InputError(
                f"This model does not forecast. Train one with {spell('data.history')}."
            )
        return cls(**metadata["history"])

    @classmethod
    def measure(cls, series: Series, states: int, given: Series | None) -> History:
        """Finds the usual step of a series, and the cycles that it covers."""
        part, table = series.lead.parts[0], series.labels
        steps = np.zeros(0) if part.time is None else _in_order(table)[1]
        if part.time is None or not (steps := steps[steps > 0]).size:
            raise InputError(
                f"{spell('data.history')} needs fields at several times, and {part.array.name} in "
                f"{part.file} has the dimensions {dict(part.array.sizes)}. Name one of them time."
            )
        usual = np.quantile(steps, 0.5, method="lower")
        step = float(steps[abs(steps - usual) <= JITTER * usual].mean())
        is_dated, span = labels.DATE in table, np.ptp(labels.elapsed(table)) + step
        clock = [
            name for name, n in CYCLES.items() if is_dated and step < n <= span / FEWEST_CYCLES
        ]
        forcing = None if given is None else given.template.to_metadata()
        return cls(states, str(part.time.name), step, is_dated, clock, forcing)

    @property
    def step(self) -> Any:
        """The time from one state to the next, as a `timedelta` or a number."""
        return datetime.timedelta(seconds=self.interval) if self.is_dated else self.interval

    def metadata(self, template: Template) -> dict[str, Any]:
        """Describes the given image beside fields of `template`."""
        variables = [
            {**variable, "name": f"{variable['name']}[-{lag}]"}
            for lag in range(self.states, 0, -1)
            for variable in template.variables
        ]
        variables += self.given["variables"] if self.given else []
        variables += [{"name": f"{wave}_{name}"} for name in self.clock for wave in ("sin", "cos")]
        return template.to_metadata() | {
            "variables": variables,
            "history": dataclasses.asdict(self),
        }

    def windows(self, series: Series) -> np.ndarray:
        """Lists the rows of each `states` + 1 fields that follow one another within a run."""
        order, steps = _in_order(series.labels)
        breaks = np.cumsum([0, *~(abs(steps - self.interval) <= self._jitter)])
        ends = np.flatnonzero(breaks[self.states :] == breaks[: -self.states]) + self.states
        if not ends.size:
            raise InputError(
                f"No run of {series.lead.parts[0].file} has {self.states + 1} fields in a row that "
                f"are {self.step} apart. Lower {spell('data.history')}, or give longer runs."
            )
        return order[ends[:, None] + np.arange(-self.states, 1)]

    def clock_at(self, times: Any) -> np.ndarray:
        """Returns the channels of the clock, as (times, 1, 1, channels)."""
        if not self.clock:
            return np.zeros((len(times), 1, 1, 0), np.float32)
        dates = xr.DataArray(np.asarray(times)).dt
        day = (3600 * dates.hour + 60 * dates.minute + dates.second) / DAY
        phases = {"day": day, "year": (dates.dayofyear - 1 + day) / dates.days_in_year}
        waves = [wave(2 * np.pi * phases[name]) for name in self.clock for wave in (np.sin, np.cos)]
        return np.stack(waves, axis=1, dtype=np.float32)[:, None, None]

    def start(self, units: Fields, source: Any) -> tuple[np.ndarray, xr.DataArray]:
        """Returns the states that end at the last time of `source`, and their times."""
        series, alignment = units.aligned(source)
        table, origin = series.labels, series.lead.parts[0].file
        if labels.MOMENT not in table or (labels.DATE in table) != self.is_dated:
            kind = "dates" if self.is_dated else "plain numbers"
            raise InputError(f"This model learned from times that are {kind}. Give {origin} those.")
        if runs := labels.run_numbers(table).max():
            raise InputError(
                f"{origin} holds {runs + 1} runs or members. Select one to start from."
            )
        moments, times = table[labels.MOMENT].to_numpy(), labels.elapsed(table)
        wanted = times.max() - self.interval * np.arange(self.states)[::-1]
        rows = abs(times - wanted[:, None]).argmin(axis=1)
        if (abs(np.diff(times[rows]) - self.interval) > self._jitter).any():
            raise InputError(
                f"This model starts from {self.states} states that are {self.step} apart, and "
                f"{origin} lacks some before {labels.named(table, rows[-1])}. Add them."
            )
        values = units.checked(np.stack([alignment(series.read(row)) for row in rows]))
        return values, xr.DataArray(moments[rows], dims=self.time, name=self.time)

    def times_after(self, times: Any, steps: int) -> xr.DataArray:
        """Returns the times of the `steps` states that follow the last of `times`."""
        last, counts = np.asarray(times)[-1], range(1, steps + 1)
        last = pd.Timestamp(last) if isinstance(last, np.datetime64) else last
        if self._is_monthly:
            months = (divmod(12 * last.year + last.month - 1 + count, 12) for count in counts)
            later = [last.replace(year=y, month=m + 1, day=min(last.day, 28)) for y, m in months]
        else:
            later = [last + count * self.step for count in counts]
        return xr.DataArray(xr.Variable(self.time, later), name=self.time)

    def forcing(self, source: Any, times: Any, size: tuple[int, ...]) -> np.ndarray:
        """Returns the channels that follow the states, as (times, *size, channels).

        Args:
            source: Has the variables of `data.given` at those times, if the model takes any.
            times: Those of the states to draw.
            size: The height and width of the states.
        """
        columns = labels.time_labels(np.asarray(times))
        parts = [self.clock_at(times)]
        if self.given:
            wanted = Template.from_metadata(self.given)
            names = [variable["name"] for variable in wanted.variables]
            if source is None:
                raise InputError(f"This model needs {', '.join(names)} too. Pass {spell('given')}.")
            with known_as({"data.variables": "The model's given variables"}):
                series = open_series(open_files(source), names, wanted, pd.DataFrame(columns))
            alignment = align(series.template, wanted, "the given fields", "the training data")
            parts.insert(0, np.stack([alignment(series.read(row)) for row in range(len(series))]))
        return np.concatenate([spread(part, size) for part in parts], axis=-1)

    @property
    def _is_monthly(self) -> bool:
        return self.is_dated and 29 * DAY < self.interval <= 31 * DAY

    @property
    def _jitter(self) -> float:
        return self.interval * (MONTHLY_JITTER if self._is_monthly else JITTER)


def spread(values: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Repeats each cell of coarser `(..., height, width, channels)` fields over its block."""
    for axis, side in zip((-3, -2), size, strict=False):
        if values.shape[axis] != side:
            values = values.take(np.arange(side) // -(-side // values.shape[axis]), axis)
    return values


def _in_order(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Sorts fields by run and time. Also returns the steps between them, NaN between runs."""
    runs, times = labels.run_numbers(table), labels.elapsed(table)
    order = np.lexsort((times, runs))
    return order, np.where(np.diff(runs[order]), np.nan, np.diff(times[order]))
