import itertools

import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import cdist
from scipy.special import softmax
from scipy.stats import entropy

from hdm_jax import (
    InputError,
    Statistics,
    feature_statistics,
    frechet_distance,
    inception_score,
    kernel_distance,
    precision_recall,
)


def cloud(seed, count, dimensions):
    random = np.random.default_rng(seed)
    mixing = np.eye(dimensions) + 0.3 * random.normal(size=(dimensions, dimensions))
    return random.normal(size=(count, dimensions)) @ mixing + 0.3 * random.normal(size=dimensions)


@pytest.mark.parametrize("seed", range(3))
def test_frechet_distance_is_the_textbook_formula(seed):
    a, b = cloud(seed, 5000, 7), cloud(seed + 10, 40, 7)
    A, B = np.cov(a.T), np.cov(b.T)
    expected = ((a.mean(0) - b.mean(0)) ** 2).sum() + np.trace(
        A + B - 2 * scipy.linalg.sqrtm(A @ B)
    )
    for sides in [(a, b), (b, a), (Statistics(a.mean(0), A), b)]:
        assert frechet_distance(*sides) == pytest.approx(expected.real, rel=1e-10)


@pytest.mark.parametrize("form", [np.asarray, feature_statistics])
def test_frechet_distance_is_exact_with_fewer_samples_than_dimensions(form):
    """Turning 3 dimensions into 300 changes no distance."""
    a, b = cloud(0, 12, 3), cloud(1, 9, 3)
    turn = np.linalg.qr(np.random.default_rng(2).normal(size=(300, 3))).Q.T
    wide = frechet_distance(form(a @ turn), form(b @ turn))
    assert wide == pytest.approx(frechet_distance(a, b), rel=1e-10)
    assert 0 <= frechet_distance(form(a @ turn), a @ turn) < 1e-10


def test_kernel_distance_is_the_sum_over_pairs():
    a, b = cloud(0, 9, 4), cloud(1, 9, 4)

    def mean_kernel(pairs):
        return np.mean([(x @ y / 4 + 1) ** 3 for x, y in pairs])

    within = sum(mean_kernel(itertools.permutations(side, 2)) for side in (a, b))
    assert kernel_distance(a, b).mean == pytest.approx(
        within - 2 * mean_kernel(itertools.product(a, b))
    )


def test_kernel_distance_is_unbiased_where_frechet_distance_is_not():
    a, b = np.split(cloud(0, 8000, 5), 2)
    mean, deviation = kernel_distance(a, b, subsets=1000, subset_size=10)
    assert abs(mean) < 3 * deviation / np.sqrt(1000)
    assert frechet_distance(a[:10], b[:10]) > 20 * frechet_distance(a, b)


def test_inception_score_is_the_mean_divergence_from_the_marginal():
    logits = 3 * cloud(0, 57, 6)
    p = softmax(logits, axis=1)
    expected = np.exp(entropy(p, p.mean(axis=0, keepdims=True), axis=1).mean())
    assert inception_score(logits, splits=1).mean == pytest.approx(expected)
    assert inception_score(np.ones((20, 6))) == pytest.approx((1, 0))


def test_inception_score_does_not_suffer_from_images_sorted_by_class():
    assert inception_score(50 * np.eye(5).repeat(400, axis=0)).mean > 4.9


@pytest.mark.parametrize(("k", "offset"), [(3, 0), (1, 1e4)])
def test_precision_and_recall_match_all_pairs(k, offset):
    generated, real = cloud(0, 700, 5) + offset, cloud(1, 530, 5) + offset

    def share_inside(points, manifold):
        radii = np.sort(cdist(manifold, manifold), axis=1)[:, k]
        return (cdist(points, manifold) <= radii).any(axis=1).mean()

    expected = share_inside(generated, real), share_inside(real, generated)
    assert 0.1 < min(expected) < max(expected) < 0.99
    assert precision_recall(generated, real, k) == pytest.approx(expected)


@pytest.mark.parametrize("metric", [frechet_distance, kernel_distance, precision_recall])
@pytest.mark.parametrize(
    ("other", "message"),
    [
        (np.zeros((0, 3)), "at least . rows; got 0"),
        ((np.zeros(3), np.eye(3)), r"as Statistics\(mu, sigma\)"),
        (np.zeros(9), r"shape \(count, dimensions\)"),
        (np.full((9, 3), np.nan), "NaN or infinite"),
        (np.full((9, 3), -np.inf), "NaN or infinite"),
        (np.zeros((9, 4)), "3 dimensions and the other 4"),
    ],
)
def test_bad_features_are_refused(metric, other, message):
    with pytest.raises(InputError, match=message):
        metric(cloud(0, 9, 3), other)
