import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import bacc
from bacc_common.codes.arrange import similar_order
from tests.support.oracles import error


@pytest.mark.parametrize("shape", [(1, 1), (2, 70), (3000, 1), (2500, 3), (1500, 200), (40, 5000)])
def test_the_order_is_a_permutation_that_shortens_the_path(rng, shape):
    centres = rng.normal(size=(5, shape[1])) * 10
    x = centres[rng.integers(5, size=shape[0])] + rng.normal(size=shape)
    order = similar_order(x, 8)
    np.testing.assert_array_equal(np.sort(order), np.arange(len(x)))
    if len(x) > 2:
        length = lambda path: np.linalg.norm(np.diff(path, axis=0), axis=1).sum()  # noqa: E731
        assert length(x[order]) < length(x) / 3


@pytest.mark.parametrize("gap", [0, 1e4])
def test_wide_items_follow_their_line_however_tight_their_clusters_are(rng, gap):
    along = rng.permutation(60) + gap * rng.integers(2, size=60)
    x = along[:, None] * rng.normal(size=100)
    assert np.abs(np.diff(along[similar_order(x, 8)])).sum() <= gap + 4 * 60


def test_scalars_are_sorted(rng):
    x = np.concatenate([rng.normal(size=500), [0.0, -1e300, 1e300, 1e-300], 1e6 + rng.random(50)])
    np.testing.assert_array_equal(x[similar_order(x[:, None], 8)], np.sort(x))


@pytest.mark.parametrize("levels", [2, 1000])
def test_the_order_does_not_depend_on_blas_threads(rng, levels):
    x = rng.integers(levels, size=(2100, 300)).astype(np.float32)
    x[::3] = x[1::3]
    with threadpool_limits(1):
        alone = similar_order(x, 8)
    with threadpool_limits(2):
        np.testing.assert_array_equal(similar_order(x, 8), alone)


def test_arranging_lowers_the_error(rng):
    x = rng.normal(size=(1000, 3))
    errors = [
        error(
            bacc.simulate(np.sin, x, workers=12, stragglers=[3, 7], arrange=how).values, np.sin(x)
        )
        for how in ("similar", "none")
    ]
    assert errors[0] < errors[1] / 3
