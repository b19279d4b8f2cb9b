import numpy as np
import pytest

import bacc
from tests.support.oracles import error

FUNCTIONS = [np.cos, np.arctan, lambda x: np.exp(-x * x), lambda x: np.sqrt(1 + x * x)]


@pytest.mark.parametrize(
    ("scheme", "needed"), [("berrut", 0.9), ("spline", 0.8), ("systematic", 0.8)]
)
def test_the_estimate_is_within_three_times_the_error(rng, scheme, needed):
    ratios = []
    for job in range(80):
        f, x = FUNCTIONS[job % 4], rng.normal(size=(rng.choice([8, 200, 3000]), rng.choice([1, 5])))
        lost = [rng.integers(8), rng.integers(12)]
        result = bacc.simulate(f, x[:1500], workers=12, blocks=8, scheme=scheme, stragglers=lost)
        ratios.append(result.error_estimate / error(result.values, f(x[:1500])))
    assert np.mean(np.abs(np.log(ratios)) < np.log(3)) >= needed


def test_a_sample_finds_the_few_groups_that_carry_the_error(rng):
    x = rng.standard_t(3, 200_000)
    result = bacc.simulate("identity", x, workers=12, blocks=8, stragglers=[3, 7])
    assert 0.5 < result.error_estimate / error(result.values, x) < 2


@pytest.mark.parametrize("scheme", ["berrut", "spline", "systematic"])
@pytest.mark.parametrize("replies", [1, 2])
def test_too_few_replies_give_no_estimate(rng, scheme, replies):
    x, lost = rng.normal(size=80), range(replies, 12)
    assert (
        bacc.simulate(np.sin, x, workers=12, scheme=scheme, stragglers=lost).error_estimate
        == np.inf
    )


def test_the_estimate_costs_the_workers_nothing_and_an_audit_measures(rng):
    x, sizes = rng.normal(size=(80, 2)), []

    def f(share):
        sizes.append(len(share))
        return np.sin(share)

    assert bacc.simulate(f, x, workers=12, blocks=8).audited_error is None
    assert sizes == [10] * 12
    audited = bacc.simulate(f, x, workers=12, blocks=8, audit=80)
    assert audited.audited_error == pytest.approx(error(audited.values, np.sin(x)))


def test_a_tolerance_ends_the_job_early_or_says_that_it_was_not_met(rng):
    x = rng.normal(size=400)
    loose = bacc.simulate(np.sin, x, workers=30, blocks=8, tolerance=0.05)
    assert (loose.stop_reason, loose.tolerance_met) == ("tolerance", True)
    assert len(loose.responded) < 30
    tight = bacc.simulate(np.sin, x, workers=30, blocks=8, tolerance=1e-12)
    assert (tight.stop_reason, tight.tolerance_met) == ("complete", False)


@pytest.mark.parametrize("scheme", ["berrut", "spline", "systematic", "replication"])
@pytest.mark.parametrize("liars", [0, 1, 2])
def test_robust_mode_drops_exactly_the_liars(rng, scheme, liars):
    x, calls = rng.normal(size=(400, 4)), iter(range(12))

    def f(share):
        return rng.normal(0, 20, share.shape) if next(calls) < liars else np.sin(share)

    result = bacc.simulate(f, x, workers=12, blocks=4, scheme=scheme, robust=2)
    assert len(result.suspects) == liars
    assert error(result.values, np.sin(x)) < 0.2


def test_robust_mode_finds_a_single_wild_value_and_trusts_honest_copies(rng):
    x, calls = rng.normal(size=(400, 4)), iter(range(12))

    def f(share):
        reply = np.sin(share)
        reply[7, 2] += 1e6 * (next(calls) == 5)
        return reply

    assert len(bacc.simulate(f, x, workers=12, robust=2).suspects) == 1
    for blocks in 1, 2, 6, 8:
        assert not bacc.simulate(
            np.sin, x, workers=12, blocks=blocks, scheme="replication", robust=2
        ).suspects


@pytest.mark.parametrize("workers", [9, 12])
@pytest.mark.parametrize("shape", [(16,), (300, 4), (64, 40), (20_000,)])
@pytest.mark.parametrize("f", [np.abs, lambda v: np.maximum(-v, 0)], ids=["kink", "alarm"])
def test_a_function_that_only_looks_affine_never_gets_a_tiny_estimate(rng, workers, shape, f):
    x = rng.uniform(5, 6, shape)
    x[0] = -1  # in block 0, whose mixes are still positive
    for arrange in "similar", "none":
        options = {"workers": workers, "blocks": 8, "scheme": "systematic", "arrange": arrange}
        results = [bacc.simulate(f, x, stragglers=[lost], **options) for lost in (0, 7)]
        for result in results:
            assert result.error_estimate > min(error(result.values, f(x)), 1) / 30
