"""The Open Inference Protocol's HTTP routes, under /v2, and who may call them."""

import json
import re
from collections.abc import Awaitable, Callable
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from bacc_common.errors import AccessError, InputError
from bacc_common.transport.access import Access
from bacc_master.api.inference.calls import Inference, InferenceCall
from bacc_master.api.inference.http_connection import PIECE_BYTES, HttpRequest
from bacc_master.api.inference.http_inputs import receive
from bacc_master.api.inference.http_responses import JSON, error_body, send_error, send_outputs

_GET, _POST = (b"GET", b"HEAD"), (b"POST",)
_URL = re.compile(rb"(?:https?://[^/?]*)?(?P<path>[^?#]*)")
_MODEL = re.compile(rb"/v2/models/([^/]+)(?:/versions/([^/]+))?(/[^/]+|)")


class HttpRoute(NamedTuple):
    """How one path is served. The handler gets the request, and any model's name and version."""

    methods: tuple[bytes, ...]
    handler: Callable[..., Awaitable[None]]
    is_health_check: bool = False


class HttpRoutes:
    """The handlers of all paths."""

    def __init__(self, inference: Inference, access: Access) -> None:
        self._inference, self._models, self._access = inference, inference.models, access
        self._of_server = {
            b"/v2": HttpRoute(_GET, self.metadata),
            b"/v2/": HttpRoute(_GET, self.metadata),
            b"/v2/health/live": HttpRoute(_GET, self.live, is_health_check=True),
            b"/v2/health/ready": HttpRoute(_GET, self.ready, is_health_check=True),
            b"/v2/repository/index": HttpRoute(_POST, self.index),
        }
        self._of_model = {
            b"": HttpRoute(_GET, self.model_metadata),
            b"/config": HttpRoute(_GET, self.model_config),
            b"/ready": HttpRoute(_GET, self.model_ready, is_health_check=True),
            b"/infer": HttpRoute(_POST, self.infer),
        }
        self._find = lru_cache(maxsize=128)(self._match)

    async def handle(self, request: HttpRequest) -> None:
        """Check a request's token and method, and pass it to its route."""
        try:
            if request.flaw:
                raise InputError(request.flaw)
            route, model = self._find(request.url)
            is_open = route is not None and route.is_health_check
            if not (is_open or self._access.admits(request.headers.get(b"authorization", b""))):
                raise AccessError("the token is missing or wrong; send Authorization: Bearer TOKEN")
            if route is None:
                body = error_body("no such route; jobs go to /v2/models/NAME/infer")
                await request.respond(404, JSON, [body])
            elif request.method not in route.methods:
                allowed = b",".join(route.methods)
                body = error_body(f"this route takes {allowed.decode()}")
                await request.respond(405, JSON + b"Allow: %b\r\n" % allowed, [body])
            else:
                await route.handler(request, *model)
        except Exception as error:
            await send_error(request, error)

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
        """List all models. The body is ignored: it could only ask for the ready ones."""
        await request.read(PIECE_BYTES)
        await _respond(request, self._models.index())

    async def infer(self, request: HttpRequest, name: str, version: str) -> None:
        with InferenceCall(self._inference, name, version, request.arrived) as call:
            identity, data = await receive(request, call, self._inference)
            response = await call.run(data)
            del data
            size = await send_outputs(request, response, call, identity)
            self._inference.count_bytes(size, "sent")

    def _match(self, url: bytes) -> tuple[HttpRoute | None, tuple[str, ...]]:
        """Return a URL's route, and the model name and version that its path holds, if any."""
        path = match["path"] if (match := _URL.match(url)) else b""
        if not (model := _MODEL.fullmatch(path)):
            return self._of_server.get(path), ()
        names = (
            unquote_to_bytes(part or b"").decode(errors="replace") for part in model.group(1, 2)
        )
        return self._of_model.get(model[3]), tuple(names)


async def _respond(request: HttpRequest, document: object, status: int = 200) -> None:
    await request.respond(status, JSON, [json.dumps(document).encode()])
