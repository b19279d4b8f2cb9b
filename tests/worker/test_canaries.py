"""A process that fails on what used to work is replaced, and one that gets bad requests is not."""

from pathlib import Path

import numpy as np
import pytest

import bacc
from tests.support.waiting import eventually, metric

POISON, BAD = -1.0, -2.0
poisoned = []


def model(x, outage=""):
    if POISON in x:
        poisoned.append(True)
    if poisoned or BAD in x or (outage and Path(outage).exists()):
        raise RuntimeError("no")  # the same text for every cause
    return x


@pytest.fixture(scope="module")
def cluster():
    names = "small", "large", "bad", "outage"
    functions = dict.fromkeys(names, model) | {"warmed": bacc.function(model, warmup=np.ones(1))}
    with bacc.LocalCluster(1, functions=functions) as started:
        yield started


def replaced(client):
    urls = [worker.metrics_url for worker in client.status().workers]
    return [metric(url, "bacc_worker_restarts_total", cause="broken") for url in urls]


def fail(client, function, value, **params):
    with pytest.raises(bacc.FunctionError, match="RuntimeError: no"):
        client.compute(function, np.array([value]), params=params)


@pytest.mark.parametrize("function", ["small", "large", "warmed"])
def test_no_good_request_fails_after_a_lasting_error(client, function):
    x, [before] = np.ones((1, 2**17 if function == "large" else 1)), replaced(client)
    if function != "warmed":
        client.compute(function, x)
    for _ in range(2):  # the second time, nothing has succeeded in the new process
        fail(client, function, POISON)
    np.testing.assert_array_equal(client.compute(function, x).values, x)
    assert replaced(client) == [before + 2]


def test_bad_requests_replace_no_process(client):
    before = replaced(client)
    for _ in range(3):  # at first nothing has worked
        for _ in range(5):
            fail(client, "bad", BAD)
        client.compute("bad", np.ones(1))
    assert replaced(client) == before


def test_a_failure_that_a_new_process_does_not_mend_replaces_one(client, tmp_path):
    outage, [before] = tmp_path / "down", replaced(client)
    client.compute("outage", np.ones(1), params={"outage": str(outage)})
    outage.touch()
    for _ in range(5):
        fail(client, "outage", 1.0, outage=str(outage))
    outage.unlink()
    client.compute("outage", np.ones(1), params={"outage": str(outage)})
    assert replaced(client) == [before + 1]


@pytest.mark.slow
def test_a_process_in_which_nothing_has_worked_is_replaced_once_others_do_its_work():
    functions = {"model": bacc.function(model, max_batch=4)}
    with bacc.LocalCluster(2, functions=functions) as own, bacc.Client(own.address) as client:
        client.compute("model", np.ones(1))
        fail(client, "model", POISON)
        names = set()

        def both_serve():
            names.update(client.compute("model", np.ones(1)).worker_names)
            return len(names) == 2

        eventually(both_serve)
        assert replaced(client) == [1, 1]
