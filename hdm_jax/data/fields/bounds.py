"""The transform that lets a Gaussian model keep a variable's bounds, and its mass on a bound.

Each value goes to the score of its quantile in a Gaussian. All the values on a bound, such as dry
cells, go to the mean of the tail that their share fills. A gap then parts them from the others,
and on the way back whatever lies beyond the middle of that gap is on the bound.
"""

from typing import Any

import numpy as np

KNOTS = 64
# A value that this share of the cells has exactly, and none goes beyond, is a bound.
MASS, FEWEST_CELLS = 0.02, 16
NEAR = 2  # Beyond this many deviations from the mean, a bound is seldom met, and clipping serves.
FAR_SCORE = 100  # The last knots lie this far out, so that the data's extremes are no limit.
MAX_VALUES = 2**22


def measure_bounds(fields: np.ndarray, declared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Finds one channel's bounds, and any transform that it needs.

    Args:
        fields: (count, height, width), with NaN in missing cells.
        declared: The low and the high bound that the source states, or infinities.

    Returns:
        The bounds, and (2, KNOTS) knots: values, and their standardised scores. Those are NaN for
        a channel that needs no transform.
    """
    bounds, none = np.array(declared, float), np.full((2, KNOTS), np.nan)
    fields = fields[:: 1 + fields.size // MAX_VALUES]
    # A number that is spread over the grid, such as the hour, has few values but no mass on any.
    if not (np.fmax.reduce(fields, (1, 2)) > np.fmin.reduce(fields, (1, 2))).any():
        return bounds, none
    values = np.sort(fields[~np.isnan(fields)]).astype(float)
    ends = values[[0, -1]]
    counts = np.array([(values == end).sum() for end in ends])
    has_mass = counts >= max(MASS * len(values), FEWEST_CELLS)
    has_mass &= [_is_everywhere(fields, end) for end in ends]
    bounds = np.where(has_mass, ends, bounds)
    if not (has_mass.any() or (abs(bounds - values.mean()) < NEAR * values.std()).any()):
        return bounds, none
    knots = _knots(values, *counts * has_mass)
    scores = to_scores(values, knots, np)
    knots[1] = (knots[1] - scores.mean()) / scores.std()
    return bounds, knots


def to_scores(values: Any, knots: np.ndarray, xp: Any) -> Any:
    # The values on a bound share several knots, and take the outermost.
    inside = xp.where(values >= knots[0, -1], knots[1, -1], xp.interp(values, *knots))
    return xp.where(values <= knots[0, 0], knots[1, 0], inside)


def from_scores(scores: Any, knots: np.ndarray, xp: Any) -> Any:
    return xp.interp(scores, knots[1], knots[0])


def _is_everywhere(fields: np.ndarray, value: float) -> bool:
    """A static field has its extreme in one cell of every field, which is no mass either."""
    return bool((fields == value).any(axis=0).sum() > 1)


def _knots(values: np.ndarray, on_low: int, on_high: int) -> np.ndarray:
    """Tabulates sorted `values`, of which so many lie on the low and on the high bound."""
    from scipy.special import ndtr, ndtri

    count, inner = len(values), values[on_low : len(values) - on_high]
    first, last = ndtri([(on_low + 0.5) / count, 1 - (on_high + 0.5) / count])
    scores = np.linspace(first, last, KNOTS - 4)
    if not inner.size:  # as in a mask
        return np.stack([np.repeat(values[[0, -1]], KNOTS // 2), np.linspace(-1, 1, KNOTS)])
    levels = np.interp(ndtr(scores) * count - 0.5 - on_low, np.arange(len(inner)), inner)
    # The way out is that of the last fifth of the table. Its last step alone is mostly chance.
    fifth = len(scores) // 5

    def beyond(levels: np.ndarray, scores: np.ndarray, bound: float, share: float) -> np.ndarray:
        """Returns the two knots above a table's last."""
        if share:
            tail = np.exp(-(ndtri(share) ** 2) / 2) / np.sqrt(2 * np.pi) / share
            return np.array([[bound, bound], [(scores[-1] + tail) / 2, tail]])
        slope = (levels[-1] - levels[-fifth]) / max(scores[-1] - scores[-fifth], 1e-6)
        steps = np.array([1, FAR_SCORE])
        return np.stack([levels[-1] + slope * steps, scores[-1] + steps])

    above = beyond(levels, scores, values[-1], on_high / count)
    below = -beyond(-levels[::-1], -scores[::-1], -values[0], on_low / count)[:, ::-1]
    return np.concatenate([below, [levels, scores], above], axis=1)
