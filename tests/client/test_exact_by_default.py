"""With no option, a job gives what the function gives in the caller's own process."""

import copy
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import bacc
from bacc_common.batch.fields import count_items
from bacc_worker.functions import Function
from tests.support import local_calls
from tests.support.items import spelled
from tests.support.waiting import eventually

X = np.linspace(1, 2, 60)


def comparable(values):
    if isinstance(values, dict):
        return {name: comparable(own) for name, own in values.items()}
    if isinstance(values, torch.Tensor):
        return values.dtype, values.shape, values.tolist()
    # Texts for items that are numbers come back as an array of texts.
    is_text = isinstance(values, np.ndarray) and values.dtype.kind == "U"
    return spelled(values.tolist() if is_text else values)


def check_draws(compute, seed, draws):
    rng = np.random.default_rng(seed)
    for _ in range(draws):
        name, x = local_calls.draw(rng)
        with torch.no_grad(), np.errstate(all="ignore"):
            f, own = local_calls.ALL[name], copy.deepcopy(x)
            expected = f(**own) if name in local_calls.ON_DICTS else f(own)
        before, result = local_calls.described(x), compute(name, x)
        assert comparable(result.values) == comparable(expected), (name, x, result)
        assert (result.exact.all(), local_calls.described(x)) == (True, before)


@pytest.mark.parametrize("workers", range(1, 8))
def test_a_job_equals_the_local_call(workers):
    with ThreadPoolExecutor(workers) as pool:
        for engine in bacc.simulate, partial(bacc.coded_map, executor=pool):

            def compute(name, x, engine=engine):
                return engine(local_calls.ALL[name], x, workers=workers)

            check_draws(compute, workers, 80)


@pytest.mark.slow
def test_a_job_equals_the_local_call_on_clusters_of_seven_workers_down_to_one():
    with (
        bacc.LocalCluster(7, functions=local_calls.ALL) as cluster,
        bacc.Client(cluster.address) as client,
    ):
        for workers in range(7, 0, -1):
            eventually(lambda workers=workers: len(client.status().workers) == workers)
            check_draws(client.compute, 100 + workers, 100)
            os.kill(cluster.worker_pids[workers - 1], signal.SIGTERM)


@pytest.mark.parametrize(
    "options",
    [{}, {"deadline": 60}, {"tolerance": 0}, {"audit": 2}, {"degree": 1}, {"robust": 0}],
)
def test_other_options_leave_a_job_exact(run, options):
    result = run("echo", X, **options)
    assert (result.scheme, result.values.tolist()) == ("auto", X.tolist())
    assert repr(result).startswith("Result(exact, ")


@pytest.mark.parametrize(
    "options",
    [
        {"wait_for": 6},
        {"blocks": 4},
        {"arrange": "similar"},
        {"points": "chebyshev"},
        {"robust": 1},
    ],
)
def test_an_option_of_the_fixed_schemes_asks_for_the_papers(run, options):
    result = run("echo", X, deadline=60, **options)
    named = bacc.simulate("identity", X, workers=6, scheme="berrut", **options)
    np.testing.assert_allclose(result.values, named.values, atol=1e-12)
    assert (result.scheme, repr(result)[:20]) == ("berrut", "Result(approximate, ")


def test_stragglers_ask_for_the_papers_scheme_if_the_items_are_numbers():
    simulate = partial(bacc.simulate, "identity", workers=4, stragglers=[1])
    assert (simulate(X).scheme, simulate(["a", "b"]).scheme) == ("berrut", "auto")
    assert repr(simulate(X, scheme="uncoded")).startswith("Result(incomplete, ")


def test_a_job_that_cannot_be_coded_never_starts_again_under_another_scheme(run):
    with pytest.raises(bacc.FunctionError, match="cannot be interpolated"):
        run("boxes", np.ones((9, 2)), params={"kind": "records"}, wait_for=6)


@pytest.mark.parametrize(
    ("f", "x", "expected"),
    [
        (lambda x: x.softmax(1), np.zeros((9, 2)), np.full((9, 2), 0.5)),
        (lambda x: x.astype("f8"), torch.ones(9), np.ones(9)),
        (lambda x: np.multiply(x, 0.5, out=x), np.arange(9), np.arange(9) / 2),
        (lambda x: torch.mean(x, 1), np.ones((9, 2), int), np.ones(9)),
        (torch.nn.LayerNorm(2), pd.DataFrame({"a": [1, 2], "b": [1.0, 2.0]}), np.zeros((2, 2))),
        ("square", pd.DataFrame({"a": [1, 2], "b": [0.5, 3]}), [[1, 0.25], [4, 9]]),
    ],
)
def test_a_conversion_turns_an_error_into_an_answer(f, x, expected):
    np.testing.assert_array_equal(bacc.simulate(f, x, workers=3).values, expected)


def test_a_conversion_never_rounds_and_never_hides_the_functions_own_error():
    def checks(x):
        if x.isnan().any():
            raise ValueError("the sensor is unplugged")
        return x

    with pytest.raises(bacc.FunctionError, match=r"AttributeError.*the sensor is unplugged"):
        bacc.simulate(checks, [np.nan], workers=2)
    with pytest.raises(bacc.FunctionError, match="float64 would round"):
        bacc.simulate(lambda x: np.multiply(x, 0.5, out=x), [2**60 + 1], workers=2)


def test_no_request_changes_how_the_next_is_called():
    def score(x):
        return torch.sum(x, dim=1) if len(x) else np.empty(0)

    function = Function(score)
    replies = [function({"": np.ones((count, 2))}, {}) for count in (0, 3, 0, 1)]
    assert [*map(count_items, replies)] == [0, 3, 0, 1]


def test_a_large_id_beside_a_float_is_not_rounded_in_a_result():
    def tagged(x):
        return [(2**60 + int(n), 0.5) if n % 2 else (2**60, 1) for n in x]

    for workers in 1, 9:
        assert bacc.simulate(tagged, np.arange(9), workers=workers).values == tagged(range(9))


@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame])
def test_late_items_are_filled_in_half_precision_and_in_frames_of_numbers(wrap):
    x, gate = np.linspace(0, 1, 400).astype("f2"), threading.Event()

    @bacc.function(max_batch=10)
    def sine(own):
        assert x[7] not in np.ravel(own) or gate.wait(60)
        return np.sin(np.ravel(own))

    with ThreadPoolExecutor(8) as pool:
        result = bacc.coded_map(sine, wrap(x), executor=pool, workers=8, deadline=1)
        gate.set()
    assert (result.values.dtype, result.exact[7], result.missing.any()) == (np.float16, 0, 0)
    np.testing.assert_allclose(result.values, np.sin(x), atol=0.02)


def test_results_in_half_precision_are_decoded_in_single_precision():
    result = bacc.simulate(lambda x: np.sin(x).astype("f2"), X, workers=6, stragglers=[2])
    np.testing.assert_allclose(result.values, np.sin(X).astype("f4"), atol=0.02, strict=True)


@pytest.mark.parametrize(
    "buffer",
    [
        np.zeros(2),
        torch.zeros(2),
        [0, 0],
        memoryview(bytearray(2)),
        pd.Series([0, 0]),
    ],
    ids=lambda buffer: type(buffer).__name__,
)
@pytest.mark.parametrize("wrap", [lambda own: own, lambda own: {"data": own}], ids=["", "record"])
def test_map_takes_an_item_when_it_is_yielded(client, buffer, wrap):
    def refilling():
        item = wrap(buffer)
        for number in range(40):
            buffer[0] = number
            yield item

    results = client.map("echo", refilling())
    assert [int((own["data"] if isinstance(own, dict) else own)[0]) for own in results] == [
        *range(40)
    ]
