"""Functions whose items depend on each other, declared with `split=False` or wrongly with True."""

import contextlib
import time

import numpy as np
import pytest

import bacc
from tests.support import functions

X = np.linspace(0, 1, 101) ** 2


@pytest.mark.parametrize(
    "options", [{}, {"wait_for": 2}, {"scheme": "auto", "audit": 5}, {"scheme": "replication"}]
)
def test_the_function_gets_the_whole_request(run, options):
    result = run("centres_whole", X, **options)
    np.testing.assert_array_equal(result.values, X - X.mean())
    assert (result.exact.tolist(), result.scheme) == ([True] * 101, "auto")
    assert "not split" in result.explanation


def test_its_inputs_and_outputs_may_count_different_things(run):
    values = run("summary", {"a": X, "b": ["x", "y"], "c": 0.5, "d": np.zeros((2, 0))}).values
    assert (values["n"].tolist(), values["all"]) == (101, ["x", "y", "end"])


def test_it_is_never_mixed_or_cut_to_fit(run, client):
    with pytest.raises(bacc.InputError, match=r"weighted sums.*split=False"):
        run("centres_whole", X, scheme="systematic")
    with pytest.raises(bacc.InputError, match="101 items, and the function has max_batch=9"):
        bacc.simulate(bacc.function(functions.centres, split=False, max_batch=9), X, workers=2)


def test_it_cannot_run_on_the_shares_of_a_dataset(client):
    dataset = client.put("whole-requests", X)
    with pytest.raises(bacc.InputError, match="needs each request whole"):
        dataset.compute("centres_whole")
    dataset.delete()


def test_a_whole_request_gets_a_second_try(tmp_path):
    @bacc.function(split=False)
    def hangs_the_first_time(x):
        with contextlib.suppress(FileExistsError):
            (tmp_path / "called").touch(exist_ok=False)
            time.sleep(600)
        return x - x.mean()

    served = {"centres": hangs_the_first_time}
    with bacc.LocalCluster(2, functions=served) as cluster, bacc.Client(cluster.address) as client:
        result = client.compute("centres", X)
    np.testing.assert_array_equal(result.values, X - X.mean())
    assert "the request sent again" in result.explanation


@pytest.mark.parametrize("scheme", ["auto", "uncoded", "systematic"])
def test_an_audit_that_disagrees_withdraws_exactness(run, scheme):
    result = run("centres_cut", np.arange(101.0) ** 2, scheme=scheme, audit=9)
    assert not result.exact.any()
    assert (result.error_estimate, result.item_errors.min()) == (np.inf, np.inf)
    assert "split=False" in result.explanation


def test_an_audit_reads_lists_and_nan_too(run):
    result = run("first", [f"word {n}" for n in range(99)], audit=20)
    assert (result.exact.any(), result.audited_error > 0) == (False, True)
    result = run("echo", np.where(X > 0.5, np.nan, X), scheme="auto", audit=50)
    assert (result.exact.all(), result.audited_error) == (True, 0)


def test_replies_that_disagree_in_shape_are_not_exact(run):
    with pytest.raises(bacc.FunctionError, match=r"differ in form.*split=False"):
        bacc.simulate(functions.ALL["pairs"], X, workers=2, scheme="auto")
    result = run("pairs", X[:12], scheme="uncoded", audit=3)
    assert (result.exact.any(), "split=False" in result.explanation) == (False, True)


def test_one_reply_of_another_shape_casts_doubt_on_the_rest():
    def padded(x):
        return np.ones((len(x), 1 + int(x.max())))

    result = bacc.simulate(bacc.function(padded, split=True), X[1:], workers=4, scheme="uncoded")
    assert (result.exact.any(), "split=False" in result.explanation) == (False, True)
    assert "split=False" in result.failures[3]
