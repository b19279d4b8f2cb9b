"""BYTES tensors, and single inputs under any name."""

import base64
import json

import grpc
import pytest

from bacc_proto.inference_pb2 import InferParameter
from tests.support.serving import ask, infer, rpc, tensor

TEXTS = ["", "größer\0", 'a "quote", [a bracket]: \\', "😀"]


def texts(data, shape=None, **more):
    return tensor(data, shape, "BYTES") | more


def raw(elements):
    return b"".join(len(own).to_bytes(4, "little") + own for own in elements)


def over_grpc(master, data, count, **more):
    given = {"name": "input", "datatype": "BYTES", "shape": [count], **more}
    request = {"model_name": "shown", "inputs": [given], "raw_input_contents": data}
    return rpc(master, "ModelInfer", request).raw_output_contents[0]


@pytest.mark.parametrize("copies", [1, 8500], ids=["few", "over the limits on strings"])
def test_text_in_json(master, copies):
    data = TEXTS * copies
    assert infer(master, "shown", texts(data)).output()["data"] == [*map(repr, data)]
    column = texts([[text] for text in data], [len(data), 1])
    assert infer(master, "identity", column).output() == texts(data, name="output")
    pairs = infer(master, "shown", texts(data, [len(data) // 2, 2])).output()["data"]
    assert pairs[-1] == repr(TEXTS[2:])


@pytest.mark.parametrize(
    ("elements", "content_type", "expected"),
    [
        ([text.encode() for text in TEXTS], None, TEXTS),
        ([b"text", b"\xff"], None, [b"text", b"\xff"]),
        ([b"\xc3", b"\xa9"], None, [b"\xc3", b"\xa9"]),
        ([b"text"], "bytes", [b"text"]),
        ([base64.b64encode(b"\0\xff")], "base64", [b"\0\xff"]),
    ],
)
def test_raw_elements_are_text_if_they_can_be(master, elements, content_type, expected):
    data, shown = raw(elements), [*map(repr, expected)]
    parameters = {"binary_data_size": len(data), "content_type": content_type}
    head = json.dumps({"inputs": [texts(None, [len(elements)], parameters=parameters)]}).encode()
    headers = {"Inference-Header-Content-Length": len(head)}
    assert ask(master, "/v2/models/shown/infer", head + data, headers).output()["data"] == shown
    stated = {"parameters": {"content_type": InferParameter(string_param=content_type or "any")}}
    wanted = raw([text.encode() for text in shown])
    assert over_grpc(master, [data], len(elements), **stated) == wanted
    contents = {"bytes_contents": elements}
    assert over_grpc(master, [], len(elements), contents=contents, **stated) == wanted


@pytest.mark.parametrize(
    "data",
    [
        *('["a"]', '["a","b","c"]', '["a",1]', "[1,2]", '["a",null]', '[["a"],"b"]', '["a" "b"]'),
        *('["a","\\ud800"]', '["a","\\x"]', '[["a","b"]]', '["a","b",]', '"ab"', '["a",{}]', "[]"),
    ],
)
def test_malformed_text(master, data):
    body = json.dumps({"inputs": [texts("DATA", [2, 1])]}).replace('"DATA"', data)
    assert ask(master, "/v2/models/shown/infer", body).status == 400


@pytest.mark.parametrize(
    "data", [b"", raw([b"a"]) + b"bcd", raw([b"a", b"bc"])[:-1], raw([b""] * 3)]
)
def test_malformed_raw_elements(master, data):
    with pytest.raises(grpc.RpcError, match="INVALID_ARGUMENT"):
        over_grpc(master, [data], 2)


def test_a_huge_shape_is_refused_before_any_work(master):
    assert infer(master, "shown", texts(["a"], [2**40])).status == 413


def test_records_come_back_as_json_and_other_bytes_only_raw(master):
    [record] = infer(master, "tagged", texts(["a"])).output()["data"]
    assert json.loads(record) == {"text": "a", "scores": [0.5, 0.25]}
    given = texts(["/w=="], parameters={"content_type": "base64"})
    assert "binary_data" in infer(master, "identity", given).json["error"]
    answer = infer(master, "identity", given, parameters={"binary_data_output": True})
    assert answer.binary == raw([b"\xff"])


def test_a_single_input_comes_in_a_dict_only_if_the_warm_up_did(master):
    assert infer(master, "square", tensor([3], name="INPUT0")).output()["data"] == [9]
    assert infer(master, "shown", texts(["a"], name="TEXT")).output()["data"] == ["'a'"]
    assert infer(master, "identity", tensor([3], name="a")).output()["data"] == [3]
    assert infer(master, "by_name", tensor([3], name="a")).output()["data"] == [4]
    answer = infer(master, "by_name", tensor([3], name="b"))
    assert (answer.status, "KeyError: 'a'" in answer.json["error"]) == (422, True)
