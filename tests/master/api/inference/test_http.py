import gzip
import json
import zlib

import numpy as np
import pytest

from tests.support.onnx_models import WEIGHTS
from tests.support.serving import answer_on, ask, infer, tensor, unfinished
from tests.support.waiting import eventually, fetch, metric

SQUARE = "/v2/models/square/infer"
ONE = tensor([3])
LENGTH = "Inference-Header-Content-Length"


def binary_body(x, extra=b"", **more):
    size = {"binary_data_size": x.nbytes}
    described = {"name": "input", "datatype": "FP64", "shape": x.shape, "parameters": size}
    head = json.dumps({"inputs": [described], **more}).encode()
    return head + x.tobytes() + extra, {LENGTH: len(head)}


def refused(answer, status, why):
    assert (answer.status, why in answer.json.get("error", "")) == (status, True), answer.json


def test_health_and_metadata(master):
    assert ask(master, "/v2/health/live")[:2] == (200, {"live": True})
    assert ask(master, "/v2/health/ready")[:2] == (200, {"ready": True})
    assert ask(master, "/v2/models/sin/ready")[:2] == (200, {"name": "sin", "ready": True})
    assert ask(master, "/v2/models/no/ready")[:2] == (503, {"name": "no", "ready": False})
    assert ask(master, "/v2").json["extensions"] == ["binary_tensor_data", "model_configuration"]
    plain = ask(master, "/v2/models/sin").json
    assert [t["name"] for t in plain["inputs"] + plain["outputs"]] == ["input", "output"]
    model = ask(master, "/v2/models/classify").json
    assert model["inputs"] == [{"name": "x", "datatype": "FP32", "shape": [-1, 4]}]
    assert model["outputs"] == [
        {"name": "label", "datatype": "BYTES", "shape": [-1]},
        {"name": "scores", "datatype": "FP32", "shape": [-1, -1]},
    ]
    refused(ask(master, "/v1/models"), 404, "/v2/models/NAME/infer")
    refused(ask(master, SQUARE), 405, "POST")


def test_versions(master):
    [version] = ask(master, "/v2/models/half").json["versions"]
    x = tensor([0.5], datatype="FP16", name="x")
    for asked in version, "1":
        answer = infer(master, f"half/versions/{asked}", x)
        assert answer.json["model_version"] == version
        assert answer.output("y") == {**x, "name": "y"}
    refused(infer(master, "half/versions/2", x), 404, version)
    assert ask(master, "/v2/models/half/versions/2/ready").status == 503


def test_plain_json(master):
    answer = infer(master, "square", tensor([[1, 2], [3, 4.5]], [2, 2]), id="request\n7")
    assert (answer.json["id"], answer.json["model_name"]) == ("request\n7", "square")
    assert answer.output() == tensor([1, 4, 9, 20.25], [2, 2], name="output")
    expected = {"stop_reason": "complete", "exact": True, "error_estimate": 0}
    assert expected.items() <= answer.json["parameters"].items()
    assert answer.json["parameters"]["explanation"]


@pytest.mark.parametrize(
    ("datatype", "data"),
    [("BOOL", [True, False]), ("INT64", [2**63 - 1, -1]), ("UINT64", [2**64 - 1]), ("INT8", [-5])],
)
def test_integers_come_back_as_they_went(master, datatype, data):
    sent = tensor(data, datatype=datatype)
    assert infer(master, "identity", sent).output() == {**sent, "name": "output"}


def test_numbers_that_json_lacks(master):
    answer = infer(master, "identity", tensor([None, float("-inf"), 1]))
    assert answer.output()["data"] == ["NaN", "-Infinity", 1]


def test_named_tensors_text_and_requested_outputs(master):
    inputs = tensor([1, 2], name="a"), tensor([10, 20], name="b")
    answer = infer(master, "price", *inputs)
    assert answer.output("total")["data"] == [11, 22]
    assert answer.output("word") == tensor(["", "größer"], datatype="BYTES", name="word")
    wanted = [{"name": "word", "parameters": {"binary_data": True}}, {"name": "item_errors"}]
    answer = infer(master, "price", *inputs, outputs=wanted)
    assert [output.get("data") for output in answer.json["outputs"]] == [None, [0, 0]]
    assert answer.binary == b"\0\0\0\0\x08\0\0\0" + "größer".encode()
    refused(infer(master, "price", *inputs, outputs=[{"name": "no"}]), 400, "it has: total, word")


def test_an_onnx_model(master):
    x = [[1, 0, 0, 0], [0, 0, 0, -1]]
    answer = infer(master, "classify", tensor(x, [2, 4], "FP32", "x"))
    assert answer.output("label")["data"] == ["c", "a"]
    assert answer.output("scores")["data"] == pytest.approx((x @ WEIGHTS).ravel())
    refused(infer(master, "classify", tensor(x, [2, 4])), 400, "inputs are 'x'")
    refused(infer(master, "classify", tensor([1, 2], [1, 2], name="x")), 400, "takes [4]")


@pytest.mark.parametrize("encoding", ["identity", "gzip", "deflate", "chunked"])
def test_large_bodies_in_either_form(master, rng, encoding):
    x = rng.integers(0, 99, (1000, 150)).astype(float)

    def post(body, headers):
        if encoding == "chunked":
            return ask(master, SQUARE, iter([body[:9], body[9:]]), headers)
        pack = {"gzip": gzip.compress, "deflate": zlib.compress}.get(encoding, lambda data, _: data)
        return ask(master, SQUARE, pack(body, 1), {**headers, "Content-Encoding": encoding})

    assert post(*binary_body(x, parameters={"binary_data_output": True})).binary == (x**2).tobytes()
    text = json.dumps({"inputs": [tensor(x.tolist(), x.shape)]}).encode()
    assert post(text, {}).output()["data"] == (x**2).ravel().tolist()


def test_parameters_carry_options_and_the_functions_own(master):
    for params in {"coefficients": [1, 0, 2]}, '{"coefficients": [1, 0, 2]}':
        given = {"params": params, "deadline": "30.5", "priority": 1}
        assert infer(master, "polynomial", ONE, parameters=given).output()["data"] == [19]
    x = tensor(np.linspace(0, 1, 50).tolist())
    given = {"scheme": "berrut", "blocks": 2, "wait_for": 1}
    answer = infer(master, "sin", x, parameters=given, outputs=[{"name": "item_errors"}])
    assert answer.json["parameters"] == {"stop_reason": "wait_for", "exact": False}
    assert answer.output("item_errors")["data"] == ["Infinity"] * 50


@pytest.mark.parametrize(
    ("body", "why"),
    [
        (b"", "not valid JSON"),
        (b"\xff{}", "not valid JSON"),
        (b'{"inputs": [{"data": [1, 2', "not valid JSON"),
        (b"[]", "must be a JSON object"),
        (b"[" * 100_000, "nested more than"),
        (b'{"a":' * 100_000, "nested more than"),
        (json.dumps({"inputs": [ONE]}).replace("[3]", "[" * 10**5 + "]" * 10**5), "nested deeper"),
        ({}, "has no 'inputs'"),
        ({"inputs": []}, "no inputs"),
        ({"inputs": [7]}, "must be a JSON object"),
        ({"inputs": [ONE, ONE]}, "twice"),
        ({"inputs": [ONE], "id": 7}, "'id' of the request must be text"),
        ({"inputs": [{**ONE, "name": "\ud800"}]}, "name its arrays"),
        ({"inputs": [{**ONE, "data": None}]}, "needs either data"),
        ({"inputs": [ONE, {**ONE, "name": "b", "data": "\0" + "1"}]}, "must be an array"),
        ({"inputs": [{**ONE, "shape": []}]}, "no axes"),
        ({"inputs": [tensor([1], [1.5])]}, "whole numbers"),
        ({"inputs": [tensor([1], [-1])]}, "negative"),
        ({"inputs": [tensor([], [2, 0])]}, "empty"),
        ({"inputs": [tensor([1], [1] * 17)]}, "max_rank"),
        ({"inputs": [tensor([1], [2])]}, "takes 2 values, but it has 1"),
        ({"inputs": [tensor(["a"], datatype="STR1")]}, "use one of BOOL"),
        ({"inputs": [tensor([1.5], datatype="INT32")]}, "holds 1.5"),
        ({"inputs": [tensor([300], datatype="UINT8")]}, "do not fit UINT8"),
        ({"inputs": [tensor([1e300], datatype="FP32")]}, "do not fit FP32"),
        ({"inputs": [ONE], "parameters": {"deadlin": 1}}, "unknown parameter 'deadlin'"),
        ({"inputs": [ONE], "parameters": {"deadline": "soon"}}, "deadline must be"),
        ({"inputs": [ONE], "parameters": {"deadline": 10**400}}, "deadline must be"),
        ({"inputs": [ONE], "parameters": {"params": {"a": [1] * 2**16}}}, "params has"),
        ({"inputs": [ONE], "parameters": {"timeout": -1}}, "timeout must be"),
        ({"inputs": [ONE], "parameters": {"params": "[" * 10**5}}, "nested too deeply"),
        ({"inputs": [{**ONE, "parameters": {"shared_memory_region": "a"}}]}, "extension"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_malformed_requests(master, body, why):
    refused(ask(master, SQUARE, body), 400, why)


def test_malformed_binary_and_compressed_bodies(master):
    body, headers = binary_body(np.ones(4))
    refused(ask(master, SQUARE, body[:-1], headers), 400, "ends after 31 of the 32 bytes")
    refused(ask(master, SQUARE, body + b"!", headers), 400, "more data")
    refused(ask(master, SQUARE, body, {LENGTH: "-1"}), 400, LENGTH)
    refused(ask(master, SQUARE, body[:-32]), 400, LENGTH)
    for encoding, packed in ("gzip", body), ("gzip", gzip.compress(body)[:-9]), ("br", body):
        why = "use gzip" if encoding == "br" else "cannot be unpacked"
        refused(ask(master, SQUARE, packed, {**headers, "Content-Encoding": encoding}), 400, why)


def test_what_is_too_large_is_refused_before_it_comes(master):
    with unfinished(master, "square", b"", 2**40, "Expect: 100-continue\r\n") as connection:
        assert connection.recv(12) == b"HTTP/1.1 413"
    body, headers = binary_body(np.zeros(2**20))
    head, header = body[: headers[LENGTH]], f"{LENGTH}: {headers[LENGTH]}\r\n"
    with unfinished(master, "square", head, len(body), header) as connection:
        refused(answer_on(connection), 413, "max_job_bytes")
    refused(infer(master, "square", tensor([1], [2**40, 2**40])), 413, "max_job_bytes")
    packed = gzip.compress(b" " * 2**23)
    refused(ask(master, SQUARE, packed, {"Content-Encoding": "gzip"}), 413, "max_job_bytes")
    refused(infer(master, "square", ONE, id="a" * 2**20), 413, "bytes beside")
    refused(ask(master, SQUARE, b"[]" * 2**15), 413, "strings and brackets")


def test_malformed_http_stays_out_of_the_log(master):
    with unfinished(master, "square", b"", 0, "Authorization: Bearer horse\0\r\n") as connection:
        assert b" 400 " in connection.recv(99)
    assert "horse" not in master.log.read_text()


def test_a_client_that_asks_first_is_invited(master):
    body = json.dumps({"inputs": [ONE]}).encode()
    with unfinished(master, "square", b"", len(body), "Expect: 100-continue\r\n") as connection:
        assert connection.recv(99) == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(body)
        assert answer_on(connection).output()["data"] == [9]


def test_errors_and_their_metrics(master):
    def counted(function, outcome):
        return metric(master.metrics_url, "bacc_jobs_total", function=function, outcome=outcome)

    refused(infer(master, "made-up", ONE), 404, "the workers have")
    refused(infer(master, "raises", ONE), 422, "the sensor is unplugged")
    assert infer(master, "relu", ONE).status == 200
    assert counted("unknown", "not_found") > 0
    assert counted("raises", "failed_precondition") > 0
    eventually(lambda: counted("relu", "complete") == 1)
    assert "made-up" not in fetch(master.metrics_url)


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"scheme": "uncoded", "wait_for": 1}, "1 of 2 items have no result"),
        ({"deadline": 0.3}, "deadline"),  # auto may or may not have parted the two items
    ],
)
def test_lost_items_are_an_error_and_never_a_value(master, gate, options, why):
    given = {"params": {"gate": str(gate)}, **options}
    refused(infer(master, "slow_label", tensor([0, 1]), parameters=given), 504, why)


def test_a_timeout_or_hanging_up_cancels_the_job(master, gate):
    def gauge(name):
        return metric(master.metrics_url, name)

    given = {"params": {"gate": str(gate)}}
    answer = infer(master, "gated", ONE, parameters={**given, "timeout": 50_000})
    refused(answer, 504, "timeout of 0.05 s")
    body = json.dumps({"inputs": [ONE], "parameters": given}).encode()
    with unfinished(master, "gated", body, len(body)):
        eventually(lambda: gauge("bacc_buffered_bytes") > len(body))
    eventually(lambda: gauge("bacc_jobs_in_flight") == gauge("bacc_buffered_bytes") == 0)
    assert metric(master.metrics_url, "bacc_jobs_total", function="gated", outcome="cancelled")
    assert "Traceback" not in master.log.read_text()


def test_an_empty_batch_gives_an_empty_output(master):
    [output] = ask(master, SQUARE, {"inputs": [tensor([], [0, 3])]}).json["outputs"]
    assert (output["shape"], output["data"]) == ([0, 3], [])


@pytest.mark.parametrize(("threshold", "shape", "places"), [(1.5, [], [1, 2]), (9, [1], [])])
def test_a_model_with_a_threshold_and_a_row_for_each_hit(master, threshold, shape, places):
    assert [own["shape"] for own in ask(master, "/v2/models/hits").json["inputs"]] == [[-1], [1]]
    inputs = [
        tensor([1, 2, 3]) | {"name": "x"},
        tensor([threshold]) | {"name": "threshold", "shape": shape},
    ]
    answer = ask(master, "/v2/models/hits/infer", {"inputs": inputs}).json
    assert (answer["outputs"][0]["data"], answer["parameters"]["exact"]) == (places, True)
