"""What a function gets and returns is what the user meant, in every engine."""

import collections
import itertools
import mmap
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch

import bacc
from bacc_common.codes.schemes import SCHEMES
from tests.support import functions
from tests.support.oracles import error

X = np.random.default_rng(0).uniform(size=(60, 3))


def test_a_reused_output_array_never_gives_one_job_anothers_values(run):
    def job(seed):
        x = np.random.default_rng(seed).normal(size=(60, 16))
        np.testing.assert_array_equal(run("reuses", x, scheme="uncoded").values, np.tanh(x))

    with ThreadPoolExecutor(4) as pool:
        assert len([*pool.map(job, range(40))]) == 40


def test_a_new_wrapper_for_each_job_does_not_hide_a_reused_array():
    output = np.ndarray(X.shape, buffer=mmap.mmap(-1, X.nbytes))

    def scaled(x, factor):
        np.multiply(x, factor, out=output)
        time.sleep(0.001)
        return output

    with ThreadPoolExecutor(4) as pool:
        for k in range(20):
            options = {"workers": 4, "scheme": "replication", "blocks": 1}
            result = bacc.coded_map(lambda x, k=k: scaled(x, k), X, executor=pool, **options)
            np.testing.assert_array_equal(result.values, k * X)


def test_a_function_that_merely_keeps_its_results_does_not_take_turns():
    gate, tickets, log = threading.Event(), itertools.count(), []

    def f(x):
        assert next(tickets) or gate.wait(30)
        log.append(result := 2 * x)
        return result

    with ThreadPoolExecutor(4) as pool:
        result = bacc.coded_map(f, X, executor=pool, workers=4, wait_for=3, deadline=10)
        gate.set()
    assert result.stop_reason == "wait_for"


def test_threads_take_turns_at_a_reused_tensor_too():
    output = torch.empty(10, 3, dtype=torch.float64)

    @bacc.function(split=True)
    def f(x):
        torch.tanh(torch.as_tensor(x), out=output)
        functions.reuses(x)
        return output.detach()

    with ThreadPoolExecutor(6) as pool:
        result = bacc.coded_map(f, X, executor=pool, workers=6, scheme="uncoded")
    np.testing.assert_allclose(result.values, np.tanh(X))


@pytest.mark.parametrize(
    "value",
    [
        {"z": 1.0, "a": (1, [2.0, None]), 3: {(1, 2): True}},
        [2**70, -(2**63), float("inf"), -0.0, 1j, b"\0", "é", range(1, 9, 2), (), {}],
        np.arange(6, dtype=">i2").reshape(2, 3).T,
        np.array(["a", "bc"]),
        np.zeros((0, 2)),
        np.float32(0.1),
        np.datetime64("2020-02-29"),
        np.arange(3e5),
        np.ma.masked_equal([1.0, 2.0], 2),
        np.array([(1, 2.5)], [("a", "i2"), ("b", "f4")]),
        np.array([["a", None]], object),
    ],
    ids=lambda value: type(value).__name__,
)
def test_parameters_arrive_as_given(client, value):
    params = {"given": value, "expected": functions.describe(value)}
    assert client.compute("compares", X, params=params, scheme="uncoded").exact.all()


def test_each_call_gets_parameters_of_its_own():
    def f(x, weights, more):
        weights *= 2
        return x * weights * more.pop("factor")

    params = {"weights": np.ones(3), "more": {"factor": 5}}
    result = bacc.simulate(f, X, workers=4, scheme="uncoded", params=params)
    np.testing.assert_allclose(result.values, 10 * X)
    assert (params["weights"].sum(), params["more"]) == (3, {"factor": 5})


def test_a_subclass_arrives_as_its_base(client):
    point = collections.namedtuple("Point", "x y")(1, 2.0)
    params = {"given": point, "expected": functions.describe((1, 2.0))}
    assert client.compute("compares", X, params=params, scheme="uncoded").exact.all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_dicts_of_arrays_go_in_and_come_out(run, rng, scheme):
    x = {
        "spot": rng.integers(90, 110, 500),
        "volatility": rng.uniform(0.1, 1, (500, 1)).astype("f4"),
    }
    options = {"degree": 2} if scheme == "lagrange" else {}
    result = run("price", x, scheme=scheme, wait_for=6, audit=500, **options)
    truth = functions.price(x)
    assert [(name, v.shape, v.dtype) for name, v in result.values.items()] == [
        ("price", (500,), np.float64),
        ("greeks", (500, 2), np.float32),
    ]
    worst = max(error(result.values[name], truth[name]) for name in truth)
    assert worst < (1e-7 if result.exact.all() else 0.02)
    assert result.audited_error == pytest.approx(worst, abs=1e-6)


def test_dicts_of_large_tensors(client):
    x = {"spot": torch.rand(300_000), "volatility": torch.rand(300_000, 7)}
    result = client.compute("price", x, scheme="uncoded", blocks=2)
    expected = x["spot"] * x["volatility"][:, 0].tanh()
    torch.testing.assert_close(result.values["price"], expected)
    torch.testing.assert_close(result.values["greeks"][:, 1], expected)


def test_the_estimate_is_that_of_the_worst_output():
    def f(x):
        return {"large": 1e9 + x, "rough": np.sin(9 * x)}

    both = bacc.simulate(f, X, workers=6, stragglers=[2])
    alone = bacc.simulate(lambda x: np.sin(9 * x), X, workers=6, stragglers=[2])
    assert both.error_estimate == alone.error_estimate


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        ({}, "dict of 0 arrays"),
        ({"a": X, "b": X[1:]}, "same number of items"),
        ({0: X}, "key 0"),
        ({"": X}, "key ''"),
        ({"a": X, "b": X * np.nan}, "input 'b' holds NaN"),
    ],
)
def test_bad_dicts_are_named(run, x, cause):
    with pytest.raises(bacc.InputError, match=cause):
        run("price", x, scheme="berrut")


@pytest.mark.parametrize("items", [6, 12, 18])
def test_a_tuple_of_outputs_is_refused_at_any_size(run, items):
    with pytest.raises(bacc.FunctionError, match="return a dict"):
        run("pair", X[:items], scheme="uncoded")


@pytest.mark.parametrize("items", [4, 6, 8])
def test_a_list_is_a_row_for_each_item_or_is_refused(items):
    run = partial(bacc.simulate, x=X[:items], workers=2, scheme="uncoded")
    np.testing.assert_array_equal(run(lambda x: [2 * row for row in x]).values, 2 * X[:items])
    with pytest.raises(bacc.FunctionError, match="return a dict"):
        run(lambda x: [x[:, 0], x[:, 1]])
    with pytest.raises(bacc.FunctionError, match="return a dict"):
        run(lambda x: {"both": [x[:, 0], x[:, 1]]})
    np.testing.assert_array_equal(run(lambda x: list(np.squeeze(x))).values, X[:items])


@pytest.mark.parametrize("scheme", ["uncoded", "replication", "hedged"])
def test_labels_pass_where_nothing_is_mixed_or_filled(run, scheme):
    result = run("labels", X, scheme=scheme, audit=9)
    np.testing.assert_array_equal(result.values, X.argmax(axis=1), strict=True)
    assert (result.error_estimate, result.audited_error) == (0, 0)
    assert run("names", X, scheme=scheme).values.tolist() == functions.ALL["names"](X).tolist()
    with pytest.raises(bacc.FunctionError, match="class labels"):
        run("labels", X, scheme=scheme, fill="nearest")


def test_a_missing_label_is_no_class():
    result = bacc.simulate(functions.ALL["labels"], X, workers=3, scheme="uncoded", stragglers=[1])
    assert set(result.values[result.missing]) == {np.iinfo(np.int64).min}
    assert result.error_estimate == np.inf


def test_integers_become_floats_only_for_mixing_or_filling_and_are_never_rounded(run):
    assert set(run("type_of", np.arange(9, dtype="u1"), scheme="uncoded").values) == {"uint8"}
    large = np.arange(9) + 2**53
    assert run("in_place", large, scheme="uncoded").values.tolist() == (2 * large).tolist()
    for options in {"scheme": "uncoded", "fill": "nearest"}, {"scheme": "berrut"}:
        assert run("in_place", large % 9, **options).values.dtype == np.float64
        with pytest.raises(bacc.InputError, match="float64 would round"):
            run("in_place", large, **options)


class Hashed(torch.nn.Embedding):
    def forward(self, ids):
        return super().forward((ids * 2654435761).long() % self.num_embeddings)


def test_integer_models_get_their_integers():
    table, hashed, ids = torch.nn.Embedding(50, 2), Hashed(50, 2), np.arange(40).reshape(20, 2)
    for model, x in (table, ids.astype("u1")), (hashed, ids), (hashed, ids + 2**24 + 1):
        result = bacc.simulate(model, x, workers=4, scheme="hedged")
        np.testing.assert_array_equal(result.values, model(torch.tensor(x).long()).detach())
    with pytest.raises(bacc.FunctionError, match="only where nothing is mixed"):
        bacc.simulate(table, ids, workers=4, scheme="systematic")


@pytest.mark.parametrize("scheme", ["uncoded", "systematic"])
def test_a_float_model_takes_small_integers_and_refuses_to_round_large_ones(scheme):
    model, x = torch.nn.Linear(2, 1), np.arange(40).reshape(20, 2)
    result = bacc.simulate(model, x, workers=4, scheme=scheme)
    np.testing.assert_allclose(result.values, model(torch.tensor(x).float()).detach(), atol=1e-5)
    with pytest.raises(bacc.FunctionError, match="float32 would round"):
        bacc.simulate(model, x + 2**24, workers=4, scheme=scheme)


@pytest.mark.parametrize("name", ["CancelledError", "SystemExit", "GeneratorExit", "StopIteration"])
def test_whatever_a_function_raises_is_its_own_error(run, name):
    with pytest.raises(bacc.FunctionError, match=name):
        run("throws", X, params={"name": name})


def test_a_keyboard_interrupt_stops_only_the_users_own_program(client):
    with pytest.raises(bacc.FunctionError, match="KeyboardInterrupt"):
        client.compute("throws", X, params={"name": "KeyboardInterrupt"})
    with pytest.raises(KeyboardInterrupt):
        bacc.simulate(functions.throws, X, workers=2, params={"name": "KeyboardInterrupt"})


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_function_may_use_a_process_pool(client, method):
    result = client.compute("pooled", X, params={"method": method}, scheme="uncoded", blocks=2)
    np.testing.assert_array_equal(result.values, 2 * X)
    assert client.compute("in_place", X, scheme="uncoded").exact.all()
