"""The protocol's routes under /v2."""

import json
import re
from collections.abc import Awaitable, Callable
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from bacc_common.errors import InputError
from bacc_master.api.inference.calls import Inference, InferenceCall, TooLargeError, check_size
from bacc_master.api.inference.http_body import Body
from bacc_master.api.inference.http_connection import PIECE_BYTES, HttpRequest
from bacc_master.api.inference.json_messages import JsonRequest, read_request, write_response
from bacc_master.api.inference.json_text import Document
from bacc_master.api.inference.parameters import MAX_DESCRIPTION_BYTES

JSON = b"Content-Type: application/json\r\n"

_JSON_LENGTH = "Inference-Header-Content-Length"
_JSON_LENGTH_KEY = _JSON_LENGTH.lower().encode()
_BINARY = b"Content-Type: application/octet-stream\r\n" + _JSON_LENGTH.encode() + b": %d\r\n"
# JSON declares no sizes before it has all come, and a small compressed body can hold gigabytes.
_MAX_JSON_BYTES = 2**28
_GET, _POST = (b"GET", b"HEAD"), (b"POST",)
_URL = re.compile(rb"(?:https?://[^/?]*)?(?P<path>[^?#]*)")
_MODEL = re.compile(rb"/v2/models/([^/]+)(?:/versions/([^/]+))?(/[^/]+|)")


class Route(NamedTuple):
    """What answers a path. The handler gets the request, and any model's name and version."""

    methods: tuple[bytes, ...]
    handler: Callable[..., Awaitable[None]]
    is_health_check: bool = False


class Routes:
    def __init__(self, inference: Inference) -> None:
        self._inference, self._models = inference, inference.models
        self._of_server = {
            b"/v2": Route(_GET, self.metadata),
            b"/v2/": Route(_GET, self.metadata),
            b"/v2/health/live": Route(_GET, self.live, is_health_check=True),
            b"/v2/health/ready": Route(_GET, self.ready, is_health_check=True),
            b"/v2/repository/index": Route(_POST, self.index),
        }
        self._of_model = {
            b"": Route(_GET, self.model_metadata),
            b"/config": Route(_GET, self.model_config),
            b"/ready": Route(_GET, self.model_ready, is_health_check=True),
            b"/infer": Route(_POST, self.infer),
        }
        self.find = lru_cache(maxsize=128)(self._find)

    async def live(self, request: HttpRequest) -> None:
        await _respond(request, {"live": True})

    async def ready(self, request: HttpRequest) -> None:
        ready = self._models.server_ready
        await _respond(request, {"ready": ready}, 200 if ready else 503)

    async def model_ready(self, request: HttpRequest, name: str, version: str) -> None:
        ready = self._models.is_ready(name, version)
        await _respond(request, {"name": name, "ready": ready}, 200 if ready else 503)

    async def metadata(self, request: HttpRequest) -> None:
        await _respond(request, self._models.server_metadata())

    async def model_metadata(self, request: HttpRequest, name: str, version: str) -> None:
        await _respond(request, self._models.find(name, version).metadata())

    async def model_config(self, request: HttpRequest, name: str, version: str) -> None:
        await _respond(request, self._models.find(name, version).config())

    async def index(self, request: HttpRequest) -> None:
        """All models are listed. The body could only ask for those that are ready, as all are."""
        await request.read(PIECE_BYTES)
        await _respond(request, self._models.index())

    async def infer(self, request: HttpRequest, name: str, version: str) -> None:
        with InferenceCall(self._inference, name, version) as call:
            asked = await self._receive(request, call)
            text, binary = await write_response(await call.run(), asked, call.reservation)
            headers = _BINARY % sum(map(len, text)) if binary else JSON
            self._inference.count_bytes(await request.respond(200, headers, text + binary), "sent")

    def _find(self, url: bytes) -> tuple[Route | None, tuple[str, ...]]:
        """The route of a URL, and the arguments that its path holds."""
        path = match["path"] if (match := _URL.match(url)) else b""
        if not (model := _MODEL.fullmatch(path)):
            return self._of_server.get(path), ()
        names = (
            unquote_to_bytes(part or b"").decode(errors="replace") for part in model.group(1, 2)
        )
        return self._of_model.get(model[3]), tuple(names)

    async def _receive(self, request: HttpRequest, call: InferenceCall) -> JsonRequest:
        body, length = Body(request, self._inference.count_bytes), _json_length(request)
        document = Document(await self._receive_json(body, length, call))
        asked = read_request(await document.outline(), self._inference.limits.max_rank)
        await call.admit(asked.request)
        for tensor in asked.request.inputs:
            if tensor.name in asked.data:
                await document.fill(tensor, asked.data[tensor.name])
            elif length is None:
                raise InputError(f"binary data needs the header {_JSON_LENGTH}")
            else:
                await body.exactly(tensor.nbytes, tensor.what, tensor.add_bytes)
        if await body.read(1):
            raise InputError("the body has more data than its inputs declare")
        return asked

    async def _receive_json(self, body: Body, length: int | None, call: InferenceCall) -> bytearray:
        text = bytearray()
        if (length := length or body.length) is not None:
            self._check_json_size(length)
            call.reservation.reserve(length)
            await body.exactly(length, "JSON", text.extend)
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


async def _respond(request: HttpRequest, document: object, status: int = 200) -> None:
    await request.respond(status, JSON, [json.dumps(document).encode()])


def _json_length(request: HttpRequest) -> int | None:
    if (text := request.headers.get(_JSON_LENGTH_KEY)) is None:
        return None
    if not (text.isdigit() and len(text) < 20 and int(text)):
        given = text.decode(errors="replace")
        raise InputError(f"{_JSON_LENGTH} must be the JSON's size in bytes, not {given!r:.40}")
    return int(text)
