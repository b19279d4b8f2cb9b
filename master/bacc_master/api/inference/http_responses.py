"""Outputs and errors as HTTP responses: JSON, with or without binary tensors after it."""

import json
import logging
import math
from typing import Any

import orjson

from bacc_common.errors import OUT_OF_MEMORY, BaccError, InputError, LimitError
from bacc_master.api.inference.calls import InferenceCall, Response
from bacc_master.api.inference.http_connection import HttpRequest, Pieces
from bacc_master.api.inference.json_messages import BINARY_SIZE, JSON_LENGTH
from bacc_master.api.inference.plans import TooLargeError

log = logging.getLogger("bacc")

JSON = b"Content-Type: application/json\r\n"

_BINARY = b"Content-Type: application/octet-stream\r\n" + JSON_LENGTH.encode() + b": %d\r\n"
_STATUSES = {
    "INVALID_ARGUMENT": 400,
    "UNAUTHENTICATED": 401,
    "NOT_FOUND": 404,
    "FAILED_PRECONDITION": 422,
    "RESOURCE_EXHAUSTED": 429,
    "UNAVAILABLE": 503,
    "DEADLINE_EXCEEDED": 504,
}
_HEADERS = {401: b"WWW-Authenticate: Bearer\r\n", 429: b"Retry-After: 1\r\n"}
_MAX_ERROR_CHARACTERS = 2000
_BYTES_FOR_A_NUMBER = 26  # as text, at most


async def send_outputs(
    request: HttpRequest, response: Response, call: InferenceCall, identity: str
) -> int:
    """Respond with a call's outputs, and return the size of the body."""
    asked = call.description
    head: dict[str, Any] = {"model_name": call.function}
    if response.version:
        head["model_version"] = response.version
    if identity:
        head["id"] = identity
    head["parameters"] = response.parameters
    text: Pieces = [_opened(head, "outputs")]
    binary: Pieces = []
    has_binary = False
    for number, output in enumerate(response.outputs):
        text.append(b"," * bool(number))
        if asked.binary_outputs.get(output.name, asked.binary_by_default):
            binary += (pieces := await output.raw())
            size, has_binary = {BINARY_SIZE: sum(map(len, pieces))}, True
            text.append(_dumps({**output.describe(), "parameters": size}))
        else:
            call.reserve(max(output.array.size * _BYTES_FOR_A_NUMBER, output.nbytes))
            first, *rest = await output.in_slices(_texts if output.is_text else _numbers) or [b""]
            text += [_opened(output.describe(), "data"), first[1:], *rest, b"]}"]
    text.append(b"]}")
    headers = _BINARY % sum(map(len, text)) if has_binary else JSON
    return await request.respond(200, headers, text + binary)


async def send_error(request: HttpRequest, error: Exception) -> None:
    """Respond with an error, or close the connection if another response has begun."""
    if isinstance(error, MemoryError):
        error = LimitError(OUT_OF_MEMORY)
    if not isinstance(error, BaccError):
        log.error("An HTTP request has failed", exc_info=error)
        error = BaccError("the master has failed on this request; see its log")
    if request.is_answered:
        request.keeps_alive = False
        return
    status = 413 if isinstance(error, TooLargeError) else _STATUSES.get(error.status, 500)
    await request.respond(status, JSON + _HEADERS.get(status, b""), [error_body(str(error))])


def error_body(message: str) -> bytes:
    return json.dumps({"error": message[:_MAX_ERROR_CHARACTERS]}).encode()


def _numbers(values: list[Any]) -> bytes:
    """Encode numbers as the entries of a JSON array, each after a comma."""
    if b"null" in (text := orjson.dumps(values)):
        # JSON has no such numbers. NumPy and JavaScript both read these as them.
        text = orjson.dumps([own if math.isfinite(own) else json.dumps(own) for own in values])
    return b"," + text[1:-1]


def _texts(values: list[str | bytes]) -> bytes:
    """Encode strings as the entries of a JSON array, each after a comma."""
    try:
        return (
            b"," + _dumps([own if isinstance(own, str) else own.decode() for own in values])[1:-1]
        )
    except UnicodeError:
        raise InputError(
            "an output holds bytes that are not UTF-8; ask for it with the parameter binary_data"
        ) from None


def _opened(fields: dict[str, Any], last: str) -> bytes:
    """Encode the start of a JSON object, up to the opening bracket of its `last` field's array."""
    return _dumps({**fields, last: []}).removesuffix(b"]}")


def _dumps(value: Any) -> bytes:
    try:
        return orjson.dumps(value)
    except orjson.JSONEncodeError:  # text with half of a surrogate pair
        return json.dumps(value, separators=(",", ":")).encode()
