import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, make_smoothing_spline

import bacc
from bacc_common.codes.options import Options
from bacc_common.codes.schemes import SCHEMES, make_scheme
from bacc_common.codes.spline_matrices import spline_basis
from tests.support.oracles import error, points


def own_options(scheme):
    return {"degree": 1} if scheme == "lagrange" else {}


@given(
    scheme=st.sampled_from(list(SCHEMES)),
    count=st.integers(1, 70),
    shape=st.lists(st.sampled_from([1, 2, 9]), max_size=3),
    dtype=st.sampled_from(["f4", "f8"]),
    arrange=st.sampled_from(["similar", "none"]),
    blocks=st.integers(1, 6),
)
def test_any_shape_and_count_comes_back_in_order(scheme, count, shape, dtype, arrange, blocks):
    x = np.random.default_rng(count).normal(size=(count, *shape)).astype(dtype)
    options = {"scheme": scheme, "blocks": blocks, "arrange": arrange, **own_options(scheme)}
    result = bacc.simulate(lambda v: 2 * v, x, workers=101, **options)
    assert (result.values.shape, result.values.dtype) == (x.shape, x.dtype)
    assert error(result.values, 2 * x) < 0.06


@given(
    scheme=st.sampled_from(["berrut", "spline", "systematic", "parity", "replication"]),
    workers=st.integers(1, 9),
    seed=st.integers(0, 10_000),
    scale=st.sampled_from([0.0, 1e-200, 1.0, 1e150]),
)
def test_any_survivors_and_any_scale_give_finite_values(scheme, workers, seed, scale):
    rng = np.random.default_rng(seed)
    x = rng.integers(-2, 3, (rng.integers(1, 200), rng.choice([1, 5, 60]))) * scale
    options = {"fill": rng.choice(["nearest", "kriging"])} if scheme == "replication" else {}
    options |= {"blocks": rng.integers(1, workers + 1), "scheme": scheme, "robust": seed % 2}
    stragglers = rng.permutation(workers)[: rng.integers(workers)]
    result = bacc.simulate(np.abs, x, workers=workers, stragglers=stragglers, **options)
    assert np.isfinite(result.values).all()
    assert result.error_estimate >= 0
    assert (result.item_errors >= 0).all()
    assert np.array_equal(result.exact, result.item_errors == 0)


@pytest.mark.parametrize("arrange", ["similar", "none"])
@pytest.mark.parametrize("shape", [(21, 20_000), (20_001, 3), (403, 100)])
def test_tiles_of_large_batches_line_up(rng, shape, arrange):
    x = rng.normal(size=shape)
    result = bacc.simulate(
        np.negative, x, workers=6, blocks=4, scheme="lagrange", degree=1, arrange=arrange
    )
    np.testing.assert_allclose(result.values, -x, atol=1e-10)


@pytest.mark.parametrize("count", [2, 3, 4, 12])
def test_splines_agree_with_scipy_and_are_straight_outside(rng, count):
    nodes, y = points(count) * 0.8, rng.normal(size=count)
    spline = CubicSpline(nodes[::-1], y[::-1], bc_type="natural")
    inside = np.linspace(-0.8, 0.8, 33)
    np.testing.assert_allclose(spline_basis(nodes, inside) @ y, spline(inside), atol=1e-10)
    ends = np.array([-0.8, 0.8])
    tangents = spline(ends) + spline(ends, 1) * ends / 4
    np.testing.assert_allclose(spline_basis(nodes, ends * 1.25) @ y, tangents, atol=1e-10)


def test_smoothing_agrees_with_scipy(rng):
    nodes, y, at = points(15), rng.normal(size=15), np.linspace(-1, 1, 21)
    expected = make_smoothing_spline(nodes[::-1], y[::-1], lam=0.01)(at)
    np.testing.assert_allclose(spline_basis(nodes, at, 0.01) @ y, expected, atol=1e-9)


def test_smoothing_helps_with_a_noisy_function(rng):
    x = rng.uniform(-1, 1, 400)

    def run(smoothing):
        noisy = lambda v: np.sin(v) + rng.normal(0, 0.05, v.shape)  # noqa: E731
        result = bacc.simulate(noisy, x, workers=40, blocks=8, scheme="spline", smoothing=smoothing)
        return error(result.values, np.sin(x))

    assert run(0.1) < run(0) / 2


def test_spline_is_200_times_better_than_the_paper_on_xsinx(rng):
    errors = []
    for _ in range(30):
        x, lost = rng.uniform(-1, 1, 20), rng.permutation(251)[:25]
        runs = ({"arrange": "none"}, {"scheme": "spline"})
        results = (
            bacc.simulate("xsinx", x, workers=251, blocks=20, stragglers=lost, **o) for o in runs
        )
        errors.append([error(result.values, x * np.sin(x)) for result in results])
    paper, spline = np.median(errors, axis=0)
    assert paper > 200 * spline


class TestSystematic:
    def test_answered_items_are_exact_and_marked(self, rng):
        x = rng.normal(size=(80, 6))
        whole = bacc.simulate(np.sin, x, workers=12, blocks=8, scheme="systematic")
        np.testing.assert_array_equal(whole.values, np.sin(x))
        assert (whole.error_estimate, whole.exact.all()) == (0, True)
        part = bacc.simulate(
            np.sin, x, workers=12, blocks=8, scheme="systematic", stragglers=[2, 5]
        )
        np.testing.assert_array_equal(part.exact, (part.values == np.sin(x)).all(axis=1))
        assert part.exact.sum() == 60

    @pytest.mark.parametrize(
        ("workers", "blocks"), [(12, 8), (9, 8), (10, 8), (3, 2), (8, 5), (20, 3)]
    )
    @pytest.mark.parametrize(("count", "width", "outputs"), [(8, 30, 4), (500, 30, 1), (203, 1, 1)])
    def test_an_affine_function_survives_any_one_loss(
        self, rng, workers, blocks, count, width, outputs
    ):
        x, matrix = rng.normal(size=(count, width)), rng.normal(size=(width, outputs))
        for lost in range(workers):
            result = bacc.simulate(
                lambda v: v @ matrix + 3,
                x,
                workers=workers,
                blocks=blocks,
                scheme="systematic",
                stragglers=[lost],
            )
            np.testing.assert_allclose(result.values, x @ matrix + 3, rtol=0, atol=1e-6)

    def test_one_spare_does_not_amplify_a_curved_function(self, rng):
        x = rng.normal(size=(1000, 10))
        result = bacc.simulate(np.abs, x, workers=9, blocks=8, scheme="systematic", stragglers=[4])
        lost = ~result.exact
        assert error(result.values[lost], np.abs(x[lost])) < 0.7

    @pytest.mark.parametrize("workers", [9, 12, 40])
    def test_shares_stay_in_the_range_of_the_data(self, rng, workers):
        x = np.exp(rng.normal(0, 3, 64))
        result = bacc.simulate(
            "log", x, workers=workers, blocks=8, scheme="systematic", arrange="none", stragglers=[1]
        )
        assert np.isfinite(result.values).all()
        assert not result.failures
        with pytest.raises(bacc.FunctionError, match=r"domain.*systematic"):
            bacc.simulate("log", x, workers=workers, blocks=8, arrange="none")


class TestLagrange:
    def test_is_exact_from_the_threshold_on(self, rng):
        x, coefficients = rng.uniform(-1, 1, 30), [1, -2, 0, 3]
        options = {"workers": 12, "blocks": 3, "scheme": "lagrange", "degree": 3}
        options["params"] = {"coefficients": coefficients}
        for lost in range(6):
            result = bacc.simulate(
                "polynomial", x, stragglers=rng.permutation(12)[:lost], **options
            )
            np.testing.assert_allclose(result.values, np.polyval(coefficients[::-1], x), atol=1e-9)
            assert result.error_estimate == np.inf if lost == 5 else result.error_estimate < 1e-10
        with pytest.raises(bacc.BaccError, match="6 replies, below the recovery threshold of 7"):
            bacc.simulate("polynomial", x, stragglers=range(6), **options)

    def test_a_degree_stated_too_low_shows_in_the_estimate(self, rng):
        x = rng.uniform(-2, 2, 300)
        result = bacc.simulate(
            np.exp, x, workers=8, blocks=3, scheme="lagrange", degree=1, arrange="none"
        )
        assert result.error_estimate > error(result.values, np.exp(x)) / 3


class TestBaselines:
    def test_lost_items_are_missing(self, rng):
        x = rng.normal(size=22)
        result = bacc.simulate(np.sin, x, workers=4, scheme="uncoded", stragglers=[1])
        np.testing.assert_array_equal(np.flatnonzero(result.missing), np.arange(1, 22, 4))
        np.testing.assert_array_equal(np.isnan(result.values), result.missing)
        assert result.error_estimate == np.inf

    def test_lost_items_can_copy_the_nearest_answered_one(self, rng):
        x = rng.normal(size=(90, 5))
        result = bacc.simulate(
            np.sin, x, workers=6, scheme="uncoded", stragglers=[1, 4], fill="nearest"
        )
        answered = x[result.exact]
        nearest = np.linalg.norm(x[:, None] - answered, axis=2).argmin(axis=1)
        np.testing.assert_array_equal(result.values, np.sin(answered[nearest]))
        assert not result.missing.any()

    def test_replication_loses_a_block_only_with_all_its_copies(self, rng):
        x = rng.normal(size=12)
        for lost in itertools.combinations(range(6), 2):
            result = bacc.simulate(
                np.sin, x, workers=6, blocks=3, scheme="replication", stragglers=lost
            )
            assert result.missing.sum() == (4 if lost[1] - lost[0] == 3 else 0)

    def test_hedging_recovers_with_a_single_live_worker(self, rng):
        x = rng.normal(size=12)
        result = bacc.simulate(np.sin, x, workers=4, scheme="hedged", stragglers=[0, 1, 3])
        np.testing.assert_array_equal(result.values, np.sin(x))


@pytest.mark.parametrize("scheme", ["berrut", "spline"])
@pytest.mark.parametrize("workers", [12, 50])
def test_expendable_points_lie_apart(scheme, workers):
    places = sorted(make_scheme(Options(scheme), workers, 1000).expendable(3))
    assert np.diff(places).min() > 1


@pytest.mark.parametrize("scheme", ["berrut", "spline", "systematic"])
def test_losing_the_expendable_points_beats_losing_random_ones(rng, scheme):
    x = rng.normal(size=(256, 4))

    def cost(lost):
        result = bacc.simulate(np.tanh, x, workers=12, blocks=8, scheme=scheme, stragglers=lost)
        return error(result.values, np.tanh(x))

    placed = cost(make_scheme(Options(scheme, 8), 12, 256).expendable(2))
    assert placed < np.mean([cost(lost) for lost in itertools.combinations(range(12), 2)])


@pytest.mark.parametrize("scheme", ["uncoded", "replication"])
def test_filling_by_kriging_is_the_decoder_of_systematic(rng, scheme):
    x = rng.normal(size=(203, 3))

    def run(**options):
        return bacc.simulate(np.sin, x, workers=8, blocks=8, stragglers=[2, 5], **options)

    kriged = run(scheme=scheme, fill="kriging")
    np.testing.assert_allclose(kriged.values, run(scheme="systematic").values)
    assert not kriged.missing.any()
    copied = run(scheme=scheme, fill="nearest")
    assert 0 < error(kriged.values, np.sin(x)) < error(copied.values, np.sin(x)) / 2
