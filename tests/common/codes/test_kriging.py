import numpy as np
import pytest
from scipy.spatial.distance import cdist

from bacc_common.codes.kriging import variogram_of_mixes


@pytest.mark.parametrize("width", [3, 300])
@pytest.mark.parametrize("total", [1, 2])
def test_the_variogram_of_mixes_is_that_of_their_distances(rng, width, total):
    points, mixes = 50 + rng.normal(size=(1, 5, width)), rng.random((9, 5))
    mixes /= mixes.sum(axis=1, keepdims=True)
    mixes[0] *= total
    squares = cdist(mixes @ points[0], mixes @ points[0], "sqeuclidean")
    expected = (squares / squares.mean()) ** 0.9
    np.testing.assert_allclose(variogram_of_mixes(mixes, points)[0], expected, atol=1e-10)
