import numpy as np
import pytest
from scipy.spatial.distance import cdist

from bacc_master.jobs.filling import fill_items
from tests.support.oracles import error


def typical(misses, known):
    return np.median(np.linalg.norm(misses[~known], axis=1))


def fill(x, known, *truths):
    tables = [np.where(known[:, None], truth, np.nan) for truth in truths]
    return tables, *fill_items(x, known, tables)


@pytest.mark.parametrize(("count", "width"), [(100, 1), (400, 3), (3000, 2), (300, 60)])
@pytest.mark.parametrize("answered", [0.2, 0.9])
def test_filling_beats_the_nearest_item_and_knows_its_error(rng, count, width, answered):
    x = rng.normal(size=(count, min(width, 4))) @ rng.normal(size=(min(width, 4), width))
    truth, gains, ratios = np.sin(x / x.std(axis=0)), [], []
    for _ in range(max(900 // count, 1)):
        known = rng.random(count) < answered
        (values,), errors, estimate = fill(x, known, truth)
        copied = truth[known][cdist(x, x[known]).argmin(axis=1)]
        assert np.array_equal(values[known], truth[known])
        assert np.array_equal(errors == 0, known)
        assert np.linalg.norm(errors) / np.linalg.norm(values) == pytest.approx(estimate)
        gains.append(typical(copied - truth, known) / typical(values - truth, known))
        ratios.append(estimate / error(values, truth))
    assert np.median(gains) > 1.2
    assert 1 / 3 < np.median(ratios) < 3


def test_units_mean_nothing_to_filling(rng):
    x, known = rng.integers(0, 50, (200, 2)), rng.random(200) < 0.7
    truth = np.sin(x / 9)
    (plain,), errors, estimate = fill(x, known, truth)
    (small, large), both, worst = fill(x * [1, 1024] + 7, known, truth * 1e-200, truth * 1e150)
    assert error(small * 1e200, plain) < 1e-3
    assert error(large / 1e150, plain) < 1e-3
    assert error(both / 1e150, errors) < 0.05
    assert worst == pytest.approx(estimate, rel=0.05)


@pytest.mark.parametrize(("answered", "f"), [(1, np.sin), (2, np.sin), (30, np.ones_like)])
def test_too_few_or_equal_results_give_no_estimate(rng, answered, f):
    x, known = rng.normal(size=(40, 2)), np.arange(40) < answered
    (values,), errors, estimate = fill(x, known, f(x))
    assert np.isfinite(values).all()
    assert estimate == np.inf
    assert np.array_equal(errors, np.where(known, 0, np.inf))


@pytest.mark.parametrize("width", [1, 4, 40])
def test_an_item_beyond_a_kink_is_the_least_certain(rng, width):
    x, known = rng.uniform(5, 6, (300, width)), np.arange(300) >= 30
    x[0] = -1
    (values,), errors, estimate = fill(x, known, np.abs(x))
    assert errors.argmax() == 0
    assert estimate > error(values, np.abs(x)) / 30
