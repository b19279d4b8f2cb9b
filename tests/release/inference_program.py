"""Print as JSON how a master answers the Open Inference Protocol, over HTTP and gRPC.

The arguments are its gRPC address and its HTTP port. The messages are those of whichever
`bacc_proto` this interpreter imports.
"""

import json
import sys
from types import SimpleNamespace

import grpc
import numpy as np
from google.protobuf.json_format import MessageToDict

from tests.support.serving import ask, rpc, tensor

RAW = np.array([1.0, 2.0, 3.0]).tobytes()
BARE = {"name": "input", "datatype": "FP64", "shape": [3]}


def over_http(master):
    def answer(path, body=None, headers=None):
        status, document, binary = ask(master, path, body, headers)
        if "error" in document:  # its words may change
            document["error"] = bool(document["error"])
        return {"status": status, "json": document, "binary": binary.hex()}

    for path in "", "/health/live", "/health/ready":
        yield f"GET /v2{path}", answer(f"/v2{path}")
    plain = {"id": "a", "inputs": [tensor([1.0, 2.0, 3.0])]}
    for model in "square", "square/versions/1", "square/versions/2", "absent", "gram":
        for path in f"/v2/models/{model}", f"/v2/models/{model}/ready":
            yield f"GET {path}", answer(path)
        yield f"POST {model}", answer(f"/v2/models/{model}/infer", plain)

    head = {
        "inputs": [BARE | {"parameters": {"binary_data_size": len(RAW)}}],
        "parameters": {"binary_data_output": True},
    }
    text, path = json.dumps(head).encode(), "/v2/models/square/infer"
    yield "binary", answer(path, text + RAW, {"Inference-Header-Content-Length": len(text)})
    options = {"scheme": "replication", "blocks": 1, "deadline": 30}
    outputs = [{"name": "output"}, {"name": "item_errors"}]
    yield "options", answer(path, plain | {"parameters": options, "outputs": outputs})
    yield "wrong shape", answer(path, {"inputs": [tensor([1.0], shape=[2])]})


def over_grpc(master):
    def answer(method, request=None):
        try:
            return {"status": "OK", "message": MessageToDict(rpc(master, method, request))}
        except grpc.RpcError as error:
            return {"status": error.code().name}

    for method in "ServerLive", "ServerReady", "ServerMetadata":
        yield method, answer(method)
    typed = {"inputs": [BARE | {"contents": {"fp64_contents": [1, 2, 3]}}]}
    raw = {"inputs": [BARE], "raw_input_contents": [RAW]}
    for model in "square", "absent", "gram":
        for method in "ModelReady", "ModelMetadata":
            yield f"{method} {model}", answer(method, {"name": model})
        for form, request in ("typed", typed), ("raw", raw):
            yield (
                f"ModelInfer {model} {form}",
                answer("ModelInfer", request | {"model_name": model}),
            )


if __name__ == "__main__":
    master = SimpleNamespace(address=sys.argv[1], http_port=int(sys.argv[2]))
    answers = dict([*over_http(master), *over_grpc(master)])
    print(json.dumps(answers))
