from fractions import Fraction

import numpy as np
import pytest

from bacc_common.batch.arrays import row_norms
from bacc_common.batch.ranking import METRICS, Ranking, Scorer

KINDS = {
    "normal": lambda rng, x: x,
    "far from the origin": lambda rng, x: x + 1e4,
    "of all sizes": lambda rng, x: x * 10.0 ** rng.integers(-30, 30, (len(x), 1)),
    "few distinct": lambda rng, x: x.round(),
    "mostly zero": lambda rng, x: x * (rng.random((len(x), 1)) < 0.01),
    "ever better": lambda rng, x: np.sort(np.abs(x), axis=0),
}


def true_merits(x, query, metric):
    x, query = x.astype(np.longdouble), query.astype(np.longdouble)
    if metric == "l2":
        return -np.square(x - query).sum(axis=1)
    lengths = (
        np.sqrt(np.square(x).sum(axis=1) * np.square(query).sum()) if metric == "cosine" else 1
    )
    return (x * query).sum(axis=1) / np.where(lengths > 0, lengths, 1)


def ranked(x, queries, k, metric, gone, noise=0.0, rng=None):
    """The ranking in three chunks, from products that are off by up to `noise`."""
    scorer, ranking = Scorer(queries, metric, x.dtype), Ranking.empty(len(queries), k)
    for rows in np.array_split(np.arange(len(x)), 3):
        with np.errstate(all="ignore"):
            products, norms = x[rows] @ scorer.probes, row_norms(x[rows])
        if noise:
            lengths = np.linalg.norm(scorer.probes, axis=0)
            products += rng.uniform(-noise, noise, products.shape) * lengths
        errors = scorer.rounding(norms) + noise
        for asking, found in scorer.nominate(products, norms, errors, gone[rows], ranking):
            ranking = ranking.with_items(asking, rows[found], scorer.merits(x[rows], found, asking))
    return ranking


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_best_items_are_found(rng, kind, metric):
    for k, noise in (1, 0), (7, 0), (7, 0.3), (500, 0):
        x = KINDS[kind](rng, rng.normal(size=(3001, 5))).astype("f4")
        queries, gone = x[x.any(axis=1)][:4] * np.float32(1.001), rng.random(len(x)) < 0.2
        ranking = ranked(x, queries, k, metric, gone, noise, rng)
        for query, places, merits in zip(queries, *ranking, strict=True):
            truth = true_merits(x, query, metric)
            assert len(set(places)) == k
            assert not gone[places].any()
            np.testing.assert_allclose(merits, truth[places], rtol=1e-11, atol=1e-300)
            np.testing.assert_allclose(merits, np.sort(truth[~gone])[::-1][:k], rtol=1e-11)


def test_few_items_are_nominated(rng):
    x, queries = rng.normal(size=(20_000, 16)).astype("f4"), rng.normal(size=(8, 16))
    for metric in METRICS:
        scorer, norms, gone = Scorer(queries, metric, x.dtype), row_norms(x), np.zeros(len(x), bool)
        products, errors = x @ scorer.probes, scorer.rounding(norms)
        [(_, rows)] = scorer.nominate(products, norms, errors, gone, Ranking.empty(8, 10))
        assert 80 <= len(rows) < 100


def test_items_that_all_tie_are_nominated_in_batches():
    x, gone = np.ones((30_001, 2), "f4"), np.zeros(30_001, bool)
    scorer, norms = Scorer(np.ones((100, 2)), "dot", x.dtype), row_norms(x)
    products, errors = x @ scorer.probes, scorer.rounding(norms)
    times = np.zeros(products.shape, int)
    for asking, found in scorer.nominate(products, norms, errors, gone, Ranking.empty(100, 10)):
        assert len(found) <= 2**20
        times[found, asking] += 1
    assert (times == 1).all()


def test_scores_of_integers_are_whole():
    x, query = np.array([[3.0, 4, 12], [2**20, 1, 7]]), np.array([[7.0, 11, 2**10]])
    merits = ranked(np.tile(x, (3, 1)), query, 6, "dot", np.zeros(6, bool)).merits[0]
    assert [*map(Fraction, merits)] == [7 * 2**20 + 11 + 7 * 2**10] * 3 + [65 + 12 * 2**10] * 3
