"""Functions that give NaN or infinity for some items."""

import numpy as np
import pytest

import bacc

RAW = {
    "parity": {"scheme": "parity"},
    "systematic": {"scheme": "systematic"},
    "uncoded": {"scheme": "uncoded"},
    "nearest": {"scheme": "uncoded", "fill": "nearest"},
    "kriging": {"scheme": "uncoded", "fill": "kriging"},
}


@np.errstate(all="ignore")
def scaled(batch):
    length = np.linalg.norm(batch, axis=1)
    return {"unit": batch / length[:, None], "log": np.log(length), "length": length}


def run(f, x, lost=(), **options):
    return bacc.simulate(f, x, workers=6, blocks=4, stragglers=lost, **options)


@pytest.fixture
def x(rng):
    x = rng.normal(size=(201, 3))
    x[[0, 5, 90, 200]] = 0
    return x


@pytest.mark.parametrize("options", [*RAW.values(), {"scheme": "replication"}], ids=str)
def test_healthy_workers_give_what_auto_gives(x, options):
    result, auto = run(scaled, x, **options), bacc.simulate(scaled, x, workers=6, scheme="auto")
    np.testing.assert_equal(result.values, auto.values)
    assert (result.exact.all(), result.error_estimate) == (True, 0)


@pytest.mark.parametrize("name", RAW)
def test_a_value_that_is_not_finite_stays_with_its_item(x, name):
    result = run(scaled, x, [3], **RAW[name])
    assert 150 <= result.exact.sum() <= 151
    for output, truth in scaled(x).items():
        np.testing.assert_array_equal(result.values[output][result.exact], truth[result.exact])
        assert np.isfinite(result.values[output][~result.exact & ~result.missing]).all()
    assert np.isinf([result.error_estimate, *result.item_errors[~result.exact]]).all()


def test_nothing_is_solved_for_in_the_group_of_such_an_item(x):
    def f(batch):
        return np.where(batch == 0, np.nan, 2 * batch)

    x[200] = 1
    result = run(f, x, [3, 5], scheme="parity", degree=1)
    assert np.flatnonzero(~result.exact).tolist() == [3, 7, 91]
    np.testing.assert_allclose(result.values[result.exact], f(x)[result.exact], atol=1e-12)


def test_mixes_outside_the_domain_fail_a_job_only_if_it_needs_them(x):
    x[:12] = 0  # whose mixes are zeros too
    options = {"workers": 6, "blocks": 3, "scheme": "parity", "arrange": "none"}
    np.testing.assert_equal(bacc.simulate(scaled, x, **options).values, scaled(x))
    with pytest.raises(bacc.FunctionError, match="the systematic scheme avoids"):
        bacc.simulate(scaled, x, stragglers=[0], **options)


def test_a_reply_with_nothing_finite_is_a_failure(rng):
    x = rng.normal(size=(40, 2))
    x[1::4] = 0
    result = run(scaled, x, scheme="parity", arrange="none")
    assert ("NaN or infinity" in result.failures[1], result.exact.sum()) == (True, 30)
