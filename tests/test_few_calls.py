"""The benchmark of few network calls charts scores, and keeps timings in its table alone."""

import pytest

from benchmarks.experiments.few_calls import plot


@pytest.mark.parametrize(
    ("measures", "drawn"), [([], False), (["seconds"], False), (["seconds", "error"], True)]
)
def test_a_chart_is_drawn_only_when_there_are_scores(tmp_path, measures, drawn):
    run = {"model": "cifar10", "num": "8", "sampler": "spectral", "calls": "5", "value": "0.3"}
    plot([run | {"measure": measure} for measure in measures], tmp_path / "chart.png")
    assert (tmp_path / "chart.png").exists() == drawn
