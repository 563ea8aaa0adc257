import re

import numpy as np
import pytest
from scipy import stats

from hdm_jax.evaluation.scores import Score
from hdm_jax.evaluation.studies import Cell, Study, plots, tables
from hdm_jax.evaluation.studies.measuring import Measurement
from hdm_jax.evaluation.studies.results import Result, difference

HEAT, PLAIN = Cell("HDM", 5, {}), Cell("DDPM", 5, {"K": 0.0})
PICTURES = np.zeros((1, 4, 4, 1), np.uint8)


def results_of(cell, values):
    scores = (Score("Error", value, None, 10) for value in values)
    return [Result(cell, seed, Measurement([s], PICTURES)) for seed, s in enumerate(scores)]


def markdown(*series):
    study = Study("mine", "x", [cell for cell, _ in series])
    results = [result for cell, values in series for result in results_of(cell, values)]
    return tables.as_markdown(study, results, Measurement([], PICTURES), 1, "test")


@pytest.mark.parametrize("seeds", [2, 3, 10])
def test_differences_have_the_interval_of_a_paired_t_test(seeds):
    ours, theirs = np.random.default_rng(seeds).normal(size=(2, seeds))
    results = results_of(HEAT, ours) + results_of(PLAIN, theirs)[::-1]
    mean, half = difference(results, HEAT, PLAIN, "Error")
    expected = stats.ttest_rel(ours, theirs).confidence_interval(0.95)
    assert (mean - half, mean + half) == pytest.approx(tuple(expected))


def test_each_cell_is_compared_with_the_baseline_at_its_own_x():
    text = markdown(
        (HEAT, [101, 202, 303]),
        (HEAT._replace(x=9), [1, 1, 1]),
        (HEAT._replace(x=7), [0, 1, 2]),
        (PLAIN, [100, 200, 300]),
        (PLAIN._replace(x=9), [5, 5, 5]),
    )
    rows = re.findall(r"\| HDM − DDPM \| (\d) \| (.*) \|", text)
    assert rows == [("5", "+2 ± 2.5"), ("9", "-4 ± 0")]


def test_no_difference_is_claimed_from_one_seed():
    assert "−" not in markdown((HEAT, [1]), (PLAIN, [2]))


def test_series_with_equal_scores_are_drawn_side_by_side():
    results = results_of(HEAT, [1, 3]) + results_of(PLAIN, [1, 3])
    figure = plots.scores(Study("mine", "x", [HEAT, PLAIN]), results, Measurement([], PICTURES))
    figure.draw_without_rendering()
    (axes,) = figure.axes
    centre = axes.transData.transform((5, 2))
    offsets = []
    for line, _, (bar,) in axes.containers:
        point = line.get_transform().transform(line.get_xydata()[0])
        assert bar.get_transform().transform(bar.get_segments()[0]).mean(0) == pytest.approx(point)
        offsets.append(point - centre)
    assert offsets[0] == pytest.approx(-offsets[1])
    assert offsets[1][0] > 1
    assert offsets[1][1] == pytest.approx(0)


@pytest.mark.parametrize(
    ("places", "scale"),
    [((5, 1000), "log"), ((5, 50), "linear"), ((0, 1000), "linear"), (("5", "1000"), "linear")],
)
def test_only_a_wide_range_of_positive_numbers_gets_a_log_axis(places, scale):
    cells = [HEAT._replace(x=x) for x in places]
    results = [result for cell in cells for result in results_of(cell, [1])]
    figure = plots.scores(Study("mine", "x", cells), results, Measurement([], PICTURES))
    assert figure.axes[0].get_xscale() == scale
