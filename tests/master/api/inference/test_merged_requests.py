"""Requests of all protocols that share calls on a real worker."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import numpy as np
import pytest

import bacc
from tests.support.commands import Services
from tests.support.serving import answer_on, ask, infer, rpc, serving_master, tensor, unfinished
from tests.support.waiting import eventually, metric

FUNCTIONS = """
import os, time
import numpy as np
import bacc

def wait(x, gate):
    while os.path.exists(gate):
        time.sleep(0.005)
    return x

@bacc.function(max_batch=8)
def sized(x, scale=1):
    if (x < 0).any():
        raise ValueError(f"negative among {x.tolist()}")
    return {"value": x * scale, "call": np.full(len(x), len(x))}

@bacc.function(max_batch=8, warmup=["hello"])
def lengths(texts):
    return {"own": [len(text) for text in texts], "longest": [max(map(len, texts))] * len(texts)}

@bacc.function(max_batch=8)
def repeated(x):
    return np.repeat(x[:, None], x[0], axis=1) / (x[:, None] != 3)

whole = bacc.function(lambda x: np.full(len(x), len(x)), max_batch=8, split=False)

def plain(x):
    return np.full(len(x), len(x))
"""


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    folder = tmp_path_factory.mktemp("merged")
    (file := folder / "merged.py").write_text(FUNCTIONS)
    with Services(folder) as services:
        started = serving_master(services)
        services.workers(1, started, "--function", file)
        yield started
        eventually(
            lambda: gauge(started, "jobs_in_flight") == gauge(started, "buffered_bytes") == 0
        )
        assert "Traceback" not in started.log.read_text()


def gauge(master, name, **labels):
    return metric(master.metrics_url, f"bacc_{name}", **labels)


@contextmanager
def occupied(master, gate):
    """Keep the only worker busy, so that requests queue."""
    gate.touch()
    request = {"inputs": [tensor([0])], "parameters": {"params": {"gate": str(gate)}}}
    body = json.dumps(request).encode()
    with unfinished(master, "wait", body, len(body)) as connection:
        eventually(lambda: gauge(master, "jobs_in_flight") > gauge(master, "queued_jobs"))
        yield
        gate.unlink()
        assert answer_on(connection).status == 200


def together(master, gate, *calls):
    """What the calls return or raise, if all are queued before the worker becomes free."""
    with ThreadPoolExecutor(len(calls)) as pool, occupied(master, gate):
        futures = [pool.submit(call) for call in calls]
        eventually(lambda: gauge(master, "queued_jobs") == len(calls))
        gate.unlink()
        outcomes = [future.exception() or future.result() for future in futures]
        gate.touch()
    return outcomes


def over_http(master, number, function="sized", **more):
    def call():
        answer = infer(master, function, tensor([number]), **more)
        return answer.json.get("error") or [own["data"][0] for own in answer.json["outputs"]]

    return call


def over_grpc(master, number):
    def call():
        given = {"name": "input", "datatype": "FP64", "shape": [1]}
        request = {
            "model_name": "sized",
            "inputs": [given | {"contents": {"fp64_contents": [number]}}],
        }
        value, size = rpc(master, "ModelInfer", request).raw_output_contents
        return [*np.frombuffer(value), *np.frombuffer(size, int)]

    return call


def from_python(master, x, function="sized", **options):
    def call():
        with bacc.Client(master.address) as client:
            values = client.compute(function, x, **{"scheme": "auto", **options}).values
        return [own[0] for own in values.values()] if isinstance(values, dict) else values[0]

    return call


@pytest.mark.parametrize("turn", ["the first time", "with their plans kept"])
def test_all_protocols_share_one_call(master, gate, turn):
    ways = over_http, over_grpc, lambda master, n: from_python(master, [float(n)])
    before = gauge(master, "batch_size_sum", function="sized")
    outcomes = together(master, gate, *(ways[n % 3](master, n) for n in range(6)))
    assert outcomes == [[n, 6] for n in range(6)]
    assert gauge(master, "batch_size_sum", function="sized") == before + 6


def test_only_the_bad_request_fails_and_it_sees_no_other(master, gate):
    calls = [over_http(master, 71), over_http(master, -1), over_grpc(master, 72)]
    calls += [over_grpc(master, -2), from_python(master, [73.0]), from_python(master, [-3.0])]
    outcomes = together(master, gate, *calls)
    assert [outcome[0] for outcome in outcomes[::2]] == [71, 72, 73]
    errors = outcomes[1], outcomes[3].details(), str(outcomes[5])
    assert errors == tuple(
        f"the function raised ValueError: negative among [-{n}.0]" for n in "123"
    )
    assert outcomes[3].code() == grpc.StatusCode.FAILED_PRECONDITION


def test_other_params_types_and_schemes_are_kept_apart(master, gate):
    scaled = {"parameters": {"params": {"scale": 10}}}
    calls = [over_http(master, 1), over_http(master, 2, **scaled)]
    calls += [from_python(master, [3.0], params={"scale": 10}), from_python(master, [4])]
    calls += [from_python(master, [[5.0]]), from_python(master, [6.0], scheme="uncoded")]
    assert together(master, gate, *calls) == [[1, 1], [20, 2], [30, 2], [4, 1], [5, 1], [6, 1]]


@pytest.mark.parametrize("function", ["whole", "plain"])
def test_other_functions_get_each_request_alone(master, gate, function):
    assert together(master, gate, *[over_http(master, 1, function)] * 3) == [[1]] * 3


def test_long_texts_do_not_pad_short_ones(master, gate):
    texts = ["a", "b" * 2000, "abc", "c" * 1900]
    calls = [from_python(master, [text], "lengths") for text in texts]
    assert together(master, gate, *calls) == [[1, 3], [2000, 2000], [3, 3], [1900, 2000]]


def test_a_request_of_more_than_max_batch_items_is_split(master):
    answer = infer(master, "sized", tensor([*range(20)]))
    assert answer.output("value")["data"] == [*range(20)]
    assert max(answer.output("call")["data"]) <= 8


def test_hanging_up_a_timeout_and_a_deadline_end_only_their_own_requests(master, gate):
    over_http(master, 1)()
    body = json.dumps({"inputs": [tensor([5])]}).encode()
    cancelled = gauge(master, "jobs_total", function="sized", outcome="cancelled")
    with unfinished(master, "sized", b"", len(body)) as patient:
        with occupied(master, gate):
            patient.sendall(body)
            with unfinished(master, "sized", body, len(body)):
                eventually(lambda: gauge(master, "queued_jobs") == 2)
            assert infer(master, "sized", tensor([6]), parameters={"timeout": 20_000}).status == 504
            with unfinished(
                master, "sized", late := body[:-1] + b',"parameters":{"deadline":0.05}}', len(late)
            ) as hurried:
                assert b"429 Too Many" in (response := hurried.recv(999))
                assert b"\r\nRetry-After: 1\r\n" in response
            eventually(lambda: gauge(master, "queued_jobs") == 1)
        assert [own["data"] for own in answer_on(patient).json["outputs"]] == [[5], [1]]
    assert gauge(master, "jobs_total", function="sized", outcome="cancelled") == cancelled + 1


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("count", [2, 3, 5000], ids=["small", "not finite", "large"])
def test_a_repeated_request_gets_the_same_response(master, count, binary):
    """The first makes the plan and finds the queue, and the others reuse both."""
    given, parameters = tensor([count], datatype="INT64"), {"binary_data_output": binary}
    first, *others = (
        infer(master, "repeated", given, parameters=parameters, id="é") for _ in "abc"
    )
    assert (first.status, first.output()["shape"], others) == (200, [1, count], [first] * 2)


def test_a_kept_plan_skips_no_check_of_the_data(master):
    for _ in range(2):
        assert infer(master, "sized", tensor([1], datatype="UINT8")).status == 200
    for data, why in ([300], "do not fit"), ([1, 2], "but it has 2"), ("1", "must be an array"):
        answer = infer(master, "sized", tensor(data, [1], "UINT8"))
        assert (answer.status, why in answer.json["error"]) == (400, True)
    answer = ask(
        master, "/v2/models/sized/infer", {"inputs": [tensor([1], datatype="UINT8")], "id": 7}
    )
    assert answer.status == 400
    deep = '{"inputs": [], "id": ' + "[" * 1010 + "]" * 1010 + "}"
    assert "nested more than" in ask(master, "/v2/models/sized/infer", deep).json["error"]


def test_more_requests_than_max_jobs_may_wait_to_be_merged(master, gate):
    async def main():
        async with bacc.AsyncClient(master.address) as client:
            with occupied(master, gate):
                jobs = [client.compute("lengths", ["a" * (n % 9)]) for n in range(300)]
                results = asyncio.gather(*jobs)
                await asyncio.to_thread(eventually, lambda: gauge(master, "queued_jobs") == 300)
            return await results

    assert [result.values["own"][0] for result in asyncio.run(main())] == [
        n % 9 for n in range(300)
    ]


def test_the_configuration_and_the_index(master):
    config = ask(master, "/v2/models/lengths/config").json
    assert (config["max_batch_size"], config["dynamic_batching"]) == (8, {})
    assert [(own["name"], own["data_type"], own["dims"]) for own in config["input"]] == [
        ("input", "TYPE_STRING", [1])
    ]
    assert [(own["name"], own["data_type"]) for own in config["output"]] == [
        ("own", "TYPE_INT64"),
        ("longest", "TYPE_INT64"),
    ]
    assert rpc(master, "ModelConfig", {"name": "lengths"}).config.input[0].data_type == 13
    for name in "whole", "plain":
        config = ask(master, f"/v2/models/{name}/versions/1/config").json
        assert (config["max_batch_size"], "dynamic_batching" in config) == (0, False)
    assert ask(master, "/v2/models/no/config").status == 404
    index = ask(master, "/v2/repository/index", b"").json
    assert {"name": "sin", "version": "built-in", "state": "READY"} in index
    assert [own.name for own in rpc(master, "RepositoryIndex").models] == [m["name"] for m in index]
