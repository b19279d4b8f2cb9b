from dataclasses import replace

import numpy as np
import pytest

import bacc
from bacc_common.codes.grouping import Grouping
from bacc_common.codes.options import Options
from bacc_common.codes.sample import sample_items
from bacc_master.jobs.decoding import decode
from bacc_master.jobs.inputs import Coding, Inputs
from bacc_master.jobs.item_replies import ItemReplies
from bacc_master.jobs.items import Items
from bacc_master.jobs.replies import Work

APPROXIMATE = {
    "berrut": {},
    "spline": {"scheme": "spline"},
    "systematic": {"scheme": "systematic"},
    "parity": {"scheme": "parity"},
    "lagrange": {"scheme": "lagrange", "degree": 1},
    "nearest": {"scheme": "uncoded", "fill": "nearest"},
    "kriging": {"scheme": "replication", "fill": "kriging"},
}


def run(f, x, stragglers=(4, 6), **options):
    return bacc.simulate(f, x, workers=12, blocks=8, stragglers=stragglers, **options)


def top_share(result, truth):
    """The part of the squared error that lies in the least certain tenth of approximate items."""
    squares = np.square(result.values - truth).reshape(len(truth), -1).sum(axis=1)
    worst = np.argsort(-result.item_errors)[: np.count_nonzero(~result.exact) // 10]
    return squares[worst].sum() / squares.sum()


@pytest.mark.parametrize("name", APPROXIMATE)
@pytest.mark.parametrize("shape", [(797, 2), (3001, 3)], ids=["all sampled", "some sampled"])
def test_item_errors_find_the_worst_items_and_add_up(rng, name, shape):
    x = rng.normal(size=shape)
    result = run(np.sinh, x, **APPROXIMATE[name])
    assert np.array_equal(result.item_errors == 0, np.all(result.values == np.sinh(x), axis=1))
    assert top_share(result, np.sinh(x)) > 0.3
    total = np.linalg.norm(result.item_errors) / np.linalg.norm(result.values)
    assert total == pytest.approx(result.error_estimate, rel=0.1)


def test_very_many_scalars_still_have_errors_of_their_own(rng):
    x = rng.normal(size=40_000)
    result = run(np.sin, x, scheme="systematic", arrange="none")
    assert top_share(result, np.sin(x)) > 0.5
    true = np.linalg.norm(result.values - np.sin(x))
    assert 1 / 2 < np.linalg.norm(result.item_errors) / true < 2


@pytest.mark.parametrize("scheme", ["berrut", "parity"])
def test_item_errors_need_only_a_sample_of_the_items(rng, scheme):
    x, options = rng.normal(size=(2000, 2)), Options(scheme, 8, arrange="none")
    inputs, groups = Inputs({"": x}, 12, options), np.arange(0, 250, 5)
    sampled = groups, sample_items(inputs.grouping, groups).astype("f4")
    coding = Coding(inputs.scheme, Grouping(np.empty((2000, 0)), 8, None, sampled), options, {})
    replies = {n: {"": np.sinh(s)} for n, s in enumerate(inputs.shares[""]) if n not in (4, 6)}
    result = decode(coding, replies, 0)
    assert top_share(replace(result, values=result.values[""]), np.sinh(x)) > 0.2


@pytest.mark.parametrize("name", APPROXIMATE)
def test_a_guess_is_never_sure_where_the_function_is_flat(rng, name):
    result = run(lambda v: np.maximum(v, 1), rng.normal(size=2000), **APPROXIMATE[name])
    guessed = result.item_errors[~result.exact]
    assert guessed.min() > np.sqrt(np.mean(guessed**2)) / 200 > 0


@pytest.mark.parametrize(
    ("f", "stragglers", "options"),
    [
        (np.sin, [4, 6], {"scheme": "uncoded"}),
        (np.sin, range(2, 12), {"scheme": "systematic"}),
        (np.ones_like, [4, 6], {"scheme": "systematic"}),
        (np.ones_like, [4, 6], {"scheme": "uncoded", "fill": "nearest"}),
    ],
)
def test_errors_that_nothing_tells_are_infinite(rng, f, stragglers, options):
    result = run(f, rng.normal(size=(80, 2)), stragglers, **options)
    lost = np.count_nonzero(np.array(stragglers) < 8) * 10
    assert sorted(result.item_errors) == [0] * (80 - lost) + [np.inf] * lost


@pytest.mark.parametrize("name", ["berrut", "systematic", "nearest"])
@pytest.mark.parametrize("unit", [1e-200, 1e150])
def test_item_errors_cover_all_outputs_in_their_units(rng, name, unit):
    x = rng.normal(size=(80, 2))
    one = run(np.sin, x, **APPROXIMATE[name])
    two = run(
        lambda v: {"a": 3 * unit * np.sin(v), "b": 4 * unit * np.sin(v)}, x, **APPROXIMATE[name]
    )
    np.testing.assert_allclose(two.item_errors / unit, 5 * one.item_errors, rtol=1e-4)


def test_items_computed_afterwards_take_their_error_with_them(rng):
    x = rng.normal(size=(80, 2))
    replies = ItemReplies(Items({"": x}, Options("auto")))
    replies.add(Work(((0, 30),)), {"": np.sin(x[:30])})
    first = replies.decoder(thorough=True, earlier=None, last=False)()
    replies.add(Work(((30, 50),)), {"": np.sin(x[30:50])})
    second = replies.decoder(thorough=False, earlier=first, last=True)()

    expected = np.vstack([np.sin(x[:50]), first.values[""][50:]])
    np.testing.assert_array_equal(second.values[""], expected)
    assert np.flatnonzero(second.item_errors == 0).tolist() == [*range(50)]
    assert (first.exact.sum(), second.exact.sum(), second.missing.sum()) == (30, 50, 0)
    rest = np.linalg.norm(first.item_errors[50:]) / np.linalg.norm(first.item_errors)
    assert 0 < second.error_estimate == pytest.approx(rest * first.error_estimate)
