import itertools

import numpy as np
import pytest

import bacc
from tests.support.oracles import error

PAIRS = [*itertools.combinations(range(12), 2)]


def parity(f, x, lost, workers=12, blocks=10, **options):
    options |= {"workers": workers, "blocks": blocks, "stragglers": lost}
    return bacc.simulate(f, x, scheme="parity", **options)


@pytest.mark.parametrize(("dtype", "bound"), [("f4", 1e-5), ("f8", 1e-12)])
def test_any_ten_of_twelve_give_a_dot_product(rng, dtype, bound):
    x, v = rng.normal(size=(503, 64)).astype(dtype), rng.normal(size=64)
    for lost in PAIRS:
        result = parity("dot", x, lost, params={"v": v})
        assert error(result.values, x.astype(float) @ v) < bound
        assert (result.exact.all(), result.stop_reason) == (True, "complete")
        assert result.error_estimate < bound


@pytest.mark.slow
def test_any_hundred_of_a_hundred_and_ten(rng):
    x, v = rng.normal(size=(400, 32)).astype("f4"), rng.normal(size=32)
    errors = [
        error(parity("dot", x, rng.permutation(110)[:10], 110, 100, params={"v": v}).values, x @ v)
        for _ in range(200)
    ]
    assert max(errors) < 1e-3


@pytest.mark.parametrize(("workers", "blocks"), [(3, 1), (5, 2), (7, 3), (9, 8), (9, 4), (4, 4)])
@pytest.mark.parametrize("degree", [1, None])
def test_any_k_replies_give_an_affine_function_declared_or_not(rng, workers, blocks, degree):
    x, matrix = rng.normal(5, 1, (41, 7)), rng.normal(size=(7, 2))
    for lost in itertools.combinations(range(workers), workers - blocks):
        result = parity(lambda v: v @ matrix + 3, x, lost, workers, blocks, degree=degree)
        np.testing.assert_allclose(result.values, x @ matrix + 3, atol=1e-9)
        if degree is None and min(lost, default=blocks) < blocks > 1:
            assert not result.exact.all()
            assert result.error_estimate > 1e-3  # nobody has said that it is affine


def test_a_spare_reply_refutes_a_false_claim(rng):
    x = rng.normal(size=(300, 20))
    result = parity(np.tanh, x, [3], degree=1)
    assert result.exact.sum() == 270
    assert 1 / 3 < result.error_estimate / error(result.values, np.tanh(x)) < 3


def test_too_few_replies_fail_a_declared_function_and_approximate_another(rng):
    x = rng.normal(size=(300, 2))
    with pytest.raises(
        bacc.UnavailableError, match="9 replies, below the recovery threshold of 10"
    ):
        parity("identity", x, [0, 1, 2])
    result = parity(np.tanh, x, [0, 1, 2])
    assert error(result.values, np.tanh(x)) < min(3 * result.error_estimate, 0.3)
    with pytest.raises(bacc.InputError, match="only for degree=1"):
        parity(np.tanh, x, [], degree=2)


@pytest.mark.parametrize(("gain", "bound"), [(0.1, 0.01), (0.3, 0.06), (1, 0.25), (5, 0.45)])
def test_a_curved_function_is_regularised_and_its_error_known(rng, gain, bound):
    x, matrix = rng.normal(size=(256, 128)), rng.normal(size=(128, 32)) / 128**0.5

    def f(v):
        return np.tanh(gain * v @ matrix)

    results = [parity(f, x, lost, blocks=8) for lost in PAIRS[:60:4]]
    errors = np.array([error(result.values, f(x)) for result in results])
    assert errors.mean() < bound
    assert (np.abs(np.log([result.error_estimate for result in results] / errors)) < 0.5).all()


def test_with_no_spare_reply_a_rough_function_is_not_amplified(rng):
    x = rng.normal(size=(1000, 8))
    for lost in PAIRS[::5]:
        result = parity(np.abs, x, lost)
        missed = error(result.values, np.abs(x))
        assert missed < 0.4
        assert result.error_estimate >= missed / 3


def test_a_claim_is_checked_on_every_item_and_beside_a_large_offset(rng):
    x = rng.normal(size=(30_000, 2))
    x[13] = 1000
    for f, items in (lambda v: np.minimum(v, 6), x), (lambda v: 1e4 + np.tanh(v), x.astype("f4")):
        result = parity(f, items, [3], degree=1)
        assert not result.exact.all()
        assert result.error_estimate > error(result.values, f(items)) / 30


@pytest.mark.parametrize("offset", [0, 1e3, 1e6])
def test_the_estimate_allows_for_digits_that_an_offset_takes(rng, offset):
    x = (offset + rng.normal(size=(3000, 2))).astype("f4")
    result = parity("dot", x, [0, 5], params={"v": [1, -1]})
    assert 0.1 < result.error_estimate / error(result.values, x[:, 0] - x[:, 1]) < 20
    assert result.exact.all() == (offset < 1e6)
