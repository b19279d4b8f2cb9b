"""The protocol's routes under /v2."""

import asyncio

from aiohttp import web

from bacc_common.errors import DeadlineError, InputError
from bacc_master.api.inference.calls import Inference, InferenceCall, TooLargeError, check_size
from bacc_master.api.inference.http_body import PIECE_BYTES, Body, send
from bacc_master.api.inference.json_messages import JsonRequest, read_request, write_response
from bacc_master.api.inference.json_text import Document
from bacc_master.api.inference.parameters import MAX_DESCRIPTION_BYTES

_JSON_LENGTH = "Inference-Header-Content-Length"
# JSON declares no sizes before it has all come, and a small compressed body can hold gigabytes.
_MAX_JSON_BYTES = 2**28


class Routes:
    def __init__(self, inference: Inference) -> None:
        self._inference, self._models = inference, inference.models
        self.health_checks = self.live, self.ready, self.model_ready

    def table(self) -> list[web.RouteDef]:
        routes = [
            web.get("/v2", self.metadata),
            web.get("/v2/", self.metadata),
            web.get("/v2/health/live", self.live),
            web.get("/v2/health/ready", self.ready),
        ]
        for model in "/v2/models/{name}", "/v2/models/{name}/versions/{version}":
            routes += [
                web.get(model, self.model_metadata),
                web.get(f"{model}/ready", self.model_ready),
                web.post(f"{model}/infer", self.infer, expect_handler=_invite_later),
            ]
        return routes

    async def live(self, request: web.Request) -> web.Response:
        return web.json_response({"live": True})

    async def ready(self, request: web.Request) -> web.Response:
        ready = self._models.server_ready
        return web.json_response({"ready": ready}, status=200 if ready else 503)

    async def model_ready(self, request: web.Request) -> web.Response:
        name, version = _model(request)
        ready = self._models.is_ready(name, version)
        return web.json_response({"name": name, "ready": ready}, status=200 if ready else 503)

    async def metadata(self, request: web.Request) -> web.Response:
        return web.json_response(self._models.server_metadata())

    async def model_metadata(self, request: web.Request) -> web.Response:
        return web.json_response(self._models.find(*_model(request)).metadata())

    async def infer(self, request: web.Request) -> web.StreamResponse:
        with self._inference.call(*_model(request)) as call:
            try:
                async with asyncio.timeout(self._inference.limits.job_timeout):
                    asked = await self._receive(request, call)
            except TimeoutError:
                raise DeadlineError("the input took longer than job_timeout to arrive") from None
            text, binary = await write_response(await call.run(), asked, call.reservation)
            headers = {"Content-Type": "application/octet-stream" if binary else "application/json"}
            if binary:
                headers[_JSON_LENGTH] = str(sum(map(len, text)))
            return await send(request, headers, text + binary, self._inference)

    async def _receive(self, request: web.Request, call: InferenceCall) -> JsonRequest:
        body = Body(request, self._inference)
        document = Document(await self._receive_json(body, _json_length(request), call))
        asked = read_request(await document.outline(), self._inference.limits.max_rank)
        await call.admit(asked.request)
        for tensor in asked.request.inputs:
            if tensor.name in asked.data:
                await document.fill(tensor, asked.data[tensor.name])
            elif _JSON_LENGTH not in request.headers:
                raise InputError(f"binary data needs the header {_JSON_LENGTH}")
            else:
                async for piece in body.exactly(tensor.incoming.nbytes, tensor.what):
                    tensor.incoming.add(piece)
        if await body.read(1):
            raise InputError("the body has more data than its inputs declare")
        return asked

    async def _receive_json(self, body: Body, length: int | None, call: InferenceCall) -> bytearray:
        text = bytearray()
        if (length := length or body.length) is not None:
            self._check_json_size(length)
            call.reservation.reserve(length)
            async for piece in body.exactly(length, "JSON"):
                text += piece
            return text
        while piece := await body.read(PIECE_BYTES):
            self._check_json_size(len(text) + len(piece))
            call.reservation.reserve(len(piece))
            text += piece
        return text

    def _check_json_size(self, size: int) -> None:
        if size > MAX_DESCRIPTION_BYTES:
            check_size(self._inference.limits, size, "the JSON's size in bytes is at least")
        if size > _MAX_JSON_BYTES:
            raise TooLargeError(
                f"the JSON has over {_MAX_JSON_BYTES} bytes; send the tensors as binary data"
            )


def _model(request: web.Request) -> tuple[str, str]:
    return request.match_info["name"], request.match_info.get("version", "")


def _json_length(request: web.Request) -> int | None:
    if (text := request.headers.get(_JSON_LENGTH)) is None:
        return None
    if not (text.isdecimal() and len(text) < 20 and int(text)):
        raise InputError(f"{_JSON_LENGTH} must be the JSON's size in bytes, not {text!r:.40}")
    return int(text)


async def _invite_later(request: web.Request) -> None:
    """A client that asks before it uploads is answered by `Body`, once nothing has refused it."""
