import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import bacc
from bacc_common.codes.points import anchors, worker_points
from tests.support import oracles


@st.composite
def settings(draw):
    workers = draw(st.integers(2, 40))
    survivors = draw(st.sets(st.integers(0, workers - 1), min_size=1))
    return workers, draw(st.integers(1, 20)), sorted(survivors)


@given(settings())
@example((3, 3, [0, 1, 2]))
@example((9, 4, [0, 1, 3, 4, 5, 7]))
@example((13, 3, [2, 6, 9, 10]))
@example((21, 10, list(range(1, 20))))
def test_encoding_and_decoding_agree_with_scipy(setting):
    workers, blocks, survivors = setting
    x = np.random.default_rng(workers).normal(size=(blocks, 3))
    seen = []

    def f(share):
        seen.append(share[0].copy())
        return np.tanh(share)

    stragglers = set(range(workers)) - set(survivors)
    result = bacc.simulate(
        f, x, workers=workers, blocks=blocks, stragglers=stragglers, arrange="none"
    )

    nodes = oracles.points(workers)[survivors]
    shares = oracles.berrut(oracles.anchors(blocks), x, nodes)
    assert np.abs(np.array(seen)[:, None] - shares).max(axis=2).min(axis=0).max() < 1e-10
    expected = oracles.berrut(nodes, np.tanh(shares), oracles.anchors(blocks))
    np.testing.assert_allclose(result.values, expected, rtol=0, atol=1e-10)
    assert result.responded == tuple(survivors)


def test_points_that_coincide_up_to_rounding_give_exact_items(rng):
    x = rng.normal(size=4)
    result = bacc.simulate(np.exp, x, workers=9, blocks=4, arrange="none")
    assert result.exact.all()
    np.testing.assert_array_equal(result.values, np.exp(x))


def test_equidistant_points(rng):
    np.testing.assert_allclose(worker_points(5, "equidistant"), [1, 0.5, 0, -0.5, -1])
    np.testing.assert_allclose(anchors(4, "equidistant"), [0.75, 0.25, -0.25, -0.75])
    x, a, z = rng.normal(size=4), anchors(4, "equidistant"), np.linspace(1, -1, 11)
    result = bacc.simulate(np.sin, x, workers=11, blocks=4, arrange="none", points="equidistant")
    np.testing.assert_allclose(result.values, oracles.berrut(z, np.sin(oracles.berrut(a, x, z)), a))


@pytest.mark.parametrize(("workers", "stragglers"), [(8, []), (20, [5, 6, 7]), (15, [0, 14])])
def test_lebesgue_function_constant_and_bound(workers, stragglers):
    nodes = np.delete(oracles.points(workers), stragglers)
    grid = np.linspace(-1, 1, 20_001)
    expected = np.abs(oracles.berrut(nodes, np.eye(len(nodes)), grid)).sum(axis=1)
    np.testing.assert_allclose(bacc.lebesgue_function(grid, workers, stragglers), expected)
    constant = bacc.lebesgue_constant(workers, stragglers)
    assert constant == pytest.approx(expected.max(), rel=1e-5)
    assert constant < bacc.lebesgue_bound(workers, len(stragglers))


def test_the_bounds_have_the_papers_values():
    ratio = 15 * np.pi**2 / 4
    assert bacc.lebesgue_bound(13, 2) == pytest.approx(
        (ratio + 1) * (1 + 3 * np.pi**2 * np.log(10))
    )
    even = bacc.error_bound(13, 2, slope=1, curvature=2)
    odd = bacc.error_bound(12, 2, slope=1, curvature=2)
    assert even == pytest.approx(2 * (1 + ratio) * np.sin(3 * np.pi / 24) * 3)
    assert odd == pytest.approx(2 * (1 + ratio) * np.sin(3 * np.pi / 22) * 2)
    with pytest.raises(bacc.InputError, match="4 survivors"):
        bacc.lebesgue_bound(5, 2)
