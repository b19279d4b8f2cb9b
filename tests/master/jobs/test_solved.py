"""What `exact` and `item_errors` promise for solved items, against long double arithmetic."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import bacc
from bacc_common.codes.options import Options
from bacc_common.codes.schemes import make_scheme
from bacc_master.jobs.decoding import decode
from bacc_master.jobs.inputs import Inputs

PAIRS = [*itertools.combinations(range(12), 2)]
ROUNDINGS = 4000  # the thousandfold magnification that is allowed, of a few roundings


def solve(f, x, lost, workers=12, blocks=10, *, proven=True, norms=True):
    """Decode the parity scheme's replies, but for those that are `lost`."""
    options = Options("parity", blocks, degree=None if proven is None else 1, arrange="none")
    inputs = Inputs({"": x}, workers, options, affine=bool(proven))
    shares = inputs.shares[""]
    if not norms:
        inputs.norms = {}
    result = decode(inputs, {n: {"": f(own)} for n, own in enumerate(shares) if n not in lost}, 0)
    return replace(result, values=result.values[""])


def identity(batch):
    return batch


def lengths(rows):
    return np.sqrt(np.square(rows.reshape(len(rows), -1).astype(np.longdouble)).sum(axis=1))


def assert_honest(result, truth, sizes):
    """Exact items are right to the rounding of their `sizes`, and others to their errors."""
    off, rounding = lengths(result.values - truth), np.finfo(result.values.dtype).eps * sizes
    allowed = ROUNDINGS * (4 if result.values.dtype == np.float64 else 1)
    assert (off <= np.where(result.exact, allowed * rounding, result.item_errors)).all()
    total = np.linalg.norm(result.item_errors.astype(np.longdouble)) / lengths(truth[None])[0]
    assert result.error_estimate >= min(total / 2, 1)


def awkward(rng, kind, dtype):
    x = rng.normal(size=(303, 16))
    some, scale = rng.permutation(len(x))[:6], 10 ** rng.uniform(3, 12)
    if kind == "huge rows":
        x[some] *= scale
    elif kind == "huge values":
        x[some, 3] = scale
    elif kind == "cancelling":
        x[some, :2] = scale
    elif kind == "tiny rows":
        x[some] /= scale
    elif kind == "mostly huge":
        x[rng.random(len(x)) < 0.7] *= scale
    elif kind == "all sizes":
        x *= 10 ** rng.uniform(-8, 8, (len(x), 1))
    elif kind == "sparse":
        x *= rng.random(x.shape) < 0.05
        x[some] *= scale
    elif kind == "extreme":
        x[some] *= 1e6
        x *= float(np.finfo(dtype).max) ** rng.choice([-0.7, 0.7])
    return x.astype(dtype)


KINDS = [
    "huge rows",
    "huge values",
    "cancelling",
    "tiny rows",
    "mostly huge",
    "all sizes",
    "sparse",
    "extreme",
]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("kind", KINDS)
def test_exact_items_are_right_and_the_errors_of_the_rest_are_bounds(rng, kind, dtype):
    inexact = 0
    for trial in range(12):
        workers, blocks = [(12, 10), (5, 3), (4, 2), (24, 20)][trial % 4]
        x, v = awkward(rng, kind, dtype), rng.normal(size=(16, 1 + trial % 3)).astype(dtype)
        v[1], wide = -v[0], x.astype(np.longdouble)
        shares = rng.permutation(workers).tolist()
        lost = shares[: rng.integers(1, workers - blocks + 1)]
        layout = {"workers": workers, "blocks": blocks}
        result = solve(identity, x, lost, **layout)
        assert_honest(result, wide, lengths(x))
        result = solve(lambda batch, v=v: batch @ v, x, lost, **layout)
        assert_honest(result, wide @ v, lengths(x) * np.linalg.norm(v))
        inexact += np.count_nonzero(~result.exact)
    assert inexact


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_ordinary_vectors_are_all_exact_whichever_pair_is_lost(rng, dtype):
    x, v = rng.normal(size=(2000, 24)).astype(dtype), rng.normal(size=24).astype(dtype)
    unit = x / np.linalg.norm(x, axis=1, keepdims=True)
    for lost in PAIRS:
        assert solve(identity, x, lost).exact.all()
        assert solve(lambda batch: batch @ v, unit, lost).exact.all()


@pytest.mark.parametrize("norms", [True, False])
def test_a_huge_value_costs_only_its_own_group_and_shows_in_the_estimate(rng, norms):
    x, v = rng.normal(size=(300, 8)).astype("f4"), rng.normal(size=8).astype("f4")
    x[41, 3] = 1e9
    result = solve(lambda batch: batch @ v, x, [0, 5], norms=norms)
    assert np.flatnonzero(~result.exact).tolist() == [40, 45]
    assert result.error_estimate > 0.1


def test_a_huge_value_shows_beside_a_column_of_larger_units(rng):
    x = (rng.normal(size=(300, 2)) * [1e9, 1]).astype("f4")
    x[41, 1] = 1e9
    assert np.flatnonzero(~solve(identity, x, [0, 5]).exact).tolist() == [40, 45]


def test_each_of_several_inputs_and_outputs_is_judged_in_its_own_units(rng):
    x = {"a": 1e12 * rng.normal(size=(300, 4)), "b": rng.normal(size=(300, 4))}
    x["b"][41] = 1e9

    def f(batch):
        return {"a": batch["a"], "gap": batch["b"][:, 0] - batch["b"][:, 1]}

    result = bacc.simulate(
        f, x, workers=12, blocks=10, stragglers=[0, 5], scheme="parity", degree=1
    )
    assert np.flatnonzero(~result.exact).tolist() == [40, 45]
    assert (np.abs(result.values["gap"] - f(x)["gap"]) <= result.item_errors + 1e-12).all()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_zeros_come_back_as_zeros(rng, dtype):
    x = (rng.normal(size=(500, 40)) * (rng.random((500, 40)) < 0.3)).astype(dtype)
    dense, v = rng.normal(size=(500, 40)).astype(dtype), rng.normal(size=40).astype(dtype)
    dense[::7] = 0
    for lost in PAIRS[::6]:
        result = solve(identity, x, lost)
        assert (result.exact.all(), np.array_equal(result.values == 0, x == 0)) == (True, True)
        result = solve(lambda batch: batch @ v, dense, lost)
        assert (result.exact.all(), result.values[::7].any()) == (True, False)


def test_a_lone_zero_in_dense_data_comes_back_too(rng):
    x = rng.normal(size=(500, 4))
    x[10, 2] = 0
    assert solve(identity, x, [0, 5]).values[10, 2] == 0


def test_a_zero_item_is_not_taken_for_a_zero_result_on_a_claim(rng):
    x = rng.normal(size=(100, 4))
    x[10] = 0
    result = solve(lambda batch: batch + 1, x, [0, 5], proven=False)
    np.testing.assert_allclose(result.values, x + 1, atol=1e-12)
    assert result.exact.all()


@pytest.mark.parametrize("digits", [1, 12, 31, 41, 46, 50, 53])
def test_integers_that_are_exact_are_those_that_were_put(rng, digits):
    spread = rng.integers(-(2**digits), 2**digits, (200, 3))
    stamps = 2**digits - rng.integers(0, 2 ** min(digits, 20), (200, 1))
    for x, (workers, blocks, lost) in itertools.product(
        [spread, stamps], [(12, 10, [0, 5]), (12, 10, [3]), (4, 2, [0, 1])]
    ):
        result = solve(identity, x, lost, workers, blocks)
        np.testing.assert_array_equal(result.values[result.exact], x[result.exact])
        assert (lengths(result.values - x) <= result.item_errors).all()
        assert result.exact.all() or digits > 41


def test_fractions_of_integers_are_not_rounded(rng):
    x = 2 * rng.integers(0, 100, (200, 2))
    x[10] = 7
    result = solve(lambda batch: batch / 2, x, [0, 5], proven=False)
    np.testing.assert_allclose(result.values, x / 2, atol=1e-11)
    assert result.exact.all()


def test_a_huge_item_does_not_excuse_a_false_claim(rng):
    x = rng.normal(size=(300, 4)).astype("f4")
    x[:10] = 1e9
    assert solve(np.abs, x, [3], proven=False).exact.sum() == 270


@pytest.mark.parametrize("scheme", ["lagrange", "systematic", "parity", "berrut", "spline"])
@pytest.mark.parametrize("kind", ["huge values", "cancelling"])
def test_no_scheme_is_sure_of_the_neighbours_of_a_huge_item(rng, scheme, kind):
    options = {"scheme": scheme, "arrange": "none"} | (
        {"degree": 1} if scheme == "lagrange" else {}
    )
    for lost in [], [0], [1, 6]:
        x, v = awkward(rng, kind, "f4"), rng.normal(size=16).astype("f4")
        v[1] = -v[0]
        result = bacc.simulate(
            lambda batch, v=v: batch @ v, x, workers=7, blocks=3, stragglers=lost, **options
        )
        off = np.abs(result.values - x.astype(np.longdouble) @ v)
        allowed = ROUNDINGS * np.finfo("f4").eps * lengths(x) * np.linalg.norm(v)
        assert (off <= allowed)[result.exact].all()
        if scheme == "lagrange":
            assert (off <= np.maximum(allowed, result.item_errors)).all()
        elif scheme in ("systematic", "parity"):
            assert (off <= np.maximum(allowed, 10 * result.item_errors)).all()


def test_ordinary_doubles_stay_exact_with_many_blocks(rng):
    x, scheme = rng.normal(size=(4224, 8)), make_scheme(Options("parity", 44, degree=1), 48, 4224)
    for _ in range(150):
        lost = rng.choice(48, 4, replace=False).tolist()
        if scheme.is_exact(sorted({*range(48)} - {*lost})):
            options = {"workers": 48, "blocks": 44, "scheme": "parity", "stragglers": lost}
            assert bacc.simulate("dot", x, params={"v": np.arange(8.0)}, **options).exact.all()
