"""Three ways to send the master one number: HTTP, gRPC's `ModelInfer` and `bacc.AsyncClient`."""

import asyncio
import json
import re
from typing import NamedTuple, Protocol

import grpc
import numpy as np

import bacc
from bacc_proto.inference_pb2 import (
    InferParameter,
    InferTensor,
    ModelInferRequest,
    ModelInferResponse,
)
from benchmarks.serving.cluster import FUNCTION, INFER_METHOD, INFER_PATH

_HTTP_STATUS = {"FAILED_PRECONDITION": 422, "RESOURCE_EXHAUSTED": 429, "DEADLINE_EXCEEDED": 504}
_LENGTH = re.compile(rb"content-length: *(\d+)", re.IGNORECASE)


class Reply(NamedTuple):
    """What came back, with the status that it has over HTTP, or else gRPC's name for it."""

    status: int | str
    values: list[float] | None = None
    error: str = ""


class Sender(Protocol):
    """A way to make requests. Cancelling `send` hangs up."""

    name: str

    async def send(self, value: int, deadline: float | None) -> Reply: ...


class HttpSender:
    """One connection that is kept alive, for one request at a time."""

    name = "HTTP"

    def __init__(self, port: int) -> None:
        self._port = port
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None

    async def send(self, value: int, deadline: float | None) -> Reply:
        options = f',"parameters":{{"deadline":{deadline}}}' if deadline else ""
        tensor = f'{{"name":"input","datatype":"FP64","shape":[1],"data":[{value}]}}'
        try:
            status, body = await self._post(f'{{"inputs":[{tensor}]{options}}}')
        except (OSError, asyncio.IncompleteReadError) as error:
            self.close()
            return Reply("broken connection", error=repr(error))
        except asyncio.CancelledError:
            self.close()
            raise
        if status != 200:
            return Reply(status, error=body.decode())
        return Reply(status, json.loads(body)["outputs"][0]["data"])

    def close(self) -> None:
        if self._streams:
            self._streams[1].close()
        self._streams = None

    async def _post(self, body: str) -> tuple[int, bytes]:
        self._streams = self._streams or await asyncio.open_connection("127.0.0.1", self._port)
        reader, writer = self._streams
        head = f"POST {INFER_PATH} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {len(body)}"
        writer.write(f"{head}\r\n\r\n{body}".encode())
        answer = await reader.readuntil(b"\r\n\r\n")
        [length] = _LENGTH.findall(answer)
        return int(answer.split(maxsplit=2)[1]), await reader.readexactly(int(length))


class GrpcSender:
    """`ModelInfer` calls on one channel."""

    name = "gRPC"

    def __init__(self, channel: grpc.aio.Channel) -> None:
        self._infer = channel.unary_unary(
            INFER_METHOD, ModelInferRequest.SerializeToString, ModelInferResponse.FromString
        )

    async def send(self, value: int, deadline: float | None) -> Reply:
        request = ModelInferRequest(
            model_name=FUNCTION,
            inputs=[InferTensor(name="input", datatype="FP64", shape=[1])],
            raw_input_contents=[np.float64(value).tobytes()],
            parameters={"deadline": InferParameter(double_param=deadline)} if deadline else {},
        )
        try:
            response = await self._infer(request)
        except grpc.aio.AioRpcError as error:
            return _failure(error.code().name, error.details() or "")
        return Reply(200, np.frombuffer(response.raw_output_contents[0]).tolist())


class ClientSender:
    """Jobs of the scheme `auto`, from bacc's own client."""

    name = "AsyncClient"

    def __init__(self, client: bacc.AsyncClient) -> None:
        self._client = client

    async def send(self, value: int, deadline: float | None) -> Reply:
        x = np.array([value], np.float64)
        try:
            result = await self._client.compute(FUNCTION, x, scheme="auto", deadline=deadline)
        except bacc.BaccError as error:
            return _failure(error.status, str(error))
        return Reply(200, result.values.tolist())


def _failure(grpc_status: str, message: str) -> Reply:
    return Reply(_HTTP_STATUS.get(grpc_status, grpc_status), error=message)
