"""Three ways to have one number doubled: HTTP, gRPC's `ModelInfer` and `bacc.AsyncClient`.

Each sender takes the number and a deadline or None, and returns a `Reply`. Cancelling it hangs up.
"""

import asyncio
import json
import re
from typing import NamedTuple

import grpc
import numpy as np

import bacc
from bacc_proto.inference_pb2 import ModelInferRequest, ModelInferResponse
from tests.support.serving import tensor

_HTTP_STATUS = {"FAILED_PRECONDITION": 422, "RESOURCE_EXHAUSTED": 429, "DEADLINE_EXCEEDED": 504}


class Reply(NamedTuple):
    """What came back, with the status that it has over HTTP, or else gRPC's name for it."""

    status: int | str
    values: list[float] | None = None
    error: str = ""


class HttpSender:
    """One connection that is kept alive, for one request at a time."""

    def __init__(self, port):
        self._port, self._streams = port, None

    async def __call__(self, value, deadline):
        options = {"parameters": {"deadline": deadline}} if deadline else {}
        try:
            status, body = await self._post(json.dumps({"inputs": [tensor([value])], **options}))
        except asyncio.CancelledError:
            self.close()
            raise
        if status != 200:
            return Reply(status, error=body.decode())
        return Reply(status, json.loads(body)["outputs"][0]["data"])

    def close(self):
        if self._streams:
            self._streams[1].close()
        self._streams = None

    async def _post(self, body):
        self._streams = self._streams or await asyncio.open_connection("127.0.0.1", self._port)
        reader, writer = self._streams
        head = "POST /v2/models/double/infer HTTP/1.1\r\nHost: 127.0.0.1"
        writer.write(f"{head}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
        answer = await reader.readuntil(b"\r\n\r\n")
        [length] = re.findall(rb"content-length: *(\d+)", answer, re.IGNORECASE)
        return int(answer.split(maxsplit=2)[1]), await reader.readexactly(int(length))


async def send_by_grpc(channel, value, deadline):
    request = ModelInferRequest(
        model_name="double",
        inputs=[{"name": "input", "datatype": "FP64", "shape": [1]}],
        raw_input_contents=[np.float64(value).tobytes()],
        parameters={"deadline": {"double_param": deadline}} if deadline else {},
    )
    infer = channel.unary_unary("/inference.GRPCInferenceService/ModelInfer")
    try:
        response = ModelInferResponse.FromString(await infer(request.SerializeToString()))
    except grpc.aio.AioRpcError as error:
        return _failure(error.code().name, error.details() or "")
    return Reply(200, np.frombuffer(response.raw_output_contents[0]).tolist())


async def send_by_client(client, value, deadline):
    try:
        result = await client.compute("double", np.float64([value]), deadline=deadline)
    except bacc.BaccError as error:
        return _failure(error.status, str(error))
    return Reply(200, result.values.tolist())


def _failure(grpc_status, message):
    return Reply(_HTTP_STATUS.get(grpc_status, grpc_status), error=message)
